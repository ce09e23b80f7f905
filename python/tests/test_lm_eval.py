"""Our backend of lm-eval gives what its `hf` backend does, and takes all our models."""

import json
import math
import subprocess
import sys
from pathlib import Path

import pytest
from huggingface_hub import snapshot_download
from lm_eval import simple_evaluate
from lm_eval.api.instance import Instance
from lm_eval.models.huggingface import HFLM
from lm_eval.tasks import TaskManager

import chunkwise
from chunkwise.lm_eval import ChunkwiseLM

ROWS = [
    {"text": "the cat sat on the", "choices": ["frog", "mat"], "answer": 1},
    {"text": "the dog ate the ", "choices": ["frog.", "café"], "answer": 0},
    {"text": "", "choices": ["the dog", "dog the"], "answer": 0},
    {"text": "the dog ate the frog.\n" * 8 + "the cat", "choices": ["sat", "zzz"], "answer": 0},
]
TASKS = {
    "choice": {"output_type": "multiple_choice", "doc_to_text": "text", "doc_to_choice": "choices"},
    "rolling": {"output_type": "loglikelihood_rolling", "doc_to_text": "", "doc_to_target": "{{text}} and so on"},
    "written": {
        "output_type": "generate_until",
        "doc_to_text": "{{text}}.",
        "doc_to_target": "{{choices[0]}}",
        "generation_kwargs": {"until": [","], "max_gen_toks": 6},
    },
}


@pytest.fixture(scope="module")
def tasks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tasks")
    (folder / "rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in ROWS))
    data = {"data_files": {"test": str(folder / "rows.jsonl")}, "cache_dir": str(folder / "cache")}
    common = {"dataset_path": "json", "dataset_kwargs": data, "test_split": "test", "doc_to_target": "answer"}
    for name, task in TASKS.items():
        (folder / f"{name}.yaml").write_text(json.dumps({"task": name} | common | task))
    return folder


def responses(model, tasks):
    manager = TaskManager(include_path=str(tasks), include_defaults=False)
    samples = simple_evaluate(model, tasks=list(TASKS), task_manager=manager, bootstrap_iters=0)["samples"]
    return {name: [response[0] for sample in samples[name] for response in sample["resps"]] for name in TASKS}


def test_distilgpt2_gets_the_hf_backends_results(tasks):
    try:
        folder = snapshot_download("distilbert/distilgpt2", allow_patterns=["*.json", "*.txt", "model.safetensors"])
    except OSError as error:
        pytest.skip(f"the hub cannot be reached: {error}")
    # The last row is longer than this, so it is cut and rolled.
    got = responses(ChunkwiseLM(folder, max_length=24), tasks)
    want = responses(HFLM(folder, device="cpu", dtype="float32", max_length=24), tasks)
    assert [score for score, _ in got["choice"]] == pytest.approx([score for score, _ in want["choice"]], abs=1e-3)
    assert [greedy for _, greedy in got["choice"]] == [greedy for _, greedy in want["choice"]]
    assert got["rolling"] == pytest.approx(want["rolling"], rel=1e-5)
    assert got["written"] == want["written"]


@pytest.mark.parametrize("mixer", ["mom", "omega", "lola", "rsa", "mla"])
def test_any_mixer_is_evaluated(config_for, mixer, tasks, tmp_path):
    model = chunkwise.load(chunkwise.train(config_for(mixer), tmp_path / "run")["out"])
    got = responses(ChunkwiseLM(model), tasks)
    assert got["choice"][1][0] == pytest.approx(model.score(" mat", ROWS[0]["text"]), rel=1e-4)
    assert all(-math.inf < score < 0 for score in got["rolling"])
    assert got["written"][0] == model.generate(ROWS[0]["text"] + ".", 6, temperature=0, stop=",")


def test_the_command(trained, tasks, tmp_path):
    command = [
        Path(sys.executable).with_name("chunkwise-lm-eval"),
        "--model",
        "chunkwise",
        "--tasks",
        tasks / "choice.yaml",
    ]
    subprocess.run([*command, "--model_args", f"pretrained={trained['out']}", "--output_path", tmp_path], check=True)
    (results,) = tmp_path.rglob("results*.json")
    assert json.loads(results.read_text())["results"]["choice"]["acc,none"] >= 0.75


def test_what_is_not_implemented_is_refused(trained):
    with pytest.raises(TypeError, match="revision"):
        ChunkwiseLM(trained["out"], revision="main")
    with pytest.raises(ValueError, match="runs on the CPU"):
        ChunkwiseLM(trained["out"], device="cuda")
    with pytest.raises(NotImplementedError, match="num_beams"):
        ChunkwiseLM(trained["out"]).generate_until([Instance("generate_until", {}, ("a", {"num_beams": 4}), 0)])
