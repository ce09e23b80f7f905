# Memory as a context: attention within segments of 64 tokens also sees what the deep memory of Titans recalls.
#   chunkwise train configs/mac.yaml --set data.files=corpus.txt
model:
  hidden_size: 128
  num_layers: 4
  pattern: [omega]
  mixers:
    omega: {variant: titans, head_dim: 32, context_attention: 64}
data:
  type: text
  seq_len: 256
train:
  steps: 300
  batch_size: 8
  optimizer: {type: adamw, lr: 2e-3}
  schedule: {type: cosine, warmup_steps: 30}
  checkpoint_every: 100
