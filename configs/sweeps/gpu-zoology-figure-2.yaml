# Figure 2 of Zoology (Arora et al., 2023), with our mixers: MQAR accuracy against width, for four lengths. The paper
# makes 64 passes over 100,000 examples; these runs draw as many fresh ones. It lowers the batch size for wide
# models too, where this does so for long examples only. For a GPU.
base:
  model: {num_layers: 2}
  data: {type: mqar, vocab_size: 8192, power: 0.1, validation_examples: 3000}
  train:
    optimizer: {type: adamw, weight_decay: 0.1}
    eval_every: 2000
    checkpoint_every: 20_000
    target_accuracy: 0.99
grid:
  mixer:
    linear: {model.pattern: [linear]}
    scalar_gla: {model.pattern: [scalar_gla]}
    gla: {model.pattern: [gla]}
    delta: {model.pattern: [delta]}
    gated_delta: {model.pattern: [gated_delta]}
    kda: {model.pattern: [kda]}
    mom: {model.pattern: [mom]}
    omega: {model.pattern: [omega]}
    lola: {model.pattern: [lola]}
    attention: {model.pattern: [attention]}
    hybrid: {model.pattern: [kda, kda, kda, mla], model.num_layers: 4}
  model.hidden_size: [64, 128, 256, 512]
  length:
    "64": {data.seq_len: 64, data.pairs: 4, train.batch_size: 64, train.steps: 100000, train.schedule.warmup_steps: 10000}
    "128": {data.seq_len: 128, data.pairs: 8, train.batch_size: 64, train.steps: 100000, train.schedule.warmup_steps: 10000}
    "256": {data.seq_len: 256, data.pairs: 16, train.batch_size: 16, train.steps: 400000, train.schedule.warmup_steps: 40000}
    "512": {data.seq_len: 512, data.pairs: 64, train.batch_size: 8, train.steps: 800000, train.schedule.warmup_steps: 80000}
learning_rates: [2.15e-3, 4.64e-4, 1e-2, 1e-4]
