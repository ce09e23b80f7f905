"""Our models in EleutherAI's lm-eval. Importing this registers them under the name "chunkwise"."""

from collections.abc import Sequence
from typing import Any

from lm_eval.api.instance import Instance
from lm_eval.api.model import TemplateLM
from lm_eval.api.registry import register_model
from lm_eval.models.utils import normalize_gen_kwargs
from lm_eval.utils import get_rolling_token_windows, make_disjoint_window
from tqdm import tqdm

from chunkwise._model import Likelihood, Model, load
from chunkwise._settings import Path

# lm-eval's own, for a model that states no limit.
DEFAULT_MAX_LENGTH = 2048
# How many requests are scored between two moves of the progress bar.
BATCH = 32

Pair = tuple[list[int], list[int]]


@register_model("chunkwise")
class ChunkwiseLM(TemplateLM):  # type: ignore[misc]
    """The arguments that lm-eval's `hf` backend has too mean the same here. Any with a dot is a config override."""

    def __init__(
        self,
        pretrained: Path | Model,
        max_length: int | None = None,
        prefix_token_id: int | None = None,
        add_bos_token: bool = False,
        dtype: str = "f32",
        threads: int | None = None,
        seed: int = 0,
        device: str | None = None,
        # lm-eval passes these to every backend. Our batches are packed to a number of tokens instead.
        batch_size: int | str | None = None,
        max_batch_size: int | None = None,
        **overrides: object,
    ) -> None:
        super().__init__()
        if unknown := [key for key in overrides if "." not in key]:
            raise TypeError(f"the chunkwise backend has no argument {', '.join(unknown)}")
        if device not in (None, "cpu"):
            raise ValueError(f"the chunkwise backend runs on the CPU, and not on {device}; pass --device cpu")
        if not isinstance(pretrained, Model):
            pretrained = load(pretrained, overrides=overrides, dtype=dtype, threads=threads)
        self.model = pretrained
        self.max_length = max_length or self.model.max_positions or DEFAULT_MAX_LENGTH
        self._prefix_token_id = prefix_token_id
        self._add_bos_token = add_bos_token
        self._seed = seed

    @property
    def eot_token_id(self) -> int:
        """Bytes have no end token, so a newline stands between their documents."""
        tokens = self.model.encode("\n") if self.model.end_token is None else [self.model.end_token]
        if not tokens:
            raise ValueError("this model has no token to start a text with; give it a prefix_token_id")
        return tokens[-1]

    @property
    def prefix_token_id(self) -> int:
        return self.eot_token_id if self._prefix_token_id is None else self._prefix_token_id

    def tok_encode(self, string: str, add_special_tokens: bool | None = None, **_: object) -> list[int]:
        starts = self._add_bos_token if add_special_tokens is None else add_special_tokens
        return ([self.prefix_token_id] if starts else []) + self.model.encode(string)

    def _loglikelihood_tokens(
        self, requests: list[tuple[tuple[str, str], list[int], list[int]]], disable_tqdm: bool = False, **_: object
    ) -> list[tuple[float, bool]]:
        results: list[tuple[float, bool]] = []
        with tqdm(total=len(requests), desc="Scoring", disable=disable_tqdm) as bar:
            for start in range(0, len(requests), BATCH):
                batch = requests[start : start + BATCH]
                scores = self._score([(context, continuation) for _texts, context, continuation in batch])
                for request, (log_probability, is_greedy) in zip(batch, scores, strict=True):
                    results.append((log_probability, is_greedy))
                    self.cache_hook.add_partial("loglikelihood", request[0], results[-1])
                bar.update(len(batch))
        return results

    def loglikelihood_rolling(self, requests: list[Instance], disable_tqdm: bool = False) -> list[float]:
        results = []
        for request in tqdm(requests, desc="Scoring", disable=disable_tqdm):
            tokens = self.tok_encode(request.args[0])
            windows = get_rolling_token_windows(tokens, self.prefix_token_id, self.max_length, context_len=1)
            scores = self._score([make_disjoint_window(window) for window in windows])
            results.append(sum((score.log_probability for score in scores), 0.0))
            self.cache_hook.add_partial("loglikelihood_rolling", request.args, results[-1])
        return results

    def generate_until(self, requests: list[Instance], disable_tqdm: bool = False) -> list[str]:
        results = []
        for request in tqdm(requests, desc="Generating", disable=disable_tqdm):
            results.append(self._generate(*request.args))
            self.cache_hook.add_partial("generate_until", request.args, results[-1])
        return results

    def _score(self, pairs: Sequence[Pair]) -> list[Likelihood]:
        """Contexts that are too long lose their start, and one of white space alone becomes the prefix token."""
        cut = []
        for context, continuation in pairs:
            room = self.max_length + 1 - len(continuation)
            if room < 1:
                raise ValueError(f"a continuation of {len(continuation)} tokens is above max_length, {self.max_length}")
            cut.append((context[-room:] or [self.prefix_token_id], continuation))
        return self.model.log_likelihoods(cut)

    def _generate(self, prompt: str, given: dict[str, Any]) -> str:
        settings = dict(normalize_gen_kwargs(given))
        stop, max_tokens = settings.pop("until"), settings.pop("max_gen_toks")
        temperature = settings.pop("temperature", 1.0)
        if not settings.pop("do_sample"):
            temperature = 0.0
        top_k, top_p = settings.pop("top_k", None) or None, settings.pop("top_p", 1.0)
        if settings:
            raise NotImplementedError(f"the chunkwise backend cannot generate with {', '.join(settings)}")
        room = self.max_length - max_tokens
        if room < 1:
            raise ValueError(f"{max_tokens} new tokens leave no room for a prompt in max_length, {self.max_length}")
        tokens = self.tok_encode(prompt) or [self.prefix_token_id]
        # A cut inside a character can make the text longer when it is encoded again.
        prompts = (self.model.decode(tokens[-length:]) for length in range(room, 0, -1))
        prompt = next((text for text in prompts if len(self.model.encode(text)) <= room), "")
        # Repeats of one request must differ.
        self._seed += 1
        return self.model.generate(
            prompt, max_tokens, temperature=temperature, top_k=top_k, top_p=top_p, seed=self._seed, stop=stop
        )
