"""The ops compute the rules, with each of flash-linear-attention's options."""

import functools
import os
import random
from pathlib import Path

import pytest
import torch
from reference import RULES, assert_close, assert_same_function, inputs, recurrence, results
from safetensors import safe_open
from safetensors.torch import load_file
from torch.nn import functional

from chunkwise import ops

OPS = [f"{form}_{rule}" for form in ("chunk", "fused_recurrent") for rule in RULES]


def rule_of(name):
    return name.removeprefix("chunk_").removeprefix("fused_recurrent_")


def op(name, **options):
    """The op under the reference's names for its arguments."""

    def call(**x):
        if name == "fused_recurrent_gla":
            x["gk"] = x.pop("g")
        plain = {"normalize": False} if name.endswith("linear_attn") else {}
        return getattr(ops, name)(**x, output_final_state=True, **plain | options)

    return call


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", OPS)
def test_awkward_shapes_equal_the_reference(name, seed):
    draw = random.Random(f"{name} {seed}")
    sizes = {"length": draw.choice([1, 31, 33, 70]), "keys": draw.randint(2, 40), "values": draw.randint(1, 40)}
    counts = {"batch": draw.randint(1, 3), "heads": draw.randint(1, 2), "group": draw.randint(1, 2)}
    x, scale = inputs(rule_of(name), **sizes, **counts, seed=seed), draw.choice([None, 0.7])
    assert_same_function(op(name, scale=scale), functools.partial(recurrence, scale=scale), x)


@pytest.mark.parametrize("name", OPS)
def test_packed_sequences_do_not_mix(name):
    offsets = torch.tensor([0, 0, 33, 34, 70], dtype=torch.int32)
    x = inputs(rule_of(name), batch=1, length=70, sequences=4)
    assert_same_function(op(name, cu_seqlens=offsets), functools.partial(recurrence, cu_seqlens=offsets), x)


@pytest.mark.parametrize("name", OPS)
def test_bf16_is_rounded_only_once(name):
    x = inputs(rule_of(name), dtype=torch.bfloat16)
    assert [y.dtype for y in op(name)(**x)] == [torch.bfloat16, torch.float32]
    assert_same_function(op(name), recurrence, x, tolerance=2**-8)


def test_strides_and_offsets_change_no_bit():
    x = inputs("kda")
    want = results(op("chunk_kda"), x)
    transposed = {name: t.detach().transpose(0, 2).contiguous().transpose(0, 2) for name, t in x.items()}
    shifted = {name: torch.cat([t.new_zeros(1), t.detach().flatten()])[1:].view(t.shape) for name, t in x.items()}
    for layout in (transposed, shifted):
        got = results(op("chunk_kda"), {name: t.requires_grad_() for name, t in layout.items()})
        assert all(torch.equal(got[name], want[name]) for name in want)


@pytest.mark.parametrize("output", [0, 1])
def test_either_output_alone_has_gradients(output):
    x = inputs("gated_delta_rule")
    if output == 1:
        q = x.pop("q").detach()
        ours, definition = (
            functools.partial(op("chunk_gated_delta_rule"), q=q),
            functools.partial(recurrence, q=q.double()),
        )
    else:
        ours, definition = op("chunk_gated_delta_rule"), recurrence
    assert_same_function(lambda **x: ours(**x)[output], lambda **x: definition(**x)[output], x)


def test_no_tokens_leave_the_state_as_it_is():
    x = inputs("kda", length=0)
    o, state = ops.chunk_kda(**x, output_final_state=True, use_qk_l2norm_in_kernel=True, scale=1.0)
    assert o.shape == x["v"].shape and torch.equal(state, x["initial_state"])
    assert torch.autograd.grad(state.sum(), x["initial_state"])[0].eq(1).all()


def test_the_state_is_returned_only_on_request():
    assert ops.chunk_kda(**inputs("kda"))[1] is None


@pytest.mark.parametrize("form", ["chunk", "fused_recurrent"])
@pytest.mark.parametrize(("rule", "bound"), [("gated_delta_rule", None), ("kda", None), ("kda", -5.0)])
def test_activations_in_the_kernel(form, rule, bound):
    def definition(q, k, g, beta, A_log, dt_bias, initial_state, v):
        q, k = (t / (t.square().sum(-1, keepdim=True) + 1e-6).sqrt() for t in (q, k))
        g, rate = g + dt_bias.view(g.shape[2:]), A_log.exp().view(-1, *[1] * (g.dim() - 3))
        g = bound * torch.sigmoid(rate * g) if bound else -rate * functional.softplus(g)
        o, state = recurrence(q, k, v, g, 2 * beta.sigmoid(), initial_state.mT)
        return o, state.mT

    x = {name: torch.randn(t.shape) for name, t in inputs(rule, group=2).items()}
    x |= {"A_log": torch.randn(4) - 1, "dt_bias": torch.randn(x["g"][0, 0].numel()) - 1}
    x["initial_state"] = x["initial_state"].mT.contiguous()
    flags = ["use_qk_l2norm_in_kernel", "use_gate_in_kernel", "use_beta_sigmoid_in_kernel", "allow_neg_eigval"]
    options = dict.fromkeys([*flags, "state_v_first"], True) | ({"lower_bound": bound} if bound else {})
    assert_same_function(op(f"{form}_{rule}", **options), definition, {n: t.requires_grad_() for n, t in x.items()})


