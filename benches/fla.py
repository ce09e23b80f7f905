#!/usr/bin/env python3
"""Holds chunkwise against flash-linear-attention on one GPU, and prints a Markdown table.

For each rule and shape, both sides first run on the very same tensors, and their outputs, final states and
gradients must agree. Only then are they timed, in the same way: forward and backward in bf16 with f32 decays, on
inputs of one distribution, after a warm-up, with CUDA events between runs that are queued without a wait.
scripts/gpu-check sets this up and runs it.
"""

import argparse
import importlib
import json
import statistics
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors.torch import load_file, save_file
from torch.nn import functional

# This file has the peer's own name, and must not be what `import fla` finds.
sys.path = [entry for entry in sys.path if Path(entry).resolve() != Path(__file__).resolve().parent]

Tensors = dict[str, torch.Tensor]
# From the inputs, by name, to the output and the final state.
Op = Callable[..., tuple[torch.Tensor, torch.Tensor]]


class Shape(NamedTuple):
    batch: int
    seq_len: int
    heads: int
    head_dim: int


# Each has work for every multiprocessor. The last is the one that FlashKDA publishes its timings at.
SHAPES = (Shape(32, 1024, 16, 128), Shape(8, 4096, 16, 128), Shape(1, 8192, 96, 128))
SIMULATOR_SHAPES = (Shape(2, 70, 2, 64), Shape(1, 130, 1, 128))
# Of RMS(ours - theirs) / RMS(theirs). Both sides round to bf16, and ours is tested to 2% of f64.
TOLERANCE = 0.03


@dataclass(frozen=True)
class Rule:
    # In fla.ops, whose `chunk_` function has the same name.
    module: str
    # Its token-by-token reference, in that module's `naive`.
    naive: str
    # How many of a Shape's axes each gate has.
    gates: dict[str, int]


RULES = {
    "linear": Rule("linear_attn", "naive_recurrent_linear_attn", {}),
    "scalar_gla": Rule("simple_gla", "naive_recurrent_simple_gla", {"g": 3}),
    "gla": Rule("gla", "naive_recurrent_gla", {"g": 4}),
    "delta": Rule("delta_rule", "delta_rule_recurrence", {"beta": 3}),
    "gated_delta": Rule("gated_delta_rule", "naive_recurrent_gated_delta_rule", {"g": 3, "beta": 3}),
    "kda": Rule("kda", "naive_recurrent_kda", {"g": 4, "beta": 3}),
}


def chunked(rule: str) -> Op:
    """The peer's Triton kernels. Ours always give the final state, so they do too."""
    op = getattr(importlib.import_module("fla.ops"), f"chunk_{RULES[rule].module}")
    options = {"normalize": False} if rule == "linear" else {}
    return lambda **inputs: op(**inputs, **options, output_final_state=True)


