import sys
from pathlib import Path

import pytest

import chunkwise

# transformers would prefer its kernels to its own fallbacks, which are what we compare with.
sys.modules["fla"] = None


@pytest.fixture(scope="session")
def fixtures():
    return Path(__file__).resolve().parents[2] / "tests/fixtures"


@pytest.fixture(scope="session")
def corpus(tmp_path_factory):
    path = tmp_path_factory.mktemp("corpus") / "café.txt"
    path.write_text("the cat sat on the mat.\nthe dog ate the frog.\n" * 100)
    return path


@pytest.fixture(scope="session")
def config_for(corpus):
    def config(mixer="kda", steps=3):
        return {
            "model": {"hidden_size": 32, "num_layers": 2, "pattern": [mixer]},
            "data": {"type": "text", "files": [corpus], "tokenizer": "bytes", "seq_len": 48},
            "train": {"steps": steps, "batch_size": 4, "optimizer": {"type": "adamw", "lr": 1e-2}},
        }

    return config


@pytest.fixture(scope="session")
def trained(config_for, tmp_path_factory):
    """The summary of a run that has learned the corpus by heart."""
    return chunkwise.train(config_for(steps=150), tmp_path_factory.mktemp("trained") / "run")
