# Two layers of ATLAS, with no attention, learn multi-query associative recall. The heads are small, since every token
# orthogonalises each matrix of each head.
model:
  hidden_size: 64
  num_layers: 2
  pattern: [omega]
  mixers:
    omega: {variant: atlas, heads: 2, head_dim: 8, chunk: 8}
  ffn: none
  init_std: 0.1
  tie_embeddings: true
data:
  type: mqar
  vocab_size: 64
  seq_len: 32
  pairs: 8
  validation_examples: 128
train:
  steps: 1500
  batch_size: 16
  optimizer: {type: adamw, lr: 5e-3}
  schedule: {type: wsd, warmup_steps: 50}
  target_accuracy: 0.97
