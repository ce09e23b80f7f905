# The six rules and attention on palindromes, with more tokens than a state holds. For two cores.
# All have a short convolution. The last test slice is longer than training.
base:
  model: {hidden_size: 16, num_layers: 2, ffn: none, init_std: 0.1, tie_embeddings: true}
  data:
    type: palindrome
    vocab_size: 16
    mixture: [{seq_len: 12}, {seq_len: 24}, {seq_len: 48}]
    test: [{seq_len: 12}, {seq_len: 24}, {seq_len: 48}, {seq_len: 96}]
    validation_examples: 128
  train:
    steps: 2000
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
