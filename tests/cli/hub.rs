//! Real weights from the Hugging Face hub, against the answers of transformers 5.27.1.

use std::io::Write;

use crate::harness::{Scratch, assert_fails, number};

const TEXT: &str = "The quick brown fox jumps over the lazy dog, and then it runs back into the forest.";

#[test]
fn distilgpt2_gives_transformers_loss_and_greedy_text() {
    let scratch = Scratch::new();
    scratch.write("fox.txt", TEXT);
    let line = "eval hf://distilbert/distilgpt2 --text fox.txt";
    let message = String::from_utf8(scratch.output(line).stderr).unwrap();
    if ["the hub is offline", "cannot download"].iter().any(|sign| message.contains(sign)) {
        // Past the test harness, which would hide it.
        return writeln!(std::io::stderr(), "SKIPPED, as the hub cannot be reached: {message}").unwrap();
    }
    assert!((number(&scratch.json(line)["loss"]) - 4.53747).abs() < 1e-4);
    let generated = scratch.json(
        "generate hf://distilbert/distilgpt2 --prompt The~capital~of~France --temperature 0 --max-tokens 12",
    );
    assert_eq!(generated["text"], ", the capital of France, is the capital of the United");
    scratch.write("tune.yaml", include_str!("../../configs/finetune-distilgpt2.yaml"));
    let tuned =
        scratch.json("train tune.yaml --set data.files=corpus.txt --set data.seq_len=16 --set train.steps=2");
    assert!(number(&tuned["val_loss"]) < 8.0, "{tuned}");
    let mut offline = scratch.command("prepare fox.txt --tokenizer hf://distilbert/distilgpt2 --out shards");
    assert!(offline.env("HF_HUB_OFFLINE", "1").output().unwrap().status.success());
}

#[test]
fn a_bad_name_and_a_model_that_is_not_cached_are_refused() {
    let scratch = Scratch::new();
    for (name, cause) in [
        ("gpt2", "write hf://owner/name"),
        ("a/../b", "write hf://owner/name"),
        ("a/b", "the hub is offline"),
    ] {
        let mut command = scratch.command(&format!("eval hf://{name}"));
        assert_fails(
            &command.env("HF_HUB_OFFLINE", "1").env("HF_HUB_CACHE", scratch.path("cache")).output().unwrap(),
            2,
            cause,
        );
    }
}
