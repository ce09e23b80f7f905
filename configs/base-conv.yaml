# Zoology's hybrid: BaseConv with short and long filters, and attention for tokens that repeat.
#   chunkwise train configs/base-conv.yaml --set data.files=corpus.txt
model:
  hidden_size: 128
  num_layers: 4
  pattern: [short, long, selective, short]
  mixers:
    short: {type: base_conv, filter_size: 3}
    long: {type: base_conv, filter_size: 256}
    selective: {type: attention, select: programmatic}
data:
  type: text
  seq_len: 256
train:
  steps: 300
  batch_size: 8
  optimizer: {type: adamw, lr: 2e-3}
  schedule: {type: cosine, warmup_steps: 30}
  checkpoint_every: 100
