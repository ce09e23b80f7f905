# The whole Kimi Linear recipe at a size for a laptop: experts, Muon and a warmup-stable-decay schedule.
#   chunkwise prepare corpus.txt --vocab-size 4096 --out shards
#   chunkwise train configs/laptop.yaml --set data.path=shards
model:
  hidden_size: 256
  num_layers: 4
  pattern: [kda, kda, kda, mla]
  ffn: {type: moe, hidden_size: 768, experts: 8, top_k: 2, expert_size: 256}
data:
  type: tokens
  path: shards
  seq_len: 512
  validation_examples: 64
train:
  steps: 2000
  batch_size: 8
  optimizer: {type: muon, lr: 2e-3}
  schedule: {type: wsd, warmup_steps: 50}
  checkpoint_every: 200
  keep_checkpoints: 2
