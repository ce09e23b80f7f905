# Named mixers: Gated DeltaNet beside sliding-window and global attention, on the bytes of any text:
#   chunkwise train configs/window-hybrid.yaml --set data.files=corpus.txt
seed: 0
model:
  hidden_size: 192
  pattern: [gated_delta, local, gated_delta, attention]
  mixers:
    gated_delta: {heads: 3, output_gate: swish}
    local: {type: attention, window: 64}
    attention: {heads: 3, kv_heads: 1}
  tie_embeddings: true
data:
  type: text
  seq_len: 256
train:
  steps: 500
  batch_size: 8
  optimizer: {type: adamw, lr: 2e-3}
  schedule: {type: wsd, warmup_steps: 30, decay_steps: 100}
  checkpoint_every: 100
