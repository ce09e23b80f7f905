# Every mixer on palindromes, with states small enough to fill up. For two cores.
base:
  model: {num_layers: 2, ffn: none, init_std: 0.1, tie_embeddings: true}
  data:
    type: palindrome
    vocab_size: 16
    mixture: [{seq_len: 12}, {seq_len: 24}]
    test: [{seq_len: 12}, {seq_len: 24}, {seq_len: 48}]
    validation_examples: 256
  train:
    steps: 2000
    batch_size: 16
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
    hybrid: {model.pattern: [kda, kda, kda, mla], model.num_layers: 4}
  model.hidden_size: [16, 32]
seeds: [0, 1]
learning_rates: [1e-2, 2e-3]