def naive(rule: str) -> Op:
    """The peer's reference, which runs on a CPU."""
    op = getattr(importlib.import_module(f"fla.ops.{RULES[rule].module}.naive"), RULES[rule].naive)

    def call(**inputs: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        if rule == "gla":
            inputs["gk"] = inputs.pop("g")
        # This one alone has heads before tokens.
        token_axis = 2 if rule == "delta" else 1
        o, state = op(**{name: x.movedim(1, token_axis) for name, x in inputs.items()}, output_final_state=True)
        return o.movedim(token_axis, 1), state

    return call


def draw(rule: str, shape: Shape, device: str) -> Tensors:
    """The inputs and the output's gradient `do`, distributed as those of `chunkwise kernel bench`."""
    torch.manual_seed(0)
    case = {
        name: functional.normalize(torch.randn(shape, device=device), dim=-1).bfloat16()
        for name in ("q", "k", "v", "do")
    }
    for gate, axes in RULES[rule].gates.items():
        x = torch.randn(shape[:axes], device=device)
        case[gate] = functional.logsigmoid(x + 3) if gate == "g" else x.sigmoid().bfloat16()
    return case


def forward_backward(op: Op, case: Tensors) -> Tensors:
    """The results, under the names that `chunkwise kernel run` gives them."""
    inputs = {name: x.detach().requires_grad_() for name, x in case.items() if name != "do"}
    o, state = op(**inputs)
    gradients = torch.autograd.grad(o, list(inputs.values()), case["do"])
    return {"o": o, "ht": state} | {f"d{name}": gradient for name, gradient in zip(inputs, gradients, strict=True)}


def chunkwise(binary: str, *arguments: object) -> Any:  # noqa: ANN401
    torch.cuda.empty_cache()
    command = [binary, "kernel", *map(str, arguments), "--device", "cuda", "--dtype", "bf16", "--json"]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def largest_error(binary: str, rule: str, op: Op, case: Tensors) -> tuple[float, str]:
    """Between the two sides' results, with the name of the tensor that has it."""
    theirs = {name: x.detach().cpu() for name, x in forward_backward(op, case).items()}
    with tempfile.TemporaryDirectory() as scratch:
        save_file(case, f"{scratch}/case", {"rule": rule})
        chunkwise(binary, "run", f"{scratch}/case", "--out", f"{scratch}/results")
        ours = load_file(f"{scratch}/results")
        errors = {name: (ours[name] - x).square().mean() / x.float().square().mean() for name, x in theirs.items()}
    return max((float(error.sqrt().nan_to_num(torch.inf)), name) for name, error in errors.items())


def median_ms(work: Callable[[], object]) -> float:
    """As `chunkwise kernel bench` times: the first run compiles, and the second says how many fit in a second."""

    def time(runs: int) -> list[float]:
        marks = [torch.cuda.Event(enable_timing=True) for _ in range(runs + 1)]
        marks[0].record()
        for mark in marks[1:]:
            work()
            mark.record()
        marks[-1].synchronize()
        return [start.elapsed_time(end) for start, end in pairwise(marks)]

    return statistics.median_high(time(min(max(int(1000 / time(2)[1]), 5), 101)))


def compare(binary: str, rule: str, shape: Shape, simulator: bool) -> tuple[bool, list[str]]:
    """Whether the two sides agree, and the row's cells."""
    op, case = (naive(rule), draw(rule, shape, "cpu")) if simulator else (chunked(rule), draw(rule, shape, "cuda"))
    error, tensor = largest_error(binary, rule, op, case)
    cells = [f"{error:.2%} in {tensor}"]
    if error > TOLERANCE:
        return False, [f"DISAGREE: {cells[0]}"]
    if not simulator:
        theirs = median_ms(lambda: forward_backward(op, case))
        case.clear()
        sizes = (f"--{name.replace('_', '-')}={size}" for name, size in shape._asdict().items())
        ours = chunkwise(binary, "bench", "--rule", rule, *sizes)["forward_backward_ms"]
        cells += [f"{ours:.3f}", f"{theirs:.3f}", f"{theirs / ours:.2f}"]
    return True, cells


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("binary", help="a CUDA build of chunkwise")
    parser.add_argument("--simulator", action="store_true", help="only compare: small shapes, the peer's CPU reference")
    arguments = parser.parse_args()
    columns = ["rule", "batch x tokens x heads x size", "largest difference"]
    if arguments.simulator:
        title = "The simulator against flash-linear-attention's references on the CPU. Nothing is timed."
    else:
        title = f"{torch.cuda.get_device_name()}, forward and backward"
        columns += ["chunkwise, ms", "flash-linear-attention, ms", "their time over ours"]
    # Printed at the end, so that no compiler's warning lands inside it.
    table, passed = [columns, ["---"] * len(columns)], True
    for rule in RULES:
        for shape in SIMULATOR_SHAPES if arguments.simulator else SHAPES:
            label = [rule, " x ".join(map(str, shape))]
            print(*label, file=sys.stderr)
            try:
                agree, cells = compare(arguments.binary, rule, shape, arguments.simulator)
            except Exception as error:  # noqa: BLE001
                # A shape may not fit this GPU, on either side, and Triton has errors of its own. The rest still count.
                traceback.print_exc()
                agree, cells = False, [f"FAILED: {type(error).__name__}"]
            table.append(label + cells)
            passed &= agree
    print(f"\n{title}\n", *("| " + " | ".join(row) + " |" for row in table), sep="\n")
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
