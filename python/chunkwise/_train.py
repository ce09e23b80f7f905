"""Training."""

import json
import sys
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from chunkwise import _native
from chunkwise._settings import Path, assignments, require_threads


def train(
    config: Path | Mapping[str, object],
    out: Path | None = None,
    *,
    overrides: Mapping[str, object] | None = None,
    resume: bool = False,
    dtype: str = "f32",
    threads: int | None = None,
    on_step: Callable[[dict[str, Any]], object] | None = None,
    verbose: bool = True,
) -> dict[str, Any]:
    """Trains a model on the CPU, and returns what `chunkwise train --json` prints. Its "out" is for `load`.

    Ctrl-C, or an exception in `on_step`, is raised once a checkpoint is saved. A second Ctrl-C does not wait for that.

    Args:
        config: A YAML file, or a dict with the same keys, whose paths are relative to the working directory.
        out: The run directory. By default it is a new one in `runs`.
        overrides: Dotted keys to change, as in `{"train.steps": 20}`.
        resume: Continue the run in `out` from its newest checkpoint.
        dtype: "f32" or "bf16".
        threads: One for each core by default. Results do not depend on it.
        on_step: Called with each step's line of `metrics.jsonl`.
        verbose: Print how the data was read, and each validation, to standard error.
    """

    def listen(kind: str, text: str) -> None:
        if kind == "warning":
            warnings.warn(text, stacklevel=3)
            return
        if kind == "step":
            step = json.loads(text)
            if on_step is not None:
                on_step(step)
            text = _validation(step)
        if verbose and text:
            print(text, file=sys.stderr)

    path, keys = (None, config) if isinstance(config, Mapping) else (config, None)
    request = {
        "path": path,
        "overrides": assignments(keys) + assignments(overrides),
        "out": out,
        "resume": resume,
        "dtype": dtype,
        "threads": require_threads(threads),
    }
    return dict(json.loads(_native.train(request, listen)))


def _validation(step: Mapping[str, Any]) -> str:
    if step.get("val_loss") is None:
        return ""
    return f"step {step['step']}: validation loss {step['val_loss']:.4f}, accuracy {step['val_accuracy']:.2%}"
