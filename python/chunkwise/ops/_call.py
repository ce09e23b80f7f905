"""What the ops share: checking their arguments, and flash-linear-attention's options around the kernel."""

import warnings

import torch
from torch import Tensor
from torch.nn import functional

from chunkwise.ops._kernel import DTYPES, MAX_HEAD_DIM, recurrence, state_shape

Result = tuple[Tensor, Tensor | None]
# The state of normalised linear attention also has the sum of the keys, `[N, 1, HV, K]`.
NormalisedState = tuple[Tensor | None, Tensor | None]


class Call:
    """One call of an op. It starts as linear attention, and its methods add the gates."""

    def __init__(
        self, op: str, q: Tensor, k: Tensor, v: Tensor, cu_seqlens: Tensor | None, cu_seqlens_cpu: Tensor | None = None
    ) -> None:
        self.op = op
        for name, x in (("q", q), ("k", k), ("v", v)):
            if self.required(name, x).dim() != 4 or x.shape[0] == 0 or x.shape[2] == 0 or x.shape[3] == 0:
                raise ValueError(f"{op}: {name} is {list(x.shape)}, but must be [B, T, H, D], with only T ever 0")
            if x.shape[3] > MAX_HEAD_DIM:
                raise ValueError(f"{op}: {name} has heads of {x.shape[3]}, above the limit of {MAX_HEAD_DIM}")
        self.q = q
        self.k = self._shaped("k", k, *q.shape)
        self.v = self._shaped("v", v, *q.shape[:2], *v.shape[2:])
        if v.shape[2] % q.shape[2]:
            raise ValueError(f"{op}: the {v.shape[2]} heads of v are no multiple of the {q.shape[2]} heads of k")
        self.g: Tensor | None = None
        self.beta: Tensor | None = None
        self.cu_seqlens = cu_seqlens
        self._check_offsets(cu_seqlens_cpu)

    def refuse(self, **arguments: object) -> None:
        """For the arguments that we lack, which must be at their defaults."""
        for name, value in arguments.items():
            if value is not None and value is not False:
                raise NotImplementedError(f"{self.op}: chunkwise does not implement `{name}`")

    def required(self, name: str, x: Tensor) -> Tensor:
        """`x`, if it is a tensor that the kernels take."""
        if self._on_cpu(name, x).dtype not in DTYPES:
            raise TypeError(f"{self.op}: {name} is {x.dtype}, but must be float32 or bfloat16")
        return x

    def check_chunk_size(self, chunk_size: int | None) -> None:
        """It changes only the rounding, so flash-linear-attention's default may stand for ours."""
        if chunk_size not in (None, 32, 64):
            raise NotImplementedError(f"{self.op}: `chunk_size` is {chunk_size}, but chunkwise's chunks are of 32")

    def decay(self, name: str, g: Tensor | None, per_channel: bool) -> None:
        """Adds a log decay. One for each head may be followed by one for each channel."""
        if g is not None:
            g = self._shaped(name, g, *self.v.shape[:3], *(self.k.shape[3:] if per_channel else ()))
            self.g = g if self.g is None else g.float() + (self.g.unsqueeze(-1) if per_channel else self.g)

    def constant_decay(self, g_gamma: Tensor | None) -> None:
        if g_gamma is not None:
            g_gamma = self._shaped("g_gamma", g_gamma, self.v.shape[2])
            self.decay("g_gamma", g_gamma.float().expand(self.v.shape[:3]), per_channel=False)

    def activate_decay(
        self, in_kernel: bool, a_log: Tensor | None, dt_bias: Tensor | None, lower_bound: float | None = None
    ) -> None:
        """With `use_gate_in_kernel`, the decay so far is the input of Mamba-2's gate, or of a bounded one."""
        if not in_kernel:
            for name, value in (("A_log", a_log), ("dt_bias", dt_bias), ("lower_bound", lower_bound)):
                if value is not None:
                    raise ValueError(f"{self.op}: `{name}` has no effect without use_gate_in_kernel=True")
            return
        if self.g is None or (a_log is None and self.g.dim() == 3):
            raise ValueError(f"{self.op}: use_gate_in_kernel=True needs `g` and `A_log`")
        g = self.g.float()
        if dt_bias is not None:
            g = g + self._flat("dt_bias", dt_bias, g.shape[2:].numel()).reshape(g.shape[2:])
        rate = g.new_ones(1) if a_log is None else self._flat("A_log", a_log, g.shape[2]).exp()
        rate = rate.unsqueeze(-1) if g.dim() == 4 else rate
        self.g = -rate * functional.softplus(g) if lower_bound is None else lower_bound * (rate * g).sigmoid()

    def delta_rule(self, beta: Tensor | None, is_logit: bool = False, allow_neg_eigval: bool = False) -> None:
        if allow_neg_eigval and not is_logit:
            raise ValueError(f"{self.op}: allow_neg_eigval=True needs use_beta_sigmoid_in_kernel=True")
        shape = self.v.shape[:3]
        beta = self.v.new_ones(shape) if beta is None else self._shaped("beta", beta, *shape)
        self.beta = beta.float().sigmoid() * (2 if allow_neg_eigval else 1) if is_logit else beta

    def is_v_first(self, state_v_first: bool, transpose_state_layout: bool | None) -> bool:
        if transpose_state_layout is None:
            return state_v_first
        if state_v_first:
            raise ValueError(f"{self.op}: `transpose_state_layout` is the old name of `state_v_first`; give only one")
        warnings.warn("`transpose_state_layout` is now `state_v_first`", DeprecationWarning, stacklevel=3)
        return transpose_state_layout

    def run(
        self,
        scale: float | None,
        initial_state: Tensor | None,
        output_final_state: bool,
        *,
        l2_normalize_qk: bool = False,
        v_first: bool = False,
        reverse: bool = False,
    ) -> Result:
        if initial_state is not None:
            count, heads, keys, values = state_shape(self.k, self.v, self.cu_seqlens)
            self._shaped("initial_state", initial_state, count, heads, *((values, keys) if v_first else (keys, values)))
            initial_state = initial_state.mT if v_first else initial_state
        o, state = self._scan(self.v, initial_state, scale, l2_normalize_qk, reverse)
        if not output_final_state:
            return o, None
        return o, state.mT.contiguous() if v_first else state

    def run_linear(
        self,
        scale: float | None,
        initial_state: Tensor | NormalisedState | None,
        output_final_state: bool,
        normalize: bool,
        reverse: bool = False,
    ) -> tuple[Tensor, Tensor | NormalisedState | None]:
        """The normaliser is linear attention on values that are all one, whose state is the sum of the keys."""
        if isinstance(initial_state, tuple) and not normalize:
            raise ValueError(f"{self.op}: a pair as `initial_state` needs normalize=True")
        state, key_sum = initial_state if isinstance(initial_state, tuple) else (initial_state, None)
        if not normalize:
            return self.run(scale, state, output_final_state, reverse=reverse)
        if key_sum is not None:
            count, heads, keys, _ = state_shape(self.k, self.v, self.cu_seqlens)
            key_sum = self._shaped("initial_state[1]", key_sum, count, 1, heads, keys).permute(0, 2, 3, 1)
        dtype, self.v = self.v.dtype, self.v.float()
        o, state = self.run(scale, state, output_final_state, reverse=reverse)
        normaliser, key_sum = self._scan(torch.ones_like(self.v[..., :1]), key_sum, scale, False, reverse)
        return (o / (normaliser + 1e-10)).to(dtype), (state, key_sum.permute(0, 3, 1, 2))

    def _scan(
        self, v: Tensor, state: Tensor | None, scale: float | None, l2_normalize_qk: bool, reverse: bool
    ) -> tuple[Tensor, Tensor]:
        tokens, offsets = [self.q, self.k, v, self.g, self.beta], self.cu_seqlens
        if reverse:
            # Turning packed sequences round also reverses their order. The batch goes with them, to be like that.
            tokens = [None if x is None else x.flip(0, 1) for x in tokens]
            offsets = None if offsets is None else v.shape[1] - offsets.flip(0)
            state = None if state is None else state.flip(0)
        o, final = recurrence(*tokens, state, offsets, None if scale is None else float(scale), bool(l2_normalize_qk))
        return (o.flip(0, 1), final.flip(0)) if reverse else (o, final)

    def _check_offsets(self, copy: Tensor | None) -> None:
        """The kernel checks their values, which torch.compile cannot see."""
        offsets = self.cu_seqlens
        if offsets is not None:
            if self._on_cpu("cu_seqlens", offsets).dtype not in (torch.int32, torch.int64):
                raise TypeError(f"{self.op}: cu_seqlens is {offsets.dtype}, but must be int32 or int64")
            if offsets.dim() != 1 or offsets.shape[0] < 2:
                raise ValueError(f"{self.op}: cu_seqlens is {list(offsets.shape)}, but must be [N + 1]")
            if self.q.shape[0] != 1:
                raise ValueError(f"{self.op}: cu_seqlens needs a batch of one, and q is {list(self.q.shape)}")
        if copy is not None:
            complaint = f"{self.op}: cu_seqlens_cpu must be a copy of cu_seqlens"
            if offsets is None or self._on_cpu("cu_seqlens_cpu", copy).shape != offsets.shape:
                raise ValueError(complaint)
            torch._assert_async((copy == offsets).all(), complaint)

    def _on_cpu(self, name: str, x: object) -> Tensor:
        if not isinstance(x, Tensor):
            raise TypeError(f"{self.op}: {name} must be a tensor, and is {type(x).__name__}")
        if x.device.type != "cpu":
            raise NotImplementedError(f"{self.op}: {name} is on {x.device}, and chunkwise.ops runs on the CPU only")
        return x

    def _shaped(self, name: str, x: Tensor, *shape: int) -> Tensor:
        if self.required(name, x).shape != shape:
            raise ValueError(f"{self.op}: {name} is {list(x.shape)}, but must be {list(shape)}")
        return x

    def _flat(self, name: str, x: Tensor, count: int) -> Tensor:
        return self._shaped(name, self.required(name, x).flatten(), count).float()
