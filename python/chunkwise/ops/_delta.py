"""The delta rules: each token writes the part of its value that the state does not yet recall."""

from torch import Tensor

from chunkwise.ops._call import Call, Result


def chunk_kda(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    g: Tensor,
    beta: Tensor,
    scale: float | None = None,
    initial_state: Tensor | None = None,
    output_final_state: bool = False,
    use_qk_l2norm_in_kernel: bool = False,
    use_gate_in_kernel: bool = False,
    use_beta_sigmoid_in_kernel: bool = False,
    allow_neg_eigval: bool = False,
    safe_gate: bool = False,
    lower_bound: float | None = None,
    disable_recompute: bool = False,
    return_intermediate_states: bool = False,
    state_v_first: bool = False,
    cu_seqlens: Tensor | None = None,
    cu_seqlens_cpu: Tensor | None = None,
    cp_context: object = None,
    use_graph: bool = False,
    max_num_seqs: int | None = None,
    *,
    A_log: Tensor | None = None,
    dt_bias: Tensor | None = None,
    chunk_size: int = 64,
    transpose_state_layout: bool | None = None,
) -> Result:
    """Kimi Delta Attention (Kimi Team, 2025): the delta rule with a decay for each key channel."""
    call = Call("chunk_kda", q, k, v, cu_seqlens, cu_seqlens_cpu)
    call.refuse(disable_recompute=disable_recompute, return_intermediate_states=return_intermediate_states)
    call.refuse(cp_context=cp_context, use_graph=use_graph, max_num_seqs=max_num_seqs)
    call.check_chunk_size(chunk_size)
    # `safe_gate` promises bounded gates. Our kernels hold for any, so only the promise is checked.
    if safe_gate and use_gate_in_kernel and (lower_bound is None or not -5 <= lower_bound < 0):
        raise ValueError(f"chunk_kda: safe_gate=True needs a `lower_bound` from -5 to below 0, and not {lower_bound}")
    call.decay("g", call.required("g", g), per_channel=True)
    call.activate_decay(use_gate_in_kernel, A_log, dt_bias, lower_bound)
    call.delta_rule(call.required("beta", beta), use_beta_sigmoid_in_kernel, allow_neg_eigval)
    v_first = call.is_v_first(state_v_first, transpose_state_layout)
    return call.run(scale, initial_state, output_final_state, l2_normalize_qk=use_qk_l2norm_in_kernel, v_first=v_first)


def fused_recurrent_kda(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    g: Tensor,
    beta: Tensor,
    A_log: Tensor | None = None,
    dt_bias: Tensor | None = None,
    scale: float | None = None,
    initial_state: Tensor | None = None,
    output_final_state: bool = False,
    use_qk_l2norm_in_kernel: bool = False,
    use_gate_in_kernel: bool = False,
    use_beta_sigmoid_in_kernel: bool = False,
    allow_neg_eigval: bool = False,
    lower_bound: float | None = None,
    state_v_first: bool = False,
    cu_seqlens: Tensor | None = None,
    *,
    transpose_state_layout: bool | None = None,
) -> Result:
    """As `chunk_kda`."""
    call = Call("fused_recurrent_kda", q, k, v, cu_seqlens)
    call.decay("g", call.required("g", g), per_channel=True)
    call.activate_decay(use_gate_in_kernel, A_log, dt_bias, lower_bound)
    call.delta_rule(call.required("beta", beta), use_beta_sigmoid_in_kernel, allow_neg_eigval)
    v_first = call.is_v_first(state_v_first, transpose_state_layout)
    return call.run(scale, initial_state, output_final_state, l2_normalize_qk=use_qk_l2norm_in_kernel, v_first=v_first)


