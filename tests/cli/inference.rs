//! `eval`, `generate` and `kernel bench`.

use std::collections::HashMap;

use candle_core::{Device, Tensor};

use crate::harness::{Scratch, number};

#[test]
fn eval_scores_every_byte_but_the_first() {
    let scratch = Scratch::trained();
    let result = scratch.json("eval run --text corpus.txt");
    let loss = number(&result["loss"]);
    assert_eq!(result["tokens"], 1699);
    assert!((number(&result["bits_per_byte"]) - loss / 2_f64.ln()).abs() < 1e-9);
    assert!((number(&result["perplexity"]) - loss.exp()).abs() < 1e-9);
    assert!(number(&scratch.json("eval run --text corpus.txt --set data.seq_len=1")["loss"]) > loss);
}

#[test]
fn a_task_model_is_scored_on_another_task_and_prompted_with_numbers() {
    let scratch = Scratch::new();
    scratch.json(
        "train text.yaml --out run --set data={type:~mqar,~vocab_size:~32,~seq_len:~16} --set train.steps=2 --set seed=7");
    scratch.write(
        "longer.yaml",
        "data: {type: mqar, vocab_size: 32, seq_len: 64, pairs: 5, validation_examples: 7}",
    );
    assert_eq!(scratch.json("eval run --task longer.yaml")["tokens"], 35);
    assert_eq!(scratch.json("eval run --task longer.yaml --set data.pairs=2")["tokens"], 14);
    assert_eq!(
        scratch.json("eval run --task longer.yaml"),
        scratch.json("eval run --task longer.yaml --set seed=0")
    );
    scratch.refuses("eval run --task longer.yaml --set data.vocab_size=64", "the model has only 32");
    scratch.refuses("eval run --text corpus.txt", "no text tokenizer");
    scratch.refuses("generate run --prompt hello", "as numbers");
    scratch.refuses("generate run --prompt 32", "outside the model's vocabulary");
    let result = scratch.json("generate run --prompt 3~17 --max-tokens 4");
    assert_eq!(
        result["text"]
            .as_str()
            .unwrap()
            .split_whitespace()
            .filter(|id| id.parse::<u8>().unwrap() < 32)
            .count(),
        4
    );
}

#[test]
fn greedy_decoding_follows_the_logits_of_a_whole_pass() {
    let scratch = Scratch::trained();
    let text = scratch.json("generate run --prompt line --temperature 0 --max-tokens 9")["text"]
        .as_str()
        .unwrap()
        .to_owned();
    let ids: Vec<u32> = format!("line{text}").bytes().map(u32::from).collect();
    let input = Tensor::new(vec![ids.clone()], &Device::Cpu).unwrap();
    scratch.save_tensors("ids", &HashMap::from([("input_ids".to_owned(), input)]), &[]);
    scratch.json("trace run --input ids --out trace");
    let best: Vec<Vec<u32>> = scratch.tensors("trace")["logits"].argmax(2).unwrap().to_vec2().unwrap();
    assert_eq!(best[0][3..12], ids[4..]);
    let printed = scratch.output("generate run --prompt line --temperature 0 --max-tokens 9").stdout;
    assert_eq!(String::from_utf8(printed).unwrap(), format!("line{text}\n"));
}

#[test]
fn sampling_follows_its_seed() {
    let scratch = Scratch::trained();
    let [a, b, c] = [1, 1, 2]
        .map(|seed| scratch.json(&format!("generate run --prompt n --top-k 50 --top-p 0.99 --seed {seed}")));
    assert!(a["text"] == b["text"] && a["text"] != c["text"]);
    assert!(number(&a["prefill_tokens_per_s"]) > 0.0 && number(&a["decode_tokens_per_s"]) > 0.0);
}

#[test]
fn kernel_bench_derives_its_rate_from_its_time() {
    for (rule, flops) in
        [("kda", 40.0 * (6.0 * 64.0 + 192.0 * 8.0 + 4096.0)), ("attention", 2.0 * 1600.0 * 8.0)]
    {
        let result = Scratch::new()
            .json(&format!("kernel bench --rule {rule} --batch 2 --seq-len 40 --heads 3 --head-dim 8"));
        let counted = number(&result["gflops"]) * number(&result["forward_backward_ms"]) * 1e6;
        assert!((counted / (3.0 * 6.0 * flops) - 1.0).abs() < 1e-9 && number(&result["forward_ms"]) > 0.0);
    }
}

#[test]
fn each_prompt_of_a_batch_gets_what_it_gets_alone() {
    let scratch = Scratch::new();
    let prompts = ["n", "naïve line number 3", "line", "naïve line number 12. naïve", "1", "number"];
    scratch.write("prompts.txt", prompts.join("\r\n"));
    scratch.write("prompts.jsonl", prompts.map(|prompt| format!("{{\"ask\": \"{prompt}\"}}\n")).concat());
    scratch.json("prepare corpus.txt --documents line --vocab-size 270 --out shards");
    let model = "--set model.pattern=[kda,mla,attention] --set model.learned_positions=64";
    scratch.json(&format!(
        "train text.yaml --out run {model} --set data={{type:~tokens,~path:~shards,~seq_len:~8}}"
    ));
    for (file, dtype) in [("prompts.txt", "f32"), ("prompts.jsonl --field ask", "bf16")] {
        let line = format!("generate run --max-tokens 20 --seed 3 --dtype {dtype}");
        let batch = scratch.json(&format!("{line} --prompts {file}"));
        assert_eq!(batch["results"].as_array().unwrap().len(), prompts.len());
        for (got, prompt) in batch["results"].as_array().unwrap().iter().zip(prompts) {
            let want = scratch.json(&format!("{line} --prompt {}", prompt.replace(' ', "~")));
            assert!(
                got["prompt"] == prompt && got["text"] == want["text"] && got["tokens"] == want["tokens"],
                "{got}, {want}"
            );
        }
    }
}
