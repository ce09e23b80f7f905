# Two layers of OmegaNet, with no attention, learn multi-query associative recall.
model:
  hidden_size: 32
  num_layers: 2
  pattern: [omega]
  mixers:
    omega: {variant: omeganet, heads: 2, head_dim: 16}
  ffn: none
  init_std: 0.1
  tie_embeddings: true
data:
  type: mqar
  vocab_size: 64
  seq_len: 32
  pairs: 8
  validation_examples: 256
train:
  steps: 3000
  batch_size: 16
  optimizer: {type: adamw, lr: 5e-3}
  schedule: {type: wsd, warmup_steps: 50}
  target_accuracy: 0.97
