"""Times chunkwise beside PyTorch and transformers on this processor, and prints a Markdown table.

    peers.py BINARY [PLOT.svg]

Each pair is timed back to back, five times over, and the round with the median ratio counts. benches/peers sets
this up.
"""

import json
import random
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

sys.modules["fla"] = None  # type: ignore[assignment]  # transformers would prefer its GPU-only kernels.

import matplotlib.pyplot as plt
import torch
from timing import median_ms
from torch import Tensor
from torch.nn import functional
from transformers import AutoModelForCausalLM
from transformers.models.kimi_linear import modeling_kimi_linear as kimi
from transformers.models.qwen3_next import modeling_qwen3_next as qwen

CONFIG = Path(__file__).resolve().parent.parent / "configs/text.yaml"
ROUNDS, CHUNK = 5, 32
# Each side returns the milliseconds that it takes for the same work.
Side = Callable[[], float]


def tuned_kda(
    q: Tensor, k: Tensor, v: Tensor, g: Tensor, beta: Tensor, use_qk_l2norm_in_kernel: bool = False, **_: object
) -> tuple[Tensor, None]:
    """KDA in batched products. It divides by its decays, so it overflows under strong gates."""
    if use_qk_l2norm_in_kernel:
        q, k = (functional.normalize(x, dim=-1) for x in (q, k))

    def chunked(x: Tensor) -> Tensor:
        return x.unflatten(1, (-1, CHUNK)).permute(1, 0, 3, 2, 4).contiguous()

    total, beta = chunked(g).cumsum(-2), chunked(beta.unsqueeze(-1))
    decay, k = total.exp(), chunked(k)
    readers, erasers, writers = chunked(q * q.shape[-1] ** -0.5) * decay, k * decay * beta, (k * (-total).exp()).mT
    square = erasers @ writers
    solve = torch.linalg.solve_triangular(square, torch.eye(CHUNK).expand_as(square), upper=False, unitriangular=True)
    parts = (readers, (readers @ writers).tril(), solve @ erasers, solve @ (chunked(v) * beta), writers, decay)
    state, outputs = q.new_zeros(q.shape[0], q.shape[2], q.shape[3], v.shape[3]), []
    for reader, scores, erased, written, writer, kept in zip(*(part.unbind() for part in parts), strict=True):
        news = written - erased @ state
        outputs.append(reader @ state + scores @ news)
        state = (state + writer @ news) * kept[..., -1:, :].mT
    return torch.stack(outputs).permute(1, 0, 3, 2, 4).flatten(1, 2), None


def kernel_peers() -> dict[str, Side]:
    shape = (1, 2048, 8, 128)
    q, k, v = (functional.normalize(torch.randn(shape), dim=-1).requires_grad_() for _ in range(3))
    g, g_head = (functional.logsigmoid(torch.randn(axes) + 3).requires_grad_() for axes in (shape, shape[:3]))
    beta = torch.rand(shape[:3], requires_grad=True)

    def both_ways(run: Callable[[], Tensor]) -> Side:
        return lambda: median_ms(lambda: run().sum().backward())

    def attention() -> Tensor:
        return functional.scaled_dot_product_attention(*(x.transpose(1, 2) for x in (q, k, v)), is_causal=True)

    return {
        "kda": both_ways(lambda: tuned_kda(q, k, v, g, beta)[0]),
        "gated_delta": both_ways(lambda: qwen.torch_chunk_gated_delta_rule(q, k, v, g=g_head, beta=beta)[0]),
        "attention": both_ways(attention),
    }


def training_peer(folder: Path) -> Side:
    model, ids = AutoModelForCausalLM.from_pretrained(folder).train(), torch.randint(256, (4, 512))
    for name, weight in model.named_parameters():
        if name.endswith("A_log"):
            weight.data.zero_()  # Mild gates, which tuned_kda can bear.
    optimizer, compiled = torch.optim.AdamW(model.parameters(), lr=1e-4, fused=True), torch.compile(model)

    def step() -> None:
        stock, kimi.chunk_kimi_delta_attention = kimi.chunk_kimi_delta_attention, tuned_kda
        compiled(input_ids=ids, labels=ids, use_cache=False).loss.backward()
        kimi.chunk_kimi_delta_attention = stock
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()

    return lambda: median_ms(step)


def decoding_peer(folder: Path) -> Side:
    model, prompt = AutoModelForCausalLM.from_pretrained(folder).eval(), torch.randint(256, (1, 512))

    def generate(count: int) -> float:
        return median_ms(lambda: model.generate(prompt, max_new_tokens=count, do_sample=False), 1)

    return lambda: (generate(257) - generate(1)) / 256


def compare(binary: Path, folder: Path) -> list[tuple[str, str, float, float]]:
    def ours(line: str, *more: str) -> dict[str, float]:
        command = [str(binary), *line.split(), *more, "--json"]
        return dict(json.loads(subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout))

    def kernel(rule: str) -> Side:
        return lambda: float(ours(f"kernel bench --rule {rule}")["forward_backward_ms"])

    def train(options: str) -> float:
        line = f"train {options} --set data.files=corpus --set train.steps=12 --set data.validation_examples=1"
        return 1e3 * 2048 / float(ours(line, str(CONFIG))["tokens_per_s"])

    def decode() -> float:
        return 1e3 / float(
            ours("generate run --temperature 0 --max-tokens 256 --prompt", "a" * 512)["decode_tokens_per_s"]
        )

    (folder / "corpus").write_text("".join(random.choices("abcdefgh ", k=100_000)))
    train("--out run")
    ours("export run --out kimi")
    kernels, training = kernel_peers(), training_peer(folder / "kimi")
    pairs: list[tuple[str, str, Side, Side]] = [
        ("kda, both passes", "hand-tuned PyTorch", kernel("kda"), kernels["kda"]),
        ("gated_delta, both passes", "transformers", kernel("gated_delta"), kernels["gated_delta"]),
        ("attention, both passes", "PyTorch's fused kernel", kernel("attention"), kernels["attention"]),
        ("a training step, f32", "hand-tuned and compiled, f32", lambda: train(""), training),
        ("a training step, bf16", "hand-tuned and compiled, f32", lambda: train("--dtype bf16"), training),
        ("a decoded token", "transformers", decode, decoding_peer(folder / "kimi")),
    ]
    rows = []
    for work, peer, *sides in pairs:
        times = [[side() for side in sides] for _ in range(ROUNDS)]
        own, theirs = sorted(times, key=lambda pair: pair[1] / pair[0])[ROUNDS // 2]
        rows.append((work, peer, own, theirs))
    return rows


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        rows = compare(Path(sys.argv[1]).resolve(), Path(scratch))
    print("| work | chunkwise, ms | peer | peer, ms | its time over ours |\n" + "|---" * 5 + "|")
    for work, peer, ours, theirs in rows:
        print(f"| {work} | {ours:.3g} | {peer} | {theirs:.4g} | {theirs / ours:.1f} |")
    if len(sys.argv) > 2:
        plt.rcParams["svg.fonttype"] = "none"
        figure, axes = plt.subplots(figsize=(8, 3.6), layout="constrained")
        labels = [f"{work}\nagainst {peer}" for work, peer, *_ in rows]
        axes.bar_label(axes.barh(labels, [theirs / ours for *_, ours, theirs in rows]), fmt="%.1f", padding=3)
        axes.axvline(1, color="black", linewidth=0.8)
        axes.set(xlabel="the peer's time over chunkwise's", xmargin=0.1)
        axes.invert_yaxis()
        figure.savefig(sys.argv[2], metadata={"Date": None})


if __name__ == "__main__":
    main()
