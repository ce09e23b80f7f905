# Recursive Sparse Attention, with the direct read of RSA-q.
#   chunkwise train configs/rsa.yaml --set data.files=corpus.txt
model:
  hidden_size: 128
  num_layers: 4
  pattern: [rsa]
  mixers:
    rsa: {levels: 2, slots: 32, query_read: true}
data:
  type: text
  seq_len: 256
train:
  steps: 300
  batch_size: 8
  optimizer: {type: adamw, lr: 2e-3}
  schedule: {type: cosine, warmup_steps: 30}
  checkpoint_every: 100
