"""The six rules for PyTorch on a CPU, with the signatures and results of flash-linear-attention 0.6.2.

Each head has a state `S` of `[K, V]`. For each token:

    S = diag(exp(g)) S                      if the rule has a decay
    S = S + k v^T                           or, in a delta rule, S + beta k (v - S^T k)^T
    o = scale S^T q

`q` and `k` are `[B, T, H, K]`, `v` is `[B, T, HV, V]`, `beta` is `[B, T, HV]`, and `g` is `[B, T, HV]` or
`[B, T, HV, K]`. Each op returns `o`, like `v`, and with `output_final_state` the states, `[N, HV, K, V]` in f32.
A `fused_recurrent_` op runs the same kernels as its twin: a step of decoding for one token, and chunks for more.

docs/python.md lists the options, and those that raise `NotImplementedError`.
"""

from chunkwise.ops._additive import (
    chunk_gla,
    chunk_linear_attn,
    chunk_simple_gla,
    fused_recurrent_gla,
    fused_recurrent_linear_attn,
    fused_recurrent_simple_gla,
)
from chunkwise.ops._delta import (
    chunk_delta_rule,
    chunk_gated_delta_rule,
    chunk_kda,
    fused_recurrent_delta_rule,
    fused_recurrent_gated_delta_rule,
    fused_recurrent_kda,
)

__all__ = [
    "chunk_delta_rule",
    "chunk_gated_delta_rule",
    "chunk_gla",
    "chunk_kda",
    "chunk_linear_attn",
    "chunk_simple_gla",
    "fused_recurrent_delta_rule",
    "fused_recurrent_gated_delta_rule",
    "fused_recurrent_gla",
    "fused_recurrent_kda",
    "fused_recurrent_linear_attn",
    "fused_recurrent_simple_gla",
]
