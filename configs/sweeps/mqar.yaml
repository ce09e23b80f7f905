# Every mixer on multi-query associative recall, with states small enough to fill up. For two cores.
base:
  model: {num_layers: 2, ffn: none, init_std: 0.1, tie_embeddings: true}
  data:
    type: mqar
    vocab_size: 64
    mixture: [{seq_len: 16, pairs: 4}, {seq_len: 32, pairs: 8}]
    test: [{seq_len: 16, pairs: 4}, {seq_len: 32, pairs: 8}, {seq_len: 64, pairs: 16}, {seq_len: 128, pairs: 30}]
    validation_examples: 256
  train:
    steps: 2000
    batch_size: 32
    schedule: {type: wsd, warmup_steps: 50}
    target_accuracy: 0.995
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
    fox: {model.pattern: [fox]}
    path: {model.pattern: [path]}
    rsa: {model.pattern: [rsa]}
    base_conv: {model.pattern: [base_conv, long], model.mixers.long: {type: base_conv, filter_size: 32}}
    selective: {model.pattern: [base_conv, attention], model.mixers.attention.select: programmatic}
    rosa: {model.pattern: [attention], model.mixers.attention: {window: 4, rosa: {}}}
    hybrid: {model.pattern: [kda, kda, kda, mla], model.num_layers: 4}
  model.hidden_size: [16, 32]
seeds: [0, 1]
learning_rates: [1e-2, 2e-3]
