"""Scoring and generating."""

import json
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from chunkwise import _native
from chunkwise._settings import Path, assignments, require_threads

# Text, or its tokens.
Text = str | Sequence[int]


class Likelihood(NamedTuple):
    """A continuation's log probability in nats, and whether each of its tokens was the model's first choice."""

    log_probability: float
    is_greedy: bool


class Model:
    """A model on the CPU, from `load`. Several threads may use it at once, and Ctrl-C interrupts each long call."""

    def __init__(self, native: _native.Model) -> None:
        self._native = native

    @property
    def end_token(self) -> int | None:
        """The token that ends a document, if the tokenizer has one."""
        return self._native.end_token()

    @property
    def max_positions(self) -> int | None:
        """The longest sequence that a model with learned positions takes."""
        return self._native.max_positions()

    def encode(self, text: str) -> list[int]:
        """The tokens of `text`, with no special ones added. A model of a synthetic task reads numbers: "3 14 15"."""
        return self._native.encode(text)

    def decode(self, tokens: Sequence[int]) -> str:
        """The text of `tokens`."""
        return self._native.decode(tokens)

    def score(self, text: Text, context: Text = "") -> float:
        """The log probability of `text` after `context`, in nats.

        Without a context, the end token stands before the text. If there is none, the first token is not scored.
        """
        before, tokens = self._tokens(context), self._tokens(text)
        if not before:
            before, tokens = (tokens[:1], tokens[1:]) if self.end_token is None else ([self.end_token], tokens)
        return self.log_likelihoods([(before, tokens)])[0].log_probability

    def log_likelihoods(self, pairs: Iterable[tuple[Text, Text]]) -> list[Likelihood]:
        """Scores many pairs of a context and a continuation in batches. The two are tokenized separately."""
        tokens = [(self._tokens(context), self._tokens(continuation)) for context, continuation in pairs]
        return [Likelihood(*result) for result in self._native.log_likelihoods(tokens)]

    def evaluate(self, text: Path | None = None, *, test: bool = False) -> dict[str, Any]:
        """What `chunkwise eval --json` prints: for the validation data, the test data, or the file `text`."""
        if test and text is not None:
            raise ValueError("give a text file or test=True, and not both")
        evaluation, notices = self._native.evaluate(text, test)
        _warn(notice.removeprefix("warning: ") for notice in notices if notice.startswith("warning: "))
        return dict(json.loads(evaluation))

    def generate(
        self,
        prompt: str,
        max_tokens: int = 200,
        *,
        temperature: float = 1.0,
        top_k: int | None = None,
        top_p: float = 1.0,
        seed: int = 0,
        stop: str | Iterable[str] = (),
    ) -> str:
        """Continues `prompt`, as `chunkwise generate` does, and returns the new text.

        It ends at the end token, or before the first of the strings in `stop`. A temperature of 0 is greedy.
        """
        stop = [text for text in ([stop] if isinstance(stop, str) else stop) if text]
        sampling = {"max_tokens": max_tokens, "temperature": temperature, "top_k": top_k, "top_p": top_p, "seed": seed}
        return self._native.generate(prompt, {**sampling, "stop": stop})

    def _tokens(self, text: Text) -> list[int]:
        return self.encode(text) if isinstance(text, str) else list(text)


def load(
    path: Path, *, overrides: Mapping[str, object] | None = None, dtype: str = "f32", threads: int | None = None
) -> Model:
    """Loads a run directory, a checkpoint, a Hugging Face folder or "hf://owner/name". The options are `train`'s."""
    native = _native.Model(path, assignments(overrides), dtype, require_threads(threads))
    _warn(native.warnings())
    return Model(native)


def _warn(lines: Iterable[str]) -> None:
    for line in lines:
        warnings.warn(line, stacklevel=3)
