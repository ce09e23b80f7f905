"""Python's values as the library's settings."""

import json
import os
from collections.abc import Mapping

Path = str | os.PathLike[str]
MAX_THREADS = 1024


def assignments(settings: Mapping[str, object] | None) -> list[str]:
    """`key=value` for each entry, as `--set` takes it."""
    if not isinstance(settings, Mapping | None):
        raise TypeError(f"settings must be a dict such as {{'train.steps': 20}}, and not {settings!r}")
    return [f"{key}={json.dumps(value, ensure_ascii=False, default=_plain)}" for key, value in (settings or {}).items()]


def _plain(value: object) -> object:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):  # NumPy's and PyTorch's numbers.
        return value.tolist()
    raise TypeError(f"a config cannot hold {value!r}")


def require_threads(threads: int | None) -> int | None:
    if threads is not None and not 1 <= threads <= MAX_THREADS:
        raise ValueError(f"threads is {threads}, but must be from 1 to {MAX_THREADS}")
    return threads
