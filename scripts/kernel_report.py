#!/usr/bin/env python3
"""Assembles every kernel for each supported architecture, and fails if one spills registers.

    kernel_report.py PTX_DIRECTORY [--log FILE]... [--cache DIRECTORY]

Kernels for heads of 256 may spill. With --log, which takes a PTX_SIMULATOR_LOG, it also prints a Markdown
table of the kernels launched there. Needs ptxas and c++filt on PATH.
"""

import argparse
import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

ARCHITECTURES = ("sm_80", "sm_90", "sm_120")
# The instances for keys of 256.
WIDEST = re.compile(r"(state|attention)_\w+<\w+, 16,")
ASSEMBLED = re.compile(
    r"Compiling entry function '(\w+)'.*?(\d+) bytes spill stores.*?Used (\d+) registers([^\n]*)", re.DOTALL
)


@dataclass(frozen=True)
class Kernel:
    symbol: str
    architecture: str
    spilled_bytes: int
    registers: int
    static_shared_bytes: int


def ptxas_report(ptx: Path, architecture: str, cache: Path | None) -> str:
    digest = hashlib.sha256(f"{shutil.which('ptxas')} {architecture}".encode() + ptx.read_bytes()).hexdigest()
    known = cache / f"{digest}.report" if cache else None
    if known and known.exists():
        return known.read_text()
    command = ["ptxas", "-v", f"-arch={architecture}", "-o", os.devnull, str(ptx)]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    if run.returncode:
        sys.exit(f"{ptx.name} did not assemble for {architecture}:\n{run.stderr}")
    if known:
        known.write_text(run.stderr)
    return run.stderr


def assemble(ptx: Path, architecture: str, cache: Path | None) -> list[Kernel]:
    found = ASSEMBLED.findall(ptxas_report(ptx, architecture, cache))
    if len(found) != ptx.read_text().count(".entry "):
        sys.exit(f"ptxas did not report on every kernel of {ptx.name} for {architecture}")
    return [
        Kernel(symbol, architecture, int(spilled), int(registers), sum(map(int, re.findall(r"(\d+) bytes smem", rest))))
        for symbol, spilled, registers, rest in found
    ]


def demangle(symbols: list[str]) -> dict[str, str]:
    run = subprocess.run(["c++filt"], input="\n".join(symbols), capture_output=True, text=True, check=True)
    names = (line.removeprefix("void ").split("(")[0] for line in run.stdout.splitlines())
    return dict(zip(symbols, names, strict=True))


def resident_warps(registers: int, threads: int, shared_bytes: int) -> int:
    """On one multiprocessor of an A100: 64 warps, 32 blocks, 64 Ki registers and 164 KiB."""
    warps = threads // 32
    by_registers = 4 * (16384 // (32 * -(-registers // 8) * 8)) // warps
    by_shared = 164 * 1024 // (shared_bytes + 1024)
    return warps * min(64 // warps, 32, by_registers, by_shared)


def print_table(kernels: list[Kernel], names: dict[str, str], logs: list[Path]) -> None:
    """A row for each kernel, from its largest launch."""
    events = [json.loads(line) for log in logs for line in log.read_text().splitlines()]
    launches = sorted((event for event in events if event["event"] == "launch"), key=lambda e: e["global_bytes"])
    largest = {launch["kernel"]: launch for launch in launches}
    print("| kernel | registers | threads | shared KiB | warps | mma | global KiB | conflicts | sectors |")
    print("|---" * 9 + "|")
    for symbol in sorted(largest.keys() & names.keys(), key=names.__getitem__):
        launch, builds = largest[symbol], [kernel for kernel in kernels if kernel.symbol == symbol]
        threads, shared = launch["block"][0], max(launch["shared_bytes"], builds[0].static_shared_bytes)
        unavoidable = max(launch["shared_transactions"] - launch["bank_conflicts"], 1)
        cells = [
            f"`{names[symbol]}`",
            " / ".join(str(build.registers) for build in builds),
            str(threads),
            f"{shared / 1024:.1f}",
            str(resident_warps(builds[0].registers, threads, shared)),
            f"{launch['mma']:,}",
            f"{launch['global_bytes'] / 1024:,.0f}",
            f"{launch['bank_conflicts'] / unavoidable:.1%}",
            f"{launch['global_sectors'] / launch['global_sectors_ideal']:.2f}",
        ]
        print("| " + " | ".join(cells) + " |")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("directory", type=Path)
    parser.add_argument("--log", type=Path, action="append", default=[])
    parser.add_argument("--cache", type=Path, help="where to keep what ptxas said of each file")
    arguments = parser.parse_args()
    files = sorted(arguments.directory.glob("*.ptx"))
    if not files:
        sys.exit(f"there is no PTX in {arguments.directory}")
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        jobs = [
            pool.submit(assemble, ptx, architecture, arguments.cache) for ptx in files for architecture in ARCHITECTURES
        ]
        kernels = [kernel for job in jobs for kernel in job.result()]
    names = demangle(sorted({kernel.symbol for kernel in kernels}))
    if arguments.log:
        print_table(kernels, names, arguments.log)
    spilling = [kernel for kernel in kernels if kernel.spilled_bytes and not WIDEST.match(names[kernel.symbol])]
    for kernel in spilling:
        print(f"{names[kernel.symbol]} spills {kernel.spilled_bytes} bytes on {kernel.architecture}", file=sys.stderr)
    print(f"{len(names)} kernels assembled for {', '.join(ARCHITECTURES)}; {len(spilling)} spills", file=sys.stderr)
    return int(bool(spilling))


if __name__ == "__main__":
    sys.exit(main())
