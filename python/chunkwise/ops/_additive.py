"""The additive rules: each token writes its value."""

from torch import Tensor

from chunkwise.ops._call import Call, NormalisedState, Result


def chunk_gla(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    g: Tensor,
    scale: float | None = None,
    initial_state: Tensor | None = None,
    output_final_state: bool = False,
    state_v_first: bool = False,
    cu_seqlens: Tensor | None = None,
    cu_seqlens_cpu: Tensor | None = None,
    return_intermediate_states: bool = False,
) -> Result:
    """Gated linear attention (Yang et al., 2023), with a decay for each key channel."""
    call = Call("chunk_gla", q, k, v, cu_seqlens, cu_seqlens_cpu)
    call.refuse(return_intermediate_states=return_intermediate_states)
    call.decay("g", call.required("g", g), per_channel=True)
    return call.run(scale, initial_state, output_final_state, v_first=state_v_first)


def fused_recurrent_gla(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    gk: Tensor | None = None,
    gv: Tensor | None = None,
    scale: float | None = None,
    initial_state: Tensor | None = None,
    output_final_state: bool = False,
    reverse: bool = False,
    state_v_first: bool = False,
    cu_seqlens: Tensor | None = None,
    out: Tensor | None = None,
    *,
    transpose_state_layout: bool | None = None,
) -> Result:
    """As `chunk_gla`, whose `g` is `gk` here. With `reverse`, each sequence is read from its end."""
    call = Call("fused_recurrent_gla", q, k, v, cu_seqlens)
    call.refuse(gv=gv, out=out)
    call.decay("gk", gk, per_channel=True)
    v_first = call.is_v_first(state_v_first, transpose_state_layout)
    return call.run(scale, initial_state, output_final_state, v_first=v_first, reverse=reverse)


def chunk_simple_gla(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    g: Tensor | None = None,
    g_gamma: Tensor | None = None,
    scale: float | None = None,
    initial_state: Tensor | None = None,
    output_final_state: bool = False,
    state_v_first: bool = False,
    cu_seqlens: Tensor | None = None,
    cu_seqlens_cpu: Tensor | None = None,
    *,
    chunk_size: int | None = None,
) -> Result:
    """Linear attention with one decay for each head: `g` as in Mamba-2, or a constant `g_gamma` as in RetNet."""
    call = Call("chunk_simple_gla", q, k, v, cu_seqlens, cu_seqlens_cpu)
    call.check_chunk_size(chunk_size)
    call.decay("g", g, per_channel=False)
    call.constant_decay(g_gamma)
    return call.run(scale, initial_state, output_final_state, v_first=state_v_first)


def fused_recurrent_simple_gla(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    g: Tensor | None = None,
    g_gamma: Tensor | None = None,
    scale: float | None = None,
    initial_state: Tensor | None = None,
    output_final_state: bool = False,
    reverse: bool = False,
    state_v_first: bool = False,
    cu_seqlens: Tensor | None = None,
    out: Tensor | None = None,
    *,
    transpose_state_layout: bool | None = None,
) -> Result:
    """As `chunk_simple_gla`. With `reverse`, each sequence is read from its end."""
    call = Call("fused_recurrent_simple_gla", q, k, v, cu_seqlens)
    call.refuse(out=out)
    call.decay("g", g, per_channel=False)
    call.constant_decay(g_gamma)
    v_first = call.is_v_first(state_v_first, transpose_state_layout)
    return call.run(scale, initial_state, output_final_state, v_first=v_first, reverse=reverse)


def chunk_linear_attn(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    scale: float | None = None,
    initial_state: Tensor | NormalisedState | None = None,
    output_final_state: bool = False,
    normalize: bool = True,
    cu_seqlens: Tensor | None = None,
) -> tuple[Tensor, Tensor | NormalisedState | None]:
    """Linear attention (Katharopoulos et al., 2020).

    With `normalize` the output is divided by `scale q . z`, where `z` is the sum of the keys so far. The state is then
    always a pair, with `z` of `[N, 1, HV, K]` second.
    """
    call = Call("chunk_linear_attn", q, k, v, cu_seqlens)
    return call.run_linear(scale, initial_state, output_final_state, normalize)


def fused_recurrent_linear_attn(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    scale: float | None = None,
    initial_state: Tensor | NormalisedState | None = None,
    output_final_state: bool = False,
    reverse: bool = False,
    normalize: bool = False,
    cu_seqlens: Tensor | None = None,
    out: Tensor | None = None,
) -> tuple[Tensor, Tensor | NormalisedState | None]:
    """As `chunk_linear_attn`, but not normalised by default. With `reverse`, each sequence is read from its end."""
    call = Call("fused_recurrent_linear_attn", q, k, v, cu_seqlens)
    call.refuse(out=out)
    return call.run_linear(scale, initial_state, output_final_state, normalize, reverse)
