# Figure 4 of the Kimi Linear report: two layers with two heads of 128, on three tasks at four lengths. scalar_gla
# stands for Mamba-2. The report gives no vocabularies, pair count or batch size; those are ours. For a GPU.
base:
  model:
    hidden_size: 256
    num_layers: 2
    pattern: [m]
    mixers:
      m: {type: kda, heads: 2, head_dim: 128}
  train:
    steps: 20_000
    batch_size: 64
    schedule: {type: cosine, warmup_steps: 1000}
    eval_every: 500
    checkpoint_every: 5000
    target_accuracy: 0.999
grid:
  model.mixers.m.type: [kda, gated_delta, scalar_gla]
  task:
    palindrome: {data: {type: palindrome, vocab_size: 128}}
    mqar: {data: {type: mqar, vocab_size: 8192}}
    stack: {data: {type: stack, stacks: 64, vocab_size: 128}}
  data.seq_len: [256, 512, 1024, 2048]
learning_rates: [1e-3, 5e-4, 1e-4, 5e-5]
