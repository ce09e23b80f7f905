# MQAR in which keys get new values, and the latest one counts: the case for a rule that erases. For two cores.
base:
  model: {hidden_size: 32, num_layers: 2, ffn: none, init_std: 0.1, tie_embeddings: true}
  data:
    type: mqar
    vocab_size: 64
    mixture:
      - {seq_len: 24, pairs: 4, overwrites: 4}
      - {seq_len: 48, pairs: 6, overwrites: 12}
      - {seq_len: 80, pairs: 8, overwrites: 24}
    validation_examples: 128
  train:
    steps: 1500
    batch_size: 16
    schedule: {type: wsd, warmup_steps: 50}
    target_accuracy: 0.998
grid:
  mixer:
    linear: {model.pattern: [linear]}
    scalar_gla: {model.pattern: [scalar_gla]}
    gla: {model.pattern: [gla]}
    delta: {model.pattern: [delta]}
    gated_delta: {model.pattern: [gated_delta]}
    kda: {model.pattern: [kda]}
    attention: {model.pattern: [attention], model.mixers.attention.conv_size: 4}
seeds: [0, 1, 2]
learning_rates: [1e-2]
