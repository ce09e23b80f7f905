# LoLA learns to recall pairs that lie beyond its window. Then give it a sparse cache:
#   chunkwise eval RUN --test --set model.mixers.lola.cache=16
model:
  hidden_size: 64
  num_layers: 2
  pattern: [base_conv, lola]
  mixers:
    lola: {heads: 1, window: 4, feature_dim: 16}
  ffn: none
  init_std: 0.1
  tie_embeddings: true
data:
  type: mqar
  vocab_size: 64
  seq_len: 32
  pairs: 8
  test: [{}, {seq_len: 64, pairs: 16}, {seq_len: 128, pairs: 30}]
train:
  steps: 2000
  batch_size: 32
  optimizer: {type: adamw, lr: 1e-2}
  schedule: {type: wsd, warmup_steps: 50}
  target_accuracy: 0.995
