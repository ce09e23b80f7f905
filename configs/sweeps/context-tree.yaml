# How far each mixer is from the true source, beside two count-based models that see the same tokens. For two cores.
# Each seed has its own tree.
base: ../context-tree.yaml
grid:
  mixer:
    linear: {model.pattern: [linear]}
    scalar_gla: {model.pattern: [scalar_gla]}
    gla: {model.pattern: [gla]}
    delta: {model.pattern: [delta]}
    gated_delta: {model.pattern: [gated_delta]}
    kda: {model.pattern: [kda]}
    attention: {model.pattern: [attention], model.mixers.attention.conv_size: 4}
    base_conv: {model.pattern: [base_conv]}
  data.depth: [3, 6]
baselines: {parsimonious: {order: 6}, ctw: {}}
seeds: [0, 1, 2]
