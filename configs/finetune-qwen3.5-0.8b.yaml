# Fine-tunes Qwen3.5-0.8B on conversations with LoRA. The model, its tokenizer and its chat template come from the hub.
#   chunkwise train configs/finetune-qwen3.5-0.8b.yaml --set data.files=chats.jsonl --dtype bf16
data:
  type: chat
  seq_len: 1024
  validation_fraction: 0.05
  validation_examples: 8
train:
  init_from: hf://Qwen/Qwen3.5-0.8B
  lora: {rank: 16, alpha: 32}
  steps: 100
  batch_size: 1
  grad_accumulation: 2
  optimizer: {lr: 2e-4, weight_decay: 0}
  schedule: {warmup_steps: 10}
  eval_every: 25
  checkpoint_every: 25
