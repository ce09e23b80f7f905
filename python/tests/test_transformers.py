"""transformers' hybrids compute the same on our kernels."""

import pytest
import torch
from reference import assert_close
from transformers import AutoModelForCausalLM

import chunkwise
from chunkwise import _native

FAMILIES = ["bailing_hybrid", "olmo_hybrid", "qwen3_5", "qwen3_5_moe_text", "qwen3_next"]


@pytest.fixture
def calls(monkeypatch):
    """Grows with each call of the kernel."""
    calls, native = [], _native.forward
    monkeypatch.setattr(_native, "forward", lambda call: calls.append(call["q"].shape[0]) or native(call))
    yield calls
    chunkwise.accelerate_transformers(False)


def results(model):
    ids = torch.randint(1, 30, (2, 70), generator=torch.Generator().manual_seed(0))
    mask = torch.ones_like(ids)
    mask[1, :5] = 0
    model.zero_grad()
    output = model(input_ids=ids, attention_mask=mask, labels=ids, use_cache=False)
    output.loss.backward()
    with torch.no_grad():
        cache = model(input_ids=ids[:, :40], use_cache=True).past_key_values
        cached = [model(input_ids=part, cache=cache).logits for part in (ids[:, 40:41], ids[:, 41:])]
    gradients = {name: weight.grad for name, weight in model.named_parameters() if weight.grad is not None}
    return {"logits": output.logits, "decoded": cached[0], "continued": cached[1]} | gradients


@pytest.mark.parametrize("folder", ["kimi-linear", *(f"families/{family}" for family in FAMILIES)])
def test_logits_gradients_and_caches_are_the_same(fixtures, folder, calls):
    model = AutoModelForCausalLM.from_pretrained(fixtures / folder, dtype=torch.float32)
    chunkwise.accelerate_transformers()
    chunkwise.accelerate_transformers()
    got = results(model)
    assert set(calls) == {140, 80, 2, 58}

    calls.clear()
    chunkwise.accelerate_transformers(False)
    want = results(model)
    assert not calls and got.keys() == want.keys()
    for name in want:
        assert_close(got[name], want[name], 5e-4 if "." in name else 1e-4, name)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.bfloat16, 0.05), (torch.float16, 0.01)])
def test_half_precision(fixtures, dtype, tolerance, calls):
    model = AutoModelForCausalLM.from_pretrained(fixtures / "kimi-linear-dense", dtype=dtype)
    ids = torch.arange(20)[None]
    want = model(input_ids=ids).logits
    chunkwise.accelerate_transformers()
    got = model(input_ids=ids).logits
    assert calls and got.dtype == dtype
    assert_close(got, want, tolerance)
