# Figure 2 of Zoology (Arora et al., 2023): MQAR accuracy against width, for four lengths. It is zoology.yaml with the
# paper's budget: 64 passes over 100,000 examples there, and as many fresh ones here. The paper lowers the batch size for
# wide models too, where this does so for long examples only. For a GPU.
base: ../recall/zoology-attention.yaml
set:
  data.validation_examples: 3000
  train.optimizer.type: adamw
  train.schedule: {type: cosine}
  train.eval_every: 2000
  train.checkpoint_every: 20_000
  train.target_accuracy: 0.99
grid:
  mixer:
    attention: {model.learned_positions: 512}
    base_conv + attention:
      {model.pattern: [base_conv, attention], model.mixers.base_conv.filter_size: 3, model.learned_positions: 512}
    linear: {model.pattern: [linear], model.mixers: {linear: {heads: 1}}, model.learned_positions: null}
    gated_delta: {model.pattern: [gated_delta], model.mixers: {gated_delta: {heads: 1}}, model.learned_positions: null}
    kda: {model.pattern: [kda], model.mixers: {kda: {heads: 1}}, model.learned_positions: null}
    base_conv:
      model.pattern: [base_conv, long]
      model.mixers: {base_conv: {filter_size: 3}, long: {type: base_conv, filter_size: 512}}
      model.learned_positions: null
  # A head has at most 256 channels, so that of the widest models is narrower than the paper's.
  model.hidden_size: [64, 128, 256, 512]
  length:
    "64": {data.seq_len: 64, data.pairs: 4, train.batch_size: 64, train.steps: 100000, train.schedule.warmup_steps: 10000}
    "128": {data.seq_len: 128, data.pairs: 8, train.batch_size: 64, train.steps: 100000, train.schedule.warmup_steps: 10000}
    "256": {data.seq_len: 256, data.pairs: 16, train.batch_size: 16, train.steps: 400000, train.schedule.warmup_steps: 40000}
    "512": {data.seq_len: 512, data.pairs: 64, train.batch_size: 8, train.steps: 800000, train.schedule.warmup_steps: 80000}
learning_rates: [2.15e-3, 4.64e-4, 1e-2, 1e-4]
