# Every mixer on multi-query associative recall, with more pairs than the smaller states hold. For two cores.
# All have two layers of two heads and a short convolution. The last two test slices are longer than training.
base:
  model: {num_layers: 2, ffn: none, init_std: 0.1, tie_embeddings: true}
  data:
    type: mqar
    vocab_size: 64
    mixture: [{seq_len: 16, pairs: 4, weight: 2}, {seq_len: 32, pairs: 8, weight: 2}, {seq_len: 64, pairs: 16}, {seq_len: 120, pairs: 30}]
    test:
      - {seq_len: 16, pairs: 4}
      - {seq_len: 32, pairs: 8}
      - {seq_len: 64, pairs: 16}
      - {seq_len: 120, pairs: 30}
      - {seq_len: 256, pairs: 30, power: 1}
      - {seq_len: 512, pairs: 30, power: 1}
    validation_examples: 64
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
    mla: {model.pattern: [mla], model.mixers.mla.conv_size: 4}
    fox: {model.pattern: [fox], model.mixers.fox.conv_size: 4}
    path: {model.pattern: [path], model.mixers.path.qkv_conv_size: 4}
    selective: {model.pattern: [attention], model.mixers.attention: {conv_size: 4, select: programmatic}}
    hybrid: {model.pattern: [kda, mla], model.mixers.mla.conv_size: 4}
    lola: {model.pattern: [lola], model.mixers.lola: {conv_size: 4, window: 8}}
    rosa: {model.pattern: [attention], model.mixers.attention: {conv_size: 4, window: 8, rosa: {}}}
    base_conv: {model.pattern: [base_conv, long], model.mixers.long: {type: base_conv, filter_size: 120}}
    mom: {model.pattern: [mom]}
    rsa: {model.pattern: [rsa], model.mixers.rsa: {slots: 8, chunk: 8, read_mixing: true}}
    omega: {model.pattern: [omega]}
    titans: {model.pattern: [omega], model.mixers.omega.variant: titans}
  model.hidden_size: [16, 32]
seeds: [0, 1, 2]
learning_rates: [1e-2]
