# Memory as a layer: layers of Titans' deep memory alternate with sliding-window attention.
#   chunkwise train configs/mal.yaml --set data.files=corpus.txt
model:
  hidden_size: 128
  num_layers: 4
  pattern: [omega, local]
  mixers:
    omega: {variant: titans, head_dim: 32}
    local: {type: attention, window: 64}
data:
  type: text
  seq_len: 256
train:
  steps: 300
  batch_size: 8
  optimizer: {type: adamw, lr: 2e-3}
  schedule: {type: cosine, warmup_steps: 30}
  checkpoint_every: 100
