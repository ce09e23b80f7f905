"""Train linear-attention and hybrid language models, and run their kernels in PyTorch.

`train` and `load` need no other package. `chunkwise.ops` and `accelerate_transformers` need PyTorch.
"""

import importlib
from typing import TYPE_CHECKING

from chunkwise._model import Likelihood, Model, load
from chunkwise._native import VERSION
from chunkwise._train import train

__all__ = ["Likelihood", "Model", "accelerate_transformers", "load", "train"]
__version__ = VERSION


def accelerate_transformers(enabled: bool = True) -> None:
    """Puts our kernels under transformers' Kimi Linear, Qwen3.5, Qwen3-Next, OLMo Hybrid and Ling, or takes them away.

    It applies to every such model on the CPU, also to those that are loaded already.
    """
    from chunkwise._transformers import switch

    switch(enabled)


if TYPE_CHECKING:
    from chunkwise import ops as ops
else:

    def __getattr__(name: str) -> object:
        """Imports `ops`, and so PyTorch, only when it is asked for."""
        if name == "ops":
            return importlib.import_module("chunkwise.ops")
        raise AttributeError(f"module 'chunkwise' has no attribute {name!r}")
