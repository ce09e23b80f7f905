# OmegaNet: an MLP memory on polynomial features, trained on a window of pairs.
#   chunkwise train configs/omeganet.yaml --set data.files=corpus.txt
model:
  hidden_size: 64
  num_layers: 2
  pattern: [omega]
  mixers:
    omega: {variant: omeganet}
data:
  type: text
  seq_len: 128
train:
  steps: 300
  batch_size: 8
  optimizer: {type: adamw, lr: 2e-3}
  schedule: {type: cosine, warmup_steps: 30}
  checkpoint_every: 100
