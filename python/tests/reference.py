"""The six rules, token by token in f64, and random inputs for them."""

import itertools

import torch
from torch.nn import functional

# For each rule, the axes of `g` after `[B, T, HV]`, and whether it has `beta`.
RULES = {
    "linear_attn": (None, False),
    "simple_gla": (0, False),
    "gla": (1, False),
    "delta_rule": (None, True),
    "gated_delta_rule": (0, True),
    "kda": (1, True),
}


def inputs(rule, batch=2, length=45, heads=2, group=1, keys=12, values=7, sequences=None, dtype=torch.float32, seed=0):
    torch.manual_seed(seed)
    gate_axes, has_beta = RULES[rule]
    rows = (batch, length, heads * group)
    x = {name: functional.normalize(torch.randn(batch, length, heads, keys), dim=-1) for name in "qk"}
    x["v"] = torch.randn(*rows, values)
    if has_beta:
        x["beta"] = torch.rand(rows)
    x = {name: tensor.to(dtype) for name, tensor in x.items()}
    if gate_axes is not None:
        x["g"] = functional.logsigmoid(torch.randn(*rows, *[keys] * gate_axes) + 2)
    x["initial_state"] = torch.randn(sequences or batch, heads * group, keys, values)
    return {name: tensor.requires_grad_() for name, tensor in x.items()}


def recurrence(q, k, v, g=None, beta=None, initial_state=None, scale=None, cu_seqlens=None, reverse=False):
    batch, length, heads, _ = v.shape
    q, k = (x.repeat_interleave(heads // x.shape[2], dim=2) for x in (q, k))
    q = q * (q.shape[-1] ** -0.5 if scale is None else scale)
    bounds = range(0, batch * length + 1, length) if cu_seqlens is None else cu_seqlens.tolist()
    outputs, states = {}, []
    for sequence, (start, end) in enumerate(itertools.pairwise(bounds)):
        state = v.new_zeros(heads, k.shape[-1], v.shape[-1]) if initial_state is None else initial_state[sequence]
        for row in range(start, end)[:: -1 if reverse else 1]:
            at = divmod(row, length)
            if g is not None:
                state = state * g[at].exp().reshape(heads, -1, 1)
            written = v[at]
            if beta is not None:
                written = beta[at][:, None] * (written - torch.einsum("hk,hkv->hv", k[at], state))
            state = state + torch.einsum("hk,hv->hkv", k[at], written)
            outputs[row] = torch.einsum("hk,hkv->hv", q[at], state)
        states.append(state)
    return torch.stack([outputs[row] for row in sorted(outputs)]).reshape(v.shape), torch.stack(states)


def assert_close(got, want, tolerance, what=""):
    assert got.shape == want.shape, what
    error = (got.double() - want.double()).norm() / want.double().norm().clamp_min(1e-12)
    assert error <= tolerance, f"{what}: {error:.1e}"


def results(function, x):
    """The outputs, and each input's gradient for fixed random gradients of the outputs."""
    outputs = torch.utils._pytree.tree_leaves(function(**x))
    generator = torch.Generator().manual_seed(1)
    upstream = [torch.randn(y.shape, generator=generator).bfloat16().to(y.dtype) for y in outputs]
    gradients = torch.autograd.grad(outputs, list(x.values()), upstream)
    return dict(enumerate(outputs)) | dict(zip(x, gradients, strict=True))


def assert_same_function(ours, definition, x, tolerance=2e-5):
    got = results(ours, x)
    want = results(definition, {name: tensor.detach().double().requires_grad_() for name, tensor in x.items()})
    assert got.keys() == want.keys()
    for name in want:
        assert_close(got[name], want[name], tolerance, name)
