# ROSA's own experiment (appendix D.1), with its width, window and length: pairs that lie beyond the reach of window
# attention. The paper gives no vocabulary, pair count or batch size; those are ours. For two cores.
base:
  model: {hidden_size: 128, num_layers: 2, pattern: [attention], ffn: none, init_std: 0.1, tie_embeddings: true}
  data: {type: mqar, vocab_size: 64, seq_len: 512, pairs: 16, power: 3, validation_examples: 32}
  train:
    steps: 500
    batch_size: 4
    schedule: {type: wsd, warmup_steps: 50}
    target_accuracy: 0.995
grid:
  mixer:
    window: {model.mixers.attention.window: 32}
    rosa: {model.mixers.attention: {window: 32, rosa: {fusion: post, bits: 4}}}
    attention: {}
seeds: [0, 1, 2]
learning_rates: [1e-2]
