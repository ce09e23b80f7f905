# Figure 4 of the Kimi Linear report, at a size for two cores: two layers with two heads of 16, on its three tasks.
# scalar_gla stands for Mamba-2. No run stops early, so the learning curves have one length.
base:
  model: {hidden_size: 32, num_layers: 2, init_std: 0.1, tie_embeddings: true}
  data: {seq_len: 64, validation_examples: 128}
  train:
    steps: 1500
    batch_size: 16
    schedule: {type: wsd, warmup_steps: 50}
    eval_every: 50
    checkpoint_every: 500
grid:
  model.pattern: [kda, gated_delta, scalar_gla]
  task:
    palindrome: {data.type: palindrome, data.vocab_size: 32}
    mqar: {data.type: mqar, data.vocab_size: 128, data.pairs: 16}
    stack: {data.type: stack, data.vocab_size: 32, data.stacks: 4}
seeds: [0, 1, 2]
learning_rates: [1e-2, 3e-3]
