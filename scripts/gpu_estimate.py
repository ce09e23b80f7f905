#!/usr/bin/env python3
"""The roofline bound of one training step on one GPU, kernel by kernel. It is a lower bound, not a timing.

The CUDA build makes the step on the simulator, which records the launches and does not run them. Each call is
charged max(FLOPs / peak, bytes / bandwidth, 4 us), with the figures of the GPU's data sheet.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from kernel_report import demangle

Event = dict[str, Any]

LAUNCH_SECONDS = 4e-6
# How the names start of the kernels that are matmuls at heart.
MATMULS = ("gemm<", "grouped_matmul", "attention_", "chunk_", "state_", "omega_")


@dataclass(frozen=True)
class Gpu:
    name: str
    capability: int
    # Dense FLOP/s by operand type. Plain f32 has no tensor cores.
    peak: dict[str, float]
    bandwidth: float
    memory_bytes: int


GPUS = {
    "a100": Gpu("A100 80 GB SXM", 80, {"bf16": 312e12, "tf32": 156e12, "f32": 19.5e12}, 2.04e12, 80 << 30),
    "h100": Gpu("H100 SXM", 90, {"bf16": 989e12, "tf32": 495e12, "f32": 67e12}, 3.35e12, 80 << 30),
}


@dataclass
class Row:
    kernel: str
    calls: int = 0
    flops: int = 0
    bytes: int = 0
    bound_seconds: float = 0.0


def rehearse(arguments: argparse.Namespace, gpu: Gpu) -> list[Event]:
    """The simulator's log of one step on made-up tokens. If that fails, this exits as the binary did."""
    command = [arguments.binary, "train", arguments.config, *(f"--set={setting}" for setting in arguments.set)]
    command += ["--rehearse", "--device", "cuda", "--dtype", arguments.dtype]
    with tempfile.NamedTemporaryFile("r") as log:
        settings: dict[str, object] = {"LOG": log.name, "CAPABILITY": gpu.capability}
        if not arguments.execute:
            settings |= {"EXECUTE": 0, "MEMORY_BYTES": 1 << 50}
        environment = {name: value for name, value in os.environ.items() if not name.startswith("PTX_SIMULATOR_")}
        environment |= {f"PTX_SIMULATOR_{name}": str(value) for name, value in settings.items()}
        if status := subprocess.run(command, env=environment, stdout=subprocess.DEVNULL, check=False).returncode:
            sys.exit(2 if status == 2 else 1)
        return [json.loads(line) for line in log]


def work(event: Event, names: dict[str, str]) -> tuple[str, int, int] | None:
    """The row that an event belongs to, its FLOPs, and the bytes of device memory that it moves."""
    match event["event"]:
        case "launch":
            return names[event["kernel"]], event["flops"], event["global_bytes"]
        case "gemm":
            return f"gemm<{event['type']}>", event["flops"], event["global_bytes"]
        case "copy":
            return f"copy<{event['direction']}>", 0, event["bytes"] * (2 if event["direction"] == "on_device" else 1)
        case "memset":
            return "memset", 0, event["bytes"]
    return None


def tally(step: list[Event], gpu: Gpu) -> list[Row]:
    """The largest bound first."""
    names = demangle(sorted({event["kernel"] for event in step if event["event"] == "launch"}))
    rows: dict[str, Row] = {}
    for event in step:
        if found := work(event, names):
            name, flops, moved = found
            row = rows.setdefault(name, Row(name))
            row.calls += 1
            row.flops += flops
            row.bytes += moved
            row.bound_seconds += max(flops / gpu.peak[event.get("type", "f32")], moved / gpu.bandwidth, LAUNCH_SECONDS)
    return sorted(rows.values(), key=lambda row: (-row.bound_seconds, row.kernel))


def total(name: str, rows: Iterable[Row]) -> Row:
    columns = zip(*((row.calls, row.flops, row.bytes, row.bound_seconds) for row in rows), strict=True)
    return Row(name, *map(sum, columns))


def print_table(rows: list[Row], whole: Row) -> None:
    width = max(len(row.kernel) for row in rows)
    print(f"{'kernel':{width}} {'calls':>9} {'GFLOP':>13} {'MB':>13} {'bound, ms':>11} {'share':>7}")
    for row in rows:
        counts = f"{row.calls:9,} {row.flops / 1e9:13,.1f} {row.bytes / 1e6:13,.1f}"
        share = row.bound_seconds / whole.bound_seconds
        print(f"{row.kernel:{width}} {counts} {row.bound_seconds * 1e3:11,.3f} {share:7.1%}")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("gpu-estimate", description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    # A CUDA build of chunkwise that runs on the simulator. scripts/gpu-estimate supplies it.
    parser.add_argument("binary", help=argparse.SUPPRESS)
    parser.add_argument("config", metavar="CONFIG")
    parser.add_argument("--set", metavar="KEY=VALUE", nargs="+", action="extend", default=[], help="as for train")
    parser.add_argument("--gpu", choices=GPUS, default="a100", help="default: %(default)s")
    parser.add_argument("--dtype", choices=["bf16", "f32"], default="bf16", help="default: %(default)s")
    parser.add_argument("--execute", action="store_true", help="run the kernels and measure them; for small models")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    gpu = GPUS[arguments.gpu]
    events = rehearse(arguments, gpu)
    marks = [index for index, event in enumerate(events) if event["event"] == "record"]
    if len(marks) < 2 or marks[-2] + 1 == marks[-1]:
        sys.exit(f"error: {arguments.binary} logged no step; it must be a CUDA build that runs on the simulator")
    rows, peak = tally(events[marks[-2] : marks[-1]], gpu), events[marks[-1]]["peak_bytes"]
    whole, matmuls = total("all", rows), total("matmuls", (row for row in rows if row.kernel.startswith(MATMULS)))
    memory = f"{peak / 2**30:,.2f} GiB"
    if peak > gpu.memory_bytes:
        print(f"warning: the step needs {memory}, and an {gpu.name} has {gpu.memory_bytes >> 30} GiB", file=sys.stderr)
    if arguments.json:
        report = {
            "gpu": arguments.gpu,
            "bound_seconds": whole.bound_seconds,
            "matmul_seconds": matmuls.bound_seconds,
            "peak_device_bytes": peak,
            "kernels": [asdict(row) for row in rows],
        }
        print(json.dumps(report))
    else:
        print(f"The roofline bound of one step on an {gpu.name}, in {arguments.dtype}. Nothing was timed.\n")
        print_table([*rows, matmuls, whole], whole)
        print(f"\nAt most {memory} of device memory is allocated at once.")


if __name__ == "__main__":
    main()
