# Recursive Sparse Attention, with the paper's four levels of 64 slots. For RSA-q, set `query_read: true`.
#   chunkwise train configs/rsa.yaml --set data.files=corpus.txt
model:
  hidden_size: 128
  num_layers: 4
  pattern: [rsa]
  mixers:
    rsa: {levels: 4, slots: 64, read_mixing: true}
data:
  type: text
  seq_len: 256
train:
  steps: 300
  batch_size: 8
  optimizer: {type: adamw, lr: 2e-3}
  schedule: {type: cosine, warmup_steps: 30}
  checkpoint_every: 100
