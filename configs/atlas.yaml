# ATLAS: OmegaNet with orthogonalised momentum. For ATLAS++, set `memory: gated_mlp`.
#   chunkwise train configs/atlas.yaml --set data.files=corpus.txt
model:
  hidden_size: 64
  num_layers: 2
  pattern: [omega]
  mixers:
    omega: {head_dim: 8, heads: 4, window: 4, degree: 2, memory: mlp, optimizer: newton_schulz}
data:
  type: text
  seq_len: 128
train:
  steps: 300
  batch_size: 4
  optimizer: {type: adamw, lr: 2e-3}
  schedule: {type: cosine, warmup_steps: 30}
  checkpoint_every: 100
