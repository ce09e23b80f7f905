"""Our kernels in place of transformers' PyTorch fallbacks.

Each modelling file calls its two rules through global names, so replacing those reaches every model of the family.
"""

import functools
import importlib
from collections.abc import Callable
from typing import Any

import transformers
from torch import Tensor

from chunkwise import ops
from chunkwise.ops._kernel import DTYPES, MAX_HEAD_DIM

Rule = Callable[..., Any]

KDA: dict[str, Rule] = dict.fromkeys(["chunk_kimi_delta_attention", "recurrent_kimi_delta_attention"], ops.chunk_kda)
GATED_DELTA: dict[str, Rule] = dict.fromkeys(
    ["torch_chunk_gated_delta_rule", "torch_recurrent_gated_delta_rule"], ops.chunk_gated_delta_rule
)
FAMILIES = {
    "kimi_linear": KDA,
    "bailing_hybrid": KDA,
    "qwen3_5": GATED_DELTA,
    "qwen3_5_moe": GATED_DELTA,
    "qwen3_next": GATED_DELTA,
    "olmo_hybrid": GATED_DELTA,
}
# The arguments that transformers' own rules heed. Its layers also pass on whatever the model was called with.
OPTIONS = ("initial_state", "output_final_state", "use_qk_l2norm_in_kernel", "cu_seqlens")


def switch(enabled: bool) -> None:
    """Changes all families, or none."""
    found = []
    for family, rules in FAMILIES.items():
        try:
            module = importlib.import_module(f"transformers.models.{family}.modeling_{family}")
            found += [(module, name, getattr(module, name), ours) for name, ours in rules.items()]
        except (ModuleNotFoundError, AttributeError) as error:
            raise ImportError(
                f"cannot accelerate {family} in transformers {transformers.__version__}, as in 5.27: {error}"
            ) from error
    for module, name, present, ours in found:
        stock = getattr(present, "chunkwise_replaces", present)
        setattr(module, name, _replacement(stock, ours) if enabled else stock)


def _replacement(stock: Rule, ours: Rule) -> Rule:
    @functools.wraps(stock)
    def rule(query: Tensor, key: Tensor, value: Tensor, g: Tensor, beta: Tensor, **given: object) -> object:
        if query.device.type != "cpu" or max(key.shape[-1], value.shape[-1]) > MAX_HEAD_DIM:
            return stock(query, key, value, g, beta, **given)
        options = {name: _supported(given[name]) for name in OPTIONS if name in given}
        o, state = ours(*map(_supported, (query, key, value, g, beta)), **options)
        return o.to(query.dtype), state

    rule.chunkwise_replaces = stock  # type: ignore[attr-defined]
    return rule


def _supported(x: object) -> object:
    """transformers' rules compute in f32 whatever they are given."""
    return x.float() if isinstance(x, Tensor) and x.is_floating_point() and x.dtype not in DTYPES else x
