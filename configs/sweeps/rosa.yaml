# ROSA's own experiment (appendix D.1), with its width and window: pairs that lie beyond the reach of window attention.
# To fit two cores, training is at length 128, and the paper's 512 is only tested. The paper gives no vocabulary, pair count
# or batch size; those are ours.
base:
  model: {hidden_size: 128, num_layers: 2, pattern: [attention], ffn: none, init_std: 0.1, tie_embeddings: true}
  data: {type: mqar, vocab_size: 64, seq_len: 128, pairs: 8, power: 3, validation_examples: 64, test: [{}, {seq_len: 512}]}
  train:
    steps: 800
    batch_size: 16
    schedule: {type: wsd, warmup_steps: 50}
    target_accuracy: 0.995
grid:
  mixer:
    window: {model.mixers.attention.window: 32}
    rosa: {model.mixers.attention: {window: 32, rosa: {fusion: post, bits: 4}}}
    attention: {}
seeds: [0, 1, 2]
learning_rates: [3e-3]
