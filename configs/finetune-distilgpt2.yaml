# Fine-tunes DistilGPT2 on a text with LoRA, in a few minutes on a CPU. The model and its tokenizer come from the hub.
#   chunkwise train configs/finetune-distilgpt2.yaml --set data.files=corpus.txt
data:
  seq_len: 128
  validation_examples: 32
train:
  init_from: hf://distilbert/distilgpt2
  lora: {rank: 16, alpha: 32}
  steps: 60
  batch_size: 4
  optimizer: {lr: 1e-3, weight_decay: 0}
  schedule: {warmup_steps: 5}
  eval_every: 20
