# Attention on MQAR with the settings of Zoology's figure 2 (Arora et al., 2023), at length 128 with 8 pairs.
# Only the optimizer differs: under the paper's AdamW, some seeds stay on a plateau for many thousands of steps.
model:
  hidden_size: 64
  num_layers: 2
  pattern: [attention]
  mixers:
    attention: {heads: 1, rope: false}
  learned_positions: 128
  ffn: none
  tie_embeddings: true
data:
  type: mqar
  vocab_size: 8192
  seq_len: 128
  pairs: 8
  power: 0.1
train:
  steps: 6000
  batch_size: 64
  optimizer: {type: muon, lr: 2.15e-3, weight_decay: 0.1}
  schedule: {type: wsd, warmup_steps: 100}
  eval_every: 125
  target_accuracy: 0.993
