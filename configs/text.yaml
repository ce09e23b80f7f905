# A Kimi Linear hybrid of 3.7 million parameters, on the bytes of any text:
#   chunkwise train configs/text.yaml --set data.files=corpus.txt
seed: 0
model:
  hidden_size: 256
  num_layers: 4
  pattern: [kda, kda, kda, mla]
  mixers:
    kda: {heads: 4, head_dim: 64}
    mla: {heads: 4, kv_rank: 64, nope_dim: 48, shared_dim: 16, value_dim: 64}
  ffn: {type: swiglu, hidden_size: 768}
data:
  type: text
  tokenizer: bytes
  seq_len: 512
  validation_fraction: 0.1
train:
  steps: 300
  batch_size: 4
  optimizer: {type: adamw, lr: 2e-3, betas: [0.9, 0.95], weight_decay: 0.1}
  schedule: {type: cosine, warmup_steps: 30, final_lr_ratio: 0.1}
  checkpoint_every: 100