def chunk_gated_delta_rule(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    g: Tensor,
    beta: Tensor,
    scale: float | None = None,
    initial_state: Tensor | None = None,
    output_final_state: bool = False,
    use_qk_l2norm_in_kernel: bool = False,
    use_beta_sigmoid_in_kernel: bool = False,
    allow_neg_eigval: bool = False,
    state_v_first: bool = False,
    cu_seqlens: Tensor | None = None,
    cu_seqlens_cpu: Tensor | None = None,
    chunk_indices: Tensor | None = None,
    cp_context: object = None,
    return_intermediate_states: bool = False,
    disable_recompute: bool = False,
    use_graph: bool = False,
    max_num_seqs: int | None = None,
    *,
    use_gate_in_kernel: bool = False,
    A_log: Tensor | None = None,
    dt_bias: Tensor | None = None,
    chunk_size: int = 64,
    transpose_state_layout: bool | None = None,
) -> Result:
    """Gated DeltaNet (Yang et al., 2024): the delta rule with one decay for each head."""
    call = Call("chunk_gated_delta_rule", q, k, v, cu_seqlens, cu_seqlens_cpu)
    call.refuse(disable_recompute=disable_recompute, return_intermediate_states=return_intermediate_states)
    call.refuse(chunk_indices=chunk_indices, cp_context=cp_context, use_graph=use_graph, max_num_seqs=max_num_seqs)
    call.check_chunk_size(chunk_size)
    call.decay("g", call.required("g", g), per_channel=False)
    call.activate_decay(use_gate_in_kernel, A_log, dt_bias)
    call.delta_rule(call.required("beta", beta), use_beta_sigmoid_in_kernel, allow_neg_eigval)
    v_first = call.is_v_first(state_v_first, transpose_state_layout)
    return call.run(scale, initial_state, output_final_state, l2_normalize_qk=use_qk_l2norm_in_kernel, v_first=v_first)


def fused_recurrent_gated_delta_rule(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    g: Tensor | None = None,
    gk: Tensor | None = None,
    gv: Tensor | None = None,
    beta: Tensor | None = None,
    scale: float | None = None,
    initial_state: Tensor | None = None,
    output_final_state: bool = False,
    use_qk_l2norm_in_kernel: bool = False,
    use_gate_in_kernel: bool = False,
    A_log: Tensor | None = None,
    dt_bias: Tensor | None = None,
    use_beta_sigmoid_in_kernel: bool = False,
    allow_neg_eigval: bool = False,
    state_v_first: bool = False,
    cu_seqlens: Tensor | None = None,
    *,
    transpose_state_layout: bool | None = None,
) -> Result:
    """As `chunk_gated_delta_rule`. `gk` is a further log decay, for each key channel, and `beta` is one by default."""
    call = Call("fused_recurrent_gated_delta_rule", q, k, v, cu_seqlens)
    call.refuse(gv=gv)
    call.decay("g", g, per_channel=False)
    call.activate_decay(use_gate_in_kernel, A_log, dt_bias)
    call.decay("gk", gk, per_channel=True)
    call.delta_rule(beta, use_beta_sigmoid_in_kernel, allow_neg_eigval)
    v_first = call.is_v_first(state_v_first, transpose_state_layout)
    return call.run(scale, initial_state, output_final_state, l2_normalize_qk=use_qk_l2norm_in_kernel, v_first=v_first)


def chunk_delta_rule(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    beta: Tensor,
    scale: float | None = None,
    initial_state: Tensor | None = None,
    output_final_state: bool = False,
    use_qk_l2norm_in_kernel: bool = False,
    cu_seqlens: Tensor | None = None,
    cu_seqlens_cpu: Tensor | None = None,
    *,
    chunk_size: int = 64,
) -> Result:
    """DeltaNet (Schlag et al., 2021; Yang et al., 2024): the delta rule without a decay."""
    call = Call("chunk_delta_rule", q, k, v, cu_seqlens, cu_seqlens_cpu)
    call.check_chunk_size(chunk_size)
    call.delta_rule(call.required("beta", beta))
    return call.run(scale, initial_state, output_final_state, l2_normalize_qk=use_qk_l2norm_in_kernel)


def fused_recurrent_delta_rule(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    beta: Tensor | None = None,
    scale: float | None = None,
    initial_state: Tensor | None = None,
    output_final_state: bool = False,
    use_qk_l2norm_in_kernel: bool = False,
    cu_seqlens: Tensor | None = None,
) -> Result:
    """As `chunk_delta_rule`. `beta` is one by default."""
    call = Call("fused_recurrent_delta_rule", q, k, v, cu_seqlens)
    call.delta_rule(beta)
    return call.run(scale, initial_state, output_final_state, l2_normalize_qk=use_qk_l2norm_in_kernel)
