# The Forgetting Transformer: softmax attention with a forget gate in place of position encoding.
#   chunkwise train configs/fox.yaml --set data.files=corpus.txt
model:
  hidden_size: 128
  num_layers: 4
  pattern: [fox]
  mixers:
    fox: {heads: 2}
data:
  type: text
  seq_len: 256
train:
  steps: 300
  batch_size: 8
  optimizer: {type: adamw, lr: 2e-3}
  schedule: {type: cosine, warmup_steps: 30}
  checkpoint_every: 100
