# Mixture-of-Memories with the paper's settings: each token visits two of four Gated DeltaNet memories, and a shared one.
#   chunkwise train configs/mom.yaml --set data.files=corpus.txt
model:
  hidden_size: 128
  num_layers: 4
  pattern: [mom]
  mixers:
    mom: {rule: gated_delta, memories: 4, top_k: 2, shared: true, balance_loss: 0.001}
data:
  type: text
  seq_len: 256
train:
  steps: 300
  batch_size: 8
  optimizer: {type: adamw, lr: 2e-3}
  schedule: {type: cosine, warmup_steps: 30}
  checkpoint_every: 100
