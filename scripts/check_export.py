"""Trains small models and adapters, exports them, and holds transformers' and peft's reading of them against our own."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

sys.modules["fla"] = None  # type: ignore[assignment]  # transformers would prefer its GPU-only kernels.

import torch
from peft import PeftModel
from safetensors.torch import load_file, save_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from transformers import AutoModelForCausalLM, AutoTokenizer

LIMIT = 1e-4
CONFIG = """
model: {hidden_size: 64, pattern: [kda, kda, kda, mla]}
data: {files: corpus.txt, seq_len: 64}
train: {steps: 30, batch_size: 4, optimizer: {type: muon, lr: 1e-2}}
"""
CASES = {
    "dense": [],
    "experts": [
        "model.ffn={type: moe, experts: 8, top_k: 3, groups: 4, top_groups: 2, bias_rate: 0.01}",
        "data={type: tokens, path: shards, seq_len: 64}",
    ],
    "tied": ["model.tie_embeddings=true", "model.mixers.mla.q_rank=24"],
}
TEXT = "Café number 7 serves 49 guests.\n"
FIXTURES = Path(__file__).resolve().parent.parent / "tests/fixtures"
LORA = """
data: {type: mqar, vocab_size: 32, seq_len: 16}
train: {steps: 4, optimizer: {lr: 2e-2}, lora: {rank: 3, alpha: 5}}
"""


def check_adapters(run: Callable[..., None], folder: Path) -> bool:
    (folder / "lora.yaml").write_text(LORA)
    passed = True
    for base in [*sorted(FIXTURES.glob("families/*")), FIXTURES / "kimi-linear"]:
        name, given = base.name, base / "trace.in.safetensors"
        run("train", "lora.yaml", "--out", name, f"--set=train.init_from={base}")
        run("export", name, "--adapter", "--out", f"{name}-adapter")
        run("trace", name, "--input", str(given), "--out", "trace")
        model = PeftModel.from_pretrained(AutoModelForCausalLM.from_pretrained(base), folder / f"{name}-adapter")
        with torch.no_grad():
            logits = model(load_file(given)["input_ids"].long()).logits
        error = float((logits - load_file(folder / "trace")["logits"]).abs().max())
        print(f"{name} with an adapter: logits differ by at most {error:.1e}")
        passed &= error <= LIMIT
    return passed


def check_models(run: Callable[..., None], folder: Path) -> bool:
    corpus = "".join(f"Café number {n} serves {n * n} guests.\n" for n in range(500))
    (folder / "corpus.txt").write_text(corpus, encoding="utf-8")
    (folder / "config.yaml").write_text(CONFIG)
    run("prepare", "corpus.txt", "--vocab-size", "300", "--documents", "line", "--out", "shards")
    passed = True
    for name, changes in CASES.items():
        run("train", "config.yaml", "--out", name, *(f"--set={change}" for change in changes))
        run("export", name, "--out", f"{name}-hf")
        model, loading = AutoModelForCausalLM.from_pretrained(folder / f"{name}-hf", output_loading_info=True)
        tokenizer = AutoTokenizer.from_pretrained(folder / f"{name}-hf")
        ids = tokenizer(TEXT * 8, return_tensors="pt").input_ids
        save_file({"input_ids": ids}, folder / "ids")
        run("trace", name, "--input", "ids", "--out", "trace")
        with torch.no_grad():
            error = float((model(ids).logits - load_file(folder / "trace")["logits"]).abs().max())

        events = EventAccumulator(str(folder / name / "tensorboard")).Reload().Scalars("train_loss")
        log = [json.loads(line) for line in (folder / name / "metrics.jsonl").read_text().splitlines()]
        faults = {
            **loading,
            "logits": not error <= LIMIT,
            "tokenizer": tokenizer.decode(ids[0]) != TEXT * 8,
            "events": any(abs(e.value - s["train_loss"]) > 1e-6 for e, s in zip(events, log, strict=True)),
        }
        found = {kind: fault for kind, fault in faults.items() if fault}
        print(f"{name}: logits differ by at most {error:.1e}; {found or 'ok'}")
        passed &= not found
    return passed


def main(binary: Path, folder: Path) -> bool:
    def run(*arguments: str) -> None:
        subprocess.run([binary, *arguments], cwd=folder, check=True, capture_output=True)

    return check_models(run, folder) & check_adapters(run, folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(0 if main(Path(sys.argv[1]).resolve(), Path(scratch)) else 1)
