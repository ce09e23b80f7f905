# LoLA learns to recall pairs that lie beyond its window. Then give it a sparse cache:
#   chunkwise eval RUN --test --set model.mixers.lola.cache=16
model:
  hidden_size: 64
  num_layers: 2
  pattern: [lola]
  mixers:
    lola: {heads: 1, window: 2, feature_dim: 16}
  ffn: none
data:
  type: mqar
  vocab_size: 64
  seq_len: 32
  pairs: 8
  test: [{}, {seq_len: 64, pairs: 16}]
train:
  steps: 2000
  batch_size: 32
  optimizer: {type: adamw, lr: 3e-3}
  schedule: {type: cosine, warmup_steps: 100}
