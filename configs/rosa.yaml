# Window attention, with ROSA to reach what lies beyond it. The width, window, length, bits and fusion are those of the
# paper's experiment on recall (appendix D.1).
#   chunkwise train configs/rosa.yaml --set data.files=corpus.txt
model:
  hidden_size: 128
  num_layers: 4
  pattern: [attention]
  mixers:
    attention: {window: 32, rosa: {fusion: post, bits: 4}}
data:
  type: text
  seq_len: 512
train:
  steps: 300
  batch_size: 4
  optimizer: {type: adamw, lr: 2e-3}
  schedule: {type: cosine, warmup_steps: 30}
  checkpoint_every: 100
