# ROSA's own experiment, at a size for two cores: pairs that lie beyond the reach of window attention.
base:
  model: {hidden_size: 64, num_layers: 2, pattern: [attention], ffn: none, init_std: 0.1, tie_embeddings: true}
  data: {type: mqar, vocab_size: 64, seq_len: 64, pairs: 4, power: 10, validation_examples: 256, test: [{}, {seq_len: 256}]}
  train:
    steps: 1000
    batch_size: 32
    schedule: {type: wsd, warmup_steps: 50}
    target_accuracy: 0.995
grid:
  mixer:
    window: {model.mixers.attention.window: 4}
    window and ROSA: {model.mixers.attention: {window: 4, rosa: {}}}
    global: {}
seeds: [0, 1]
learning_rates: [2e-3, 1e-2]
