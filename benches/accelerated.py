"""Times a training step in transformers with and without `chunkwise.accelerate_transformers()`.

    pip install '.[transformers]' && python benches/accelerated.py

Both models have width 256, three recurrent layers with 4 heads of 64 and one of attention, and take 4 x 512 tokens.
"""

import sys

sys.modules["fla"] = None  # type: ignore[assignment]  # transformers would prefer its GPU-only kernels.

import torch
from timing import median_ms
from transformers import AutoConfig, AutoModelForCausalLM

import chunkwise

SHARED = {
    "vocab_size": 256,
    "hidden_size": 256,
    "intermediate_size": 768,
    "num_hidden_layers": 4,
    "layer_types": ["linear_attention"] * 3 + ["full_attention"],
    "num_attention_heads": 4,
    "num_key_value_heads": 4,
} | dict.fromkeys(["pad_token_id", "bos_token_id", "eos_token_id"])
MODELS: dict[str, dict[str, object]] = {
    "kimi_linear": {
        "mlp_layer_types": ["dense"] * 4,
        "linear_num_heads": 4,
        "linear_head_dim": 64,
        "kv_lora_rank": 64,
        "qk_nope_head_dim": 48,
        "qk_rope_head_dim": 16,
        "v_head_dim": 64,
    },
    "qwen3_5_text": {
        "head_dim": 64,
        "linear_num_key_heads": 4,
        "linear_num_value_heads": 4,
        "linear_key_head_dim": 64,
        "linear_value_head_dim": 64,
    },
}


def step_ms(family: str, accelerated: bool) -> float:
    chunkwise.accelerate_transformers(accelerated)
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_config(AutoConfig.for_model(family, **SHARED, **MODELS[family])).train()
    optimizer, ids = torch.optim.AdamW(model.parameters(), lr=1e-4, fused=True), torch.randint(256, (4, 512))

    def step() -> None:
        model(input_ids=ids, labels=ids, use_cache=False).loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()

    return median_ms(step)


def main() -> None:
    print("| model | stock, ms | accelerated, ms | gain |\n" + "|---" * 4 + "|")
    for family in MODELS:
        stock, accelerated = step_ms(family, False), step_ms(family, True)
        print(f"| {family} | {stock:.0f} | {accelerated:.0f} | {stock / accelerated:.1f} |")


if __name__ == "__main__":
    main()
