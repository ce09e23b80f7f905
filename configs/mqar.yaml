# Three KDA layers and one MLA layer learn multi-query associative recall.
seed: 0
model:
  hidden_size: 64
  pattern: [kda, kda, kda, mla]
data:
  type: mqar
  vocab_size: 256
  seq_len: 64
  pairs: 8
train:
  steps: 4000
  batch_size: 32
  optimizer: {type: adamw, lr: 3e-3}
  schedule: {type: cosine, warmup_steps: 100}
  target_accuracy: 0.99
