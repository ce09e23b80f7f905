"""Distils GPT-2's attention into LoLA, fine-tunes it with LoRA, and measures perplexity and passkey recall."""

import json
import random
import subprocess
import sys
from pathlib import Path
from typing import Any

TEACHER = "hf://openai-community/gpt2"
MIXER = "model.mixers.attention"
WINDOW, CACHE, PROMPTS = 64, 64, 40
# A slot of the cache holds a key, its features and a value, which is twice what a place in the window holds.
SAME_MEMORY = WINDOW + 2 * CACHE
FILLER = " The grass is green. The sky is blue. The sun is yellow. Here we go. There and back again."
FILLERS = 19


def passkeys() -> list[tuple[str, str]]:
    """Prompts of about 500 tokens with their keys, which lie at evenly spread depths."""
    draw = random.Random(0)
    rows = []
    for index in range(PROMPTS):
        key, before = str(draw.randrange(10_000, 100_000)), index * (FILLERS + 1) // PROMPTS
        needle = f" The pass key is {key}. Remember it. {key} is the pass key."
        text = FILLER * before + needle + FILLER * (FILLERS - before)
        rows.append((f"A pass key is hidden in this text.{text} What is the pass key? The pass key is", key))
    return rows


def main(binary: Path, corpus: Path, folder: Path) -> None:
    def run(*arguments: str, settings: list[str]) -> dict[str, Any]:
        command = [str(binary), *arguments, *(f"--set={setting}" for setting in settings), "--json"]
        return dict(json.loads(subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, check=True).stdout))

    def train(name: str, recipe: dict[str, Any], settings: list[str]) -> None:
        common = {"batch_size": 1, "eval_every": 1000, "checkpoint_every": 50, "keep_checkpoints": 1}
        config = {"data": data, "train": common | {"schedule": {"warmup_steps": 10}} | recipe}
        (folder / f"{name}.yaml").write_text(json.dumps(config))
        resume = ["--resume"] if (folder / name).exists() else []
        run("train", f"{name}.yaml", "--out", name, *resume, settings=settings)

    folder.mkdir(exist_ok=True)
    data = {"files": [str(corpus)], "seq_len": 512, "validation_examples": 16}
    lora = {"steps": 100, "lora": {"rank": 8, "targets": ["self_attn.*"]}, "optimizer": {"lr": 1e-3}}
    distil = {"steps": 200, "distil": True, "optimizer": {"lr": 1e-2, "weight_decay": 0}}
    for suffix, window in [("", WINDOW), ("-long", SAME_MEMORY)]:
        train(f"distilled{suffix}", distil | {"init_from": TEACHER}, [f"{MIXER}.type=lola", f"{MIXER}.window={window}"])
        train(f"student{suffix}", lora | {"init_from": f"distilled{suffix}"}, [])
    train("teacher", lora | {"init_from": TEACHER}, [])

    rows = passkeys()
    (folder / "passkeys.txt").write_text("".join(f"{prompt}\n" for prompt, _ in rows))
    print("| model | perplexity | passkeys recalled |\n|---|---|---|")
    for label, model, settings in [
        ("GPT-2 as released", TEACHER, []),
        ("GPT-2 with the same LoRA", "teacher", []),
        ("distilled, before LoRA, no cache", "distilled", []),
        (f"window {WINDOW}, no cache", "student", []),
        (f"window {WINDOW}, cache {CACHE}", "student", [f"{MIXER}.cache={CACHE}", f"{MIXER}.evict=1"]),
        (f"window widened to {SAME_MEMORY} after training", "student", [f"{MIXER}.window={SAME_MEMORY}"]),
        (f"window {SAME_MEMORY} throughout", "student-long", []),
    ]:
        perplexity = run("eval", model, "--task", "teacher.yaml", settings=settings)["perplexity"]
        answers = run(
            "generate", model, "--prompts=passkeys.txt", "--temperature=0", "--max-tokens=4", settings=settings
        )
        hits = sum(row["text"].startswith(f" {key}") for row, (_, key) in zip(answers["results"], rows, strict=True))
        print(f"| {label} | {perplexity:.1f} | {hits} of {PROMPTS} |", flush=True)


if __name__ == "__main__":
    main(*(Path(argument).resolve() for argument in sys.argv[1:]))
