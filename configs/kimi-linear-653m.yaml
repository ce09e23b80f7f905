# The smallest model of the Kimi Linear report's scaling study (table 2): 38.8B tokens, for many GPUs. It has not
# been run. The report gives the heads, layers, width, 8 of 64 experts, rate, batch and length. The other sizes are
# ours, chosen to reach its 653M active parameters.
#   mpirun -np 8 chunkwise train configs/kimi-linear-653m.yaml --set data.path=shards --dtype bf16
model:
  vocab_size: 163840
  hidden_size: 1216
  num_layers: 16
  pattern: [kda, kda, kda, mla]
  mixers:
    kda: {heads: 16, head_dim: 128}
    mla: {heads: 16, kv_rank: 512, nope_dim: 128, shared_dim: 64, value_dim: 128}
  ffn: {type: moe, hidden_size: 7808, experts: 64, top_k: 8, expert_size: 928}
data:
  type: tokens
  path: shards
  seq_len: 4096
train:
  steps: 28200
  batch_size: 48
  grad_accumulation: 7
  optimizer: {type: muon, lr: 2.006e-3}
  schedule: {type: wsd, warmup_steps: 500}
  activation_checkpointing: true
  eval_every: 500
  keep_checkpoints: 3
