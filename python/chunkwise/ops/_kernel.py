"""The kernel behind all six rules as an op of PyTorch's, `torch.ops.chunkwise.recurrence`.

The rule follows from which of `g` and `beta` are given. The backward pass computes the chunks' states again, as
flash-linear-attention's does, so autograd keeps nothing but the inputs, in their own dtype.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from chunkwise import _native

DTYPES = (torch.float32, torch.bfloat16)
MAX_HEAD_DIM = 256
DIFFERENTIABLE = ("q", "k", "v", "g", "beta", "initial_state")


def _array(x: Tensor) -> NDArray[np.float32]:
    """A view of `x` if it is contiguous and f32, and else a copy that is."""
    return x.detach().to(torch.float32, memory_format=torch.contiguous_format).contiguous().numpy(force=True)


def _tensor(numbers: NDArray[np.float32], shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    # Shaped in NumPy, so that PyTorch does not take it for a view.
    return torch.from_numpy(numbers.reshape(shape)).to(dtype) if numbers.size else torch.empty(shape, dtype=dtype)


def _call(
    inputs: Sequence[Tensor | None], cu_seqlens: Tensor | None, scale: float | None, l2_normalize_qk: bool
) -> dict[str, object]:
    """The library has no batch axis: a batch is sequences of equal length, end to end."""
    call: dict[str, object] = dict.fromkeys(DIFFERENTIABLE)
    arrays = {name: _array(x) for name, x in zip(DIFFERENTIABLE, inputs, strict=True) if x is not None}
    for name, x in arrays.items():
        call[name] = x if name == "initial_state" else x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])
    batch, length = arrays["q"].shape[:2]
    return call | {
        "cu_seqlens": [i * length for i in range(batch + 1)] if cu_seqlens is None else cu_seqlens.tolist(),
        "scale": scale,
        "l2_normalize_qk": l2_normalize_qk,
        "threads": torch.get_num_threads(),
    }


def state_shape(k: Tensor, v: Tensor, cu_seqlens: Tensor | None) -> tuple[int, int, int, int]:
    return k.shape[0] if cu_seqlens is None else cu_seqlens.shape[0] - 1, v.shape[2], k.shape[3], v.shape[3]


@torch.library.custom_op("chunkwise::recurrence", mutates_args=(), device_types="cpu")
def recurrence(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    g: Tensor | None,
    beta: Tensor | None,
    initial_state: Tensor | None,
    cu_seqlens: Tensor | None,
    scale: float | None,
    l2_normalize_qk: bool,
) -> tuple[Tensor, Tensor]:
    """The output, like `v`, and the final states in f32."""
    o, state = _native.forward(_call((q, k, v, g, beta, initial_state), cu_seqlens, scale, l2_normalize_qk))
    return _tensor(o, v.shape, v.dtype), _tensor(state, state_shape(k, v, cu_seqlens), torch.float32)


@torch.library.custom_op("chunkwise::recurrence_backward", mutates_args=(), device_types="cpu")
def recurrence_backward(
    inputs: Sequence[Tensor | None],
    cu_seqlens: Tensor | None,
    scale: float | None,
    l2_normalize_qk: bool,
    d_o: Tensor,
    d_state: Tensor | None,
) -> list[Tensor]:
    """The gradient of each of the `inputs` that is not None."""
    call = _call(inputs, cu_seqlens, scale, l2_normalize_qk)
    gradients = _native.backward(call, _array(d_o), None if d_state is None else _array(d_state))
    given = [x for x in inputs if x is not None]
    return [_tensor(gradient, x.shape, x.dtype) for gradient, x in zip(gradients, given, strict=True)]


@recurrence.register_fake
def _fake_forward(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    g: Tensor | None,
    beta: Tensor | None,
    initial_state: Tensor | None,
    cu_seqlens: Tensor | None,
    *_: object,
) -> tuple[Tensor, Tensor]:
    return v.new_empty(v.shape), v.new_empty(state_shape(k, v, cu_seqlens), dtype=torch.float32)


@recurrence_backward.register_fake
def _fake_backward(inputs: Sequence[Tensor | None], *_: object) -> list[Tensor]:
    return [x.new_empty(x.shape) for x in inputs if x is not None]


def _setup_context(ctx: Any, inputs: tuple[Any, ...], output: object) -> None:  # noqa: ANN401
    *tensors, ctx.scale, ctx.l2_normalize_qk = inputs
    ctx.save_for_backward(*tensors)
    ctx.set_materialize_grads(False)


def _backward(ctx: Any, d_o: Tensor | None, d_state: Tensor | None) -> tuple[Tensor | None, ...]:  # noqa: ANN401
    *inputs, cu_seqlens = ctx.saved_tensors
    d_o = torch.zeros_like(inputs[2]) if d_o is None else d_o
    gradients = iter(recurrence_backward(inputs, cu_seqlens, ctx.scale, ctx.l2_normalize_qk, d_o, d_state))
    return *(None if x is None else next(gradients) for x in inputs), None, None, None


recurrence.register_autograd(_backward, setup_context=_setup_context)