def test_decays_add_up():
    x = inputs("simple_gla") | {"g_gamma": (-torch.rand(2)).requires_grad_()}
    assert_same_function(op("chunk_simple_gla"), lambda g, g_gamma, **x: recurrence(g=g + g_gamma, **x), x)
    x = inputs("gated_delta_rule") | {"gk": inputs("kda")["g"]}
    del x["beta"]

    def definition(g, gk, **x):
        return recurrence(g=g[..., None] + gk, beta=torch.ones_like(g), **x)

    assert_same_function(op("fused_recurrent_gated_delta_rule"), definition, x)


@pytest.mark.parametrize("rule", ["linear_attn", "simple_gla", "gla"])
@pytest.mark.parametrize("offsets", [None, torch.tensor([0, 5, 5, 45])])
def test_reverse(rule, offsets):
    options = {"reverse": True, "cu_seqlens": offsets}
    x = inputs(rule, batch=3 if offsets is None else 1, sequences=3)
    assert_same_function(op(f"fused_recurrent_{rule}", **options), functools.partial(recurrence, **options), x)


def test_linear_attention_is_normalised_by_default():
    def ours(initial_state, z, **x):
        return ops.chunk_linear_attn(**x, initial_state=(initial_state, z), output_final_state=True)

    def definition(z, **x):
        o, state = recurrence(**x)
        sums = z + x["k"].cumsum(1)
        return o / ((x["q"] * sums).sum(-1, keepdim=True) * 12**-0.5 + 1e-10), state, sums[:, -1:]

    x = inputs("linear_attn") | {"z": torch.rand(2, 1, 2, 12)}
    x |= {name: x[name].detach().abs().requires_grad_() for name in "qkz"}
    assert_same_function(ours, definition, x)


def stored_cases():
    """KERNEL_CASES may name another folder of them."""
    folder = Path(os.environ.get("KERNEL_CASES", Path(__file__).resolve().parents[2] / "tests/fixtures/kernels"))
    names = {
        "linear": "linear_attn",
        "scalar_gla": "simple_gla",
        "delta": "delta_rule",
        "gated_delta": "gated_delta_rule",
    }
    for path in sorted(folder.glob("*.in.safetensors")):
        rule = safe_open(path, "pt").metadata()["rule"]
        if (rule := names.get(rule, rule)) in RULES:
            yield pytest.param(rule, path, id=path.name.split(".")[0])


@pytest.mark.parametrize("form", ["chunk", "fused_recurrent"])
@pytest.mark.parametrize(("rule", "path"), list(stored_cases()))
def test_flash_linear_attentions_own_answers(form, rule, path):
    given, want = load_file(path), load_file(str(path).replace(".in.", ".want."))
    x = {name: given[name].float().requires_grad_() for name in ("q", "k", "v", "g", "beta", "h0") if name in given}
    arguments = {"initial_state" if name == "h0" else name: t for name, t in x.items()}
    o, ht = op(f"{form}_{rule}", cu_seqlens=given.get("cu_seqlens"))(**arguments)
    sum((y * given[name]).sum() for y, name in ((o, "do"), (ht, "dht")) if name in given).backward()
    got = {"o": o, "ht": ht} | {f"d{name}": t.grad for name, t in x.items()}
    for name in want:
        assert_close(got[name], want[name], 5e-4 if name == "dg" else 1e-4, name)


Z = torch.zeros
OFFSETS = torch.tensor([0, 45])


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"q": Z(45, 2, 12)}, ValueError, r"q is \[45, 2, 12\]"),
        ({"k": Z(1, 45, 2, 11)}, ValueError, r"k is .* must be \[1, 45, 2, 12\]"),
        ({"v": Z(1, 45, 3, 7)}, ValueError, "no multiple"),
        ({"v": Z(1, 45, 2, 257)}, ValueError, "limit of 256"),
        ({"g": Z(1, 45, 2)}, ValueError, "g is"),
        ({"g": None}, TypeError, "g must be a tensor"),
        ({"beta": Z(1, 45, 2, 7)}, ValueError, "beta is"),
        ({"initial_state": Z(1, 2, 7, 12)}, ValueError, "initial_state is"),
        ({"q": Z(1, 45, 2, 12, dtype=torch.float16)}, TypeError, "q is torch.float16"),
        ({"g": Z(1, 45, 2, 12, device="meta")}, NotImplementedError, "g is on meta"),
        ({"cu_seqlens": torch.tensor([0, 44])}, ValueError, "cu_seqlens must rise"),
        ({"cu_seqlens": torch.tensor([-1, 45])}, ValueError, "cu_seqlens must rise"),
        ({"cu_seqlens": OFFSETS.float()}, TypeError, "int32 or int64"),
        ({"cu_seqlens": OFFSETS, "cu_seqlens_cpu": OFFSETS + 1}, RuntimeError, "must be a copy"),
        ({"scale": float("nan")}, ValueError, "not finite"),
        ({"A_log": Z(2)}, ValueError, "no effect without"),
        ({"allow_neg_eigval": True}, ValueError, "needs use_beta_sigmoid"),
        ({"safe_gate": True, "use_gate_in_kernel": True}, ValueError, "lower_bound"),
        ({"return_intermediate_states": True}, NotImplementedError, "return_intermediate_states"),
        ({"cp_context": object()}, NotImplementedError, "cp_context"),
        ({"chunk_size": 16}, NotImplementedError, "chunk_size"),
        ({"head_first": True}, TypeError, "head_first"),
    ],
)
def test_bad_arguments_are_named(change, error, words):
    with pytest.raises(error, match=words):
        ops.chunk_kda(**inputs("kda", batch=1) | change)


def test_states_that_cannot_fit_are_refused():
    x = Z(1, 1, 64, 256)
    with pytest.raises(ValueError, match="too large"):
        ops.chunk_simple_gla(x, x, x, cu_seqlens=torch.tensor([0] * 10**6 + [1]))
