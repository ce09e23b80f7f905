# Two KDA layers learn to repeat a word backwards.
seed: 0
model:
  hidden_size: 64
  num_layers: 2
  pattern: [kda]
data:
  type: palindrome
  vocab_size: 64
  seq_len: 64
train:
  steps: 5000
  batch_size: 32
  optimizer: {type: adamw, lr: 3e-3}
  schedule: {type: cosine, warmup_steps: 100}
  target_accuracy: 0.99
