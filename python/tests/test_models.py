"""The command, `train` and `load`, none of which needs PyTorch."""

import _thread
import json
import math
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import chunkwise

COMMAND = Path(sys.executable).with_name("chunkwise")
ENDLESS = {"model": {"hidden_size": 16, "num_layers": 1}, "data": {"type": "mqar"}, "train": {"steps": 10**7}}


def command(*arguments):
    return subprocess.run([COMMAND, *map(str, arguments)], capture_output=True, text=True, check=False)


def test_the_command_has_the_binarys_exit_statuses(tmp_path):
    assert command("--version").stdout == f"chunkwise {chunkwise.__version__}\n"
    assert command("nonsense").returncode == 2
    missing = command("eval", tmp_path / "nothing")
    assert missing.returncode == 2 and missing.stderr.startswith("error: ") and "Traceback" not in missing.stderr


def test_nothing_imports_torch_or_numpy(trained):
    program = f"""
import runpy, sys
sys.modules["torch"] = sys.modules["numpy"] = None
import chunkwise
chunkwise.load({trained["out"]!r}).score("the cat")
sys.argv[1:] = ["eval", {trained["out"]!r}, "--json"]
runpy.run_module("chunkwise", run_name="__main__")
"""
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert json.loads(output.stdout)["loss"] == trained["val_loss"]


def test_a_dict_a_file_and_the_command_train_alike(config_for, tmp_path):
    path, steps = tmp_path / "config.yaml", []
    path.write_text(json.dumps(config_for(steps=9), default=str))
    from_dict = chunkwise.train(config_for(steps=3), tmp_path / "a", on_step=steps.append, threads=1)
    from_file = chunkwise.train(path, tmp_path / "b", overrides={"train.steps": 3})
    from_command = json.loads(
        command("train", path, "--out", tmp_path / "c", "--set", "train.steps=3", "--json").stdout
    )
    assert from_dict["val_loss"] == from_file["val_loss"] == from_command["val_loss"]
    assert [step["step"] for step in steps] == [1, 2, 3]


def test_an_exception_in_on_step_saves_a_run_that_resumes(config_for, tmp_path):
    def fail(step):
        raise ZeroDivisionError

    config = config_for(steps=40)
    with pytest.raises(ZeroDivisionError):
        chunkwise.train(config, tmp_path / "a", on_step=fail)
    steps = []
    resumed = chunkwise.train(config, tmp_path / "a", resume=True, on_step=steps.append)
    assert steps[0]["step"] > 1
    assert resumed["val_loss"] == chunkwise.train(config, tmp_path / "b")["val_loss"]


@pytest.fixture
def ctrl_c_is_heard():
    """A job in a shell's background starts with it ignored, and would pass that on."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("through", ["function", "command"])
def test_ctrl_c_saves_and_stops(through, tmp_path, ctrl_c_is_heard):
    (tmp_path / "config.yaml").write_text(json.dumps(ENDLESS))
    arguments = {
        "function": [sys.executable, "-c", "import chunkwise; chunkwise.train('config.yaml', 'run')"],
        "command": [COMMAND, "train", "config.yaml", "--out", "run"],
    }[through]
    with subprocess.Popen(arguments, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as child:
        try:
            next(line for line in child.stderr if "parameters" in line)
            child.send_signal(signal.SIGINT)
            _, errors = child.communicate(timeout=120)
        finally:
            child.kill()
    assert ("KeyboardInterrupt" in errors) == (through == "function")
    assert chunkwise.load(tmp_path / "run").generate("1 2", 3)


def test_ctrl_c_interrupts_generation(trained, ctrl_c_is_heard):
    model = chunkwise.load(trained["out"])
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.2, _thread.interrupt_main).start()
        model.generate("the", 10**9)
    assert model.generate("the cat", 4, temperature=0) == " sat"


def test_generation_is_the_commands(trained):
    model = chunkwise.load(trained["out"])
    printed = command("generate", trained["out"], "--prompt", "the", "--seed", 3, "--temperature", 2, "--json").stdout
    assert model.generate("the", seed=3, temperature=2) == json.loads(printed)["text"]
    assert model.generate("the cat", temperature=0, stop=["mat", "on t"]) == " sat "


def test_scores_are_those_of_eval(trained, tmp_path):
    model, text = chunkwise.load(trained["out"]), "the frog sat on thé dog"
    (tmp_path / "text.txt").write_text(text)
    evaluation = model.evaluate(tmp_path / "text.txt")
    assert model.score(text) == pytest.approx(-evaluation["loss"] * evaluation["tokens"], rel=1e-5)
    assert model.score(text) == pytest.approx(model.score(text[:9]) + model.score(text[9:], text[:9]), rel=1e-5)
    assert model.decode(model.encode(text)) == text


def test_a_batch_is_scored_as_each_pair_alone(trained):
    model = chunkwise.load(trained["out"])
    pairs = [("the cat", " sat"), ("the cat", " ate"), ("the", ""), ("t", [104])] * 20
    together = model.log_likelihoods(pairs)
    assert [result.is_greedy for result in together[:3]] == [True, False, True]
    alone = [model.score(text, context) for context, text in pairs]
    assert [result.log_probability for result in together] == pytest.approx(alone, rel=1e-4, abs=1e-5)
    every_byte = model.log_likelihoods(("the ", [byte]) for byte in range(256))
    assert sum(math.exp(result.log_probability) for result in every_byte) == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda _: chunkwise.train({"model": {"hiden_size": 8}, "data": "mqar"}), "hiden_size"),
        (lambda _: chunkwise.train("no-such.yaml"), "no-such.yaml"),
        (lambda _: chunkwise.train(ENDLESS, resume=True), "needs the run's directory"),
        (lambda run: chunkwise.train(ENDLESS, run), "run"),
        (lambda run: chunkwise.load(run, dtype="f8"), "f8"),
        (lambda run: chunkwise.load(run, threads=0), "threads"),
        (lambda run: chunkwise.load(run).score([999], [1]), "token 999"),
        (lambda run: chunkwise.load(run).decode([999]), "token 999"),
        (lambda run: chunkwise.load(run).log_likelihoods([("", "a")]), "context is empty"),
        (lambda run: chunkwise.load(run).generate("a", top_p=2), "top-p"),
    ],
)
def test_bad_input_is_a_value_error_that_names_the_cause(trained, call, words):
    with pytest.raises(ValueError, match=words):
        call(trained["out"])
