# Zoology's figure 2 (Arora et al., 2023) at width 64, with its settings and far fewer steps. For two cores.
base: ../recall/zoology-attention.yaml
set: {train.optimizer.type: adamw, train.steps: 3000, train.schedule.warmup_steps: 300, train.target_accuracy: 0.99}
grid:
  mixer:
    attention: {model.learned_positions: 256}
    base_conv + attention:
      {model.pattern: [base_conv, attention], model.mixers.base_conv.filter_size: 3, model.learned_positions: 256}
    linear: {model.pattern: [linear], model.mixers: {linear: {heads: 1}}, model.learned_positions: null}
    gated_delta: {model.pattern: [gated_delta], model.mixers: {gated_delta: {heads: 1}}, model.learned_positions: null}
    kda: {model.pattern: [kda], model.mixers: {kda: {heads: 1}}, model.learned_positions: null}
    base_conv:
      model.pattern: [base_conv, long]
      model.mixers: {base_conv: {filter_size: 3}, long: {type: base_conv, filter_size: 256}}
      model.learned_positions: null
  length:
    "64": {data.seq_len: 64, data.pairs: 4}
    "128": {data.seq_len: 128, data.pairs: 8}
    "256": {data.seq_len: 256, data.pairs: 16, train.batch_size: 16}
learning_rates: [2.15e-3, 1e-2]
