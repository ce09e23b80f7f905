#!/usr/bin/env python3
"""Times chunkwise beside flash-linear-attention on one GPU, and prints a Markdown table.

    fla.py BINARY

Both run forward and backward in bf16 with f32 gates, on the same shapes and the same kind of inputs, and
are timed with CUDA events after a warm-up. scripts/gpu-check sets this up and runs it.
"""

import json
import statistics
import subprocess
import sys
from collections.abc import Callable

import fla.ops
import torch
from torch.nn import functional

LENGTHS = (1024, 4096, 16384)
HEADS, HEAD_DIM = 16, 128
# For each rule: the peer's function, and the axes of its gates after [batch, tokens].
RULES: dict[str, tuple[str, dict[str, tuple[int, ...]]]] = {
    "linear": ("chunk_linear_attn", {}),
    "scalar_gla": ("chunk_simple_gla", {"g": (HEADS,)}),
    "gla": ("chunk_gla", {"g": (HEADS, HEAD_DIM)}),
    "delta": ("chunk_delta_rule", {"beta": (HEADS,)}),
    "gated_delta": ("chunk_gated_delta_rule", {"g": (HEADS,), "beta": (HEADS,)}),
    "kda": ("chunk_kda", {"g": (HEADS, HEAD_DIM), "beta": (HEADS,)}),
}


def median_ms(work: Callable[[], object]) -> float:
    times = []
    for _ in range(25):
        start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
        start.record()
        work()
        end.record()
        end.synchronize()
        times.append(start.elapsed_time(end))
    return float(statistics.median(times[5:]))


def peer_ms(rule: str, length: int) -> float:
    name, gates = RULES[rule]

    def draw(*axes: int) -> torch.Tensor:
        return torch.randn(1, length, *axes, device="cuda")

    q, k, v, d_o = (functional.normalize(draw(HEADS, HEAD_DIM), dim=-1).bfloat16() for _ in range(4))
    inputs = {"q": q, "k": k, "v": v}
    for gate, axes in gates.items():
        inputs[gate] = functional.logsigmoid(draw(*axes) + 3) if gate == "g" else draw(*axes).sigmoid().bfloat16()
    leaves = [tensor.requires_grad_() for tensor in inputs.values()]
    options = {"normalize": False} if rule == "linear" else {}
    return median_ms(lambda: torch.autograd.grad(getattr(fla.ops, name)(**inputs, **options)[0], leaves, d_o))


def main() -> None:
    shape = f"--rule {','.join(RULES)} --seq-len {','.join(map(str, LENGTHS))} --heads {HEADS} --head-dim {HEAD_DIM}"
    command = [sys.argv[1], "kernel", "bench", "--device", "cuda", "--dtype", "bf16", "--json", *shape.split()]
    results = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)["results"]
    print(f"{torch.cuda.get_device_name()}: forward and backward, one sequence, {HEADS} heads of {HEAD_DIM}\n")
    print("| rule | tokens | chunkwise, ms | flash-linear-attention, ms | their time over ours |")
    print("|---" * 5 + "|")
    for result in results:
        ours, theirs = result["forward_backward_ms"], peer_ms(result["rule"], result["seq_len"])
        print(f"| {result['rule']} | {result['seq_len']} | {ours:.3f} | {theirs:.3f} | {theirs / ours:.2f} |")


if __name__ == "__main__":
    main()
