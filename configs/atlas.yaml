# ATLAS: OmegaNet with orthogonalised momentum. For ATLAS++, set `variant: atlas_plus`.
#   chunkwise train configs/atlas.yaml --set data.files=corpus.txt
model:
  hidden_size: 64
  num_layers: 2
  pattern: [omega]
  mixers:
    omega: {variant: atlas, heads: 4, head_dim: 8}
data:
  type: text
  seq_len: 128
train:
  steps: 300
  batch_size: 4
  optimizer: {type: adamw, lr: 2e-3}
  schedule: {type: cosine, warmup_steps: 30}
  checkpoint_every: 100
