# Memory as a gate: in each layer the deep memory of Titans gates sliding-window attention.
#   chunkwise train configs/mag.yaml --set data.files=corpus.txt
model:
  hidden_size: 128
  num_layers: 4
  pattern: [omega]
  mixers:
    omega: {variant: titans, head_dim: 32, gated_attention: 64}
data:
  type: text
  seq_len: 256
train:
  steps: 300
  batch_size: 8
  optimizer: {type: adamw, lr: 2e-3}
  schedule: {type: cosine, warmup_steps: 30}
  checkpoint_every: 100
