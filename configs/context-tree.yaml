# A source whose best loss is known: a random parsimonious context tree, which the seed fixes. `train` and `eval` give the
# true source's loss beside the model's.
model: {hidden_size: 32, num_layers: 2, pattern: [kda], init_std: 0.1}
data: {type: context_tree, vocab_size: 10, depth: 3, seq_len: 64, validation_examples: 256}
train:
  steps: 800
  batch_size: 16
  optimizer: {lr: 1e-2}
  schedule: {type: wsd, warmup_steps: 50}
  eval_every: 100
