//! `baseline`, `eval --mix`, and baselines in a report.

use std::collections::HashMap;

use crate::harness::{Scratch, number};

/// Reads an ARPA file by the format's own rule, and gives the log10 probability of `words` from the `first` on.
fn arpa_score(arpa: &str, words: &[&str], first: usize) -> f64 {
    let mut grams = HashMap::new();
    for fields in
        arpa.lines().map(|line| line.split('\t').collect::<Vec<_>>()).filter(|fields| fields.len() > 1)
    {
        grams.insert(
            fields[1],
            [fields[0], fields.get(2).unwrap_or(&"0")].map(|number| number.parse::<f64>().unwrap()),
        );
    }
    let words: Vec<&str> =
        words.iter().map(|word| if grams.contains_key(word) { word } else { "<unk>" }).collect();
    let find = |words: &[&str]| grams.get(words.join(" ").as_str());
    let score = |last: usize| {
        let start =
            (last.saturating_sub(8)..=last).find(|&start| find(&words[start..=last]).is_some()).unwrap();
        let skipped = (last.saturating_sub(8)..start).filter_map(|longer| find(&words[longer..last]));
        find(&words[start..=last]).unwrap()[0] + skipped.map(|gram| gram[1]).sum::<f64>()
    };
    (first..words.len()).map(score).sum()
}

#[test]
fn an_arpa_file_gives_the_reported_loss() {
    let scratch = Scratch::new();
    let test = "naïve line number 7.\nline naïve zebra number\n";
    scratch.write("test.txt", test);
    for kind in [
        "additive",
        "jelinek_mercer",
        "katz",
        "witten_bell",
        "absolute",
        "kneser_ney",
        "modified_kneser_ney",
        "pitman_yor",
        "maximum_entropy",
        "marginal --set keep=0.2",
        "kneser_ney --set keep=0.5",
    ] {
        for tokenizer in ["bytes", "words"] {
            let result = scratch.json(&format!("baseline {kind} --train corpus.txt --test test.txt --set order=3 --tokenizer {tokenizer} --arpa model"));
            let arpa = String::from_utf8(scratch.read("model")).unwrap();
            let bytes = Vec::from_iter(test.bytes().map(|byte| byte.to_string()));
            let sentence =
                |line| arpa_score(&arpa, &Vec::from_iter(format!("<s> {line} </s>").split(' ')), 1);
            let total = if tokenizer == "words" {
                test.lines().map(sentence).sum()
            } else {
                arpa_score(&arpa, &Vec::from_iter(bytes.iter().map(String::as_str)), 0)
            };
            let perplexity = 10_f64.powf(-total / number(&result["tokens"]));
            assert!(
                (perplexity / number(&result["perplexity"]) - 1.0).abs() < 1e-5,
                "{kind} on {tokenizer}: {perplexity}, {result}"
            );
        }
    }
}

#[test]
fn a_baseline_is_scored_on_a_runs_own_tokens_mixed_with_it_and_drawn_beside_it() {
    let scratch = Scratch::trained();
    let model = scratch.json("eval run");
    let baseline = scratch.json("baseline ppm --data run --set order=2");
    let mixture = scratch.json("eval run --mix ppm --set mix.order=2");
    assert_eq!([&baseline["tokens"], &mixture["loss"]], [&model["tokens"], &model["loss"]]);
    assert!((number(&mixture["baseline_loss"]) - number(&baseline["loss"])).abs() < 1e-9);
    assert!(
        number(&mixture["mixed_loss"]) < number(&model["loss"]) && number(&baseline["accuracy"]) > 0.7,
        "{mixture} {baseline}"
    );
    assert_eq!(baseline["loss"], scratch.json("baseline ppm --data text.yaml --set order=2")["loss"]);

    // The baseline knows the first half and not the second, so each weight shows which half it came from.
    scratch.write("halves.txt", "naïve line number 7.\n".repeat(10) + &"enil rebmun ".repeat(18));
    let weights = scratch.json("eval run --mix ppm --text halves.txt")["baseline_weights"].clone();
    assert!(number(&weights[0]) < 0.5 && number(&weights[1]) > 0.5, "{weights}");

    scratch.write("ppm.json", baseline.to_string());
    scratch.json("report run ppm.json --out report");
    assert!(String::from_utf8_lossy(&scratch.read("report/runs-loss.svg")).contains("ppm"));
}

#[test]
fn what_a_baseline_cannot_take_is_refused() {
    let scratch = Scratch::new();
    scratch.write("empty", "");
    scratch.write("many", (0..70_000).map(|word| format!("w{word} ")).collect::<String>());
    scratch.write("task.yaml", "data: mqar");
    scratch.write("deep.yaml", "data: {type: context_tree, depth: 40}");
    for (line, cause) in [
        ("katz --train empty --test corpus.txt", "the training data is empty"),
        ("katz --train corpus.txt --test empty", "the test data is empty"),
        ("katz --train corpus.txt --test corpus.txt --set order=0", "`order` is 0"),
        ("katz --train corpus.txt --test corpus.txt --set ordre=2", "did you mean `order`"),
        ("ctw --train many --test corpus.txt --tokenizer words", "too large for ctw"),
        ("kneser-ney --train corpus.txt --test corpus.txt", "did you mean `kneser_ney`"),
        ("ppm --train corpus.txt --test corpus.txt --arpa model", "no back-off model"),
        ("katz --train corpus.txt --test many --arpa corpus.txt", "would be overwritten"),
        ("katz --train corpus.txt --test many --arpa task.yaml", "is no ARPA file"),
        ("katz --data task.yaml", "needs a corpus"),
        ("katz --train corpus.txt", "needs --test"),
        ("parsimonious --train many --test corpus.txt --tokenizer words", "at most 256"),
        ("generalized --train corpus.txt --test corpus.txt --set order=7", "from 1 to 6"),
        ("marginal --train corpus.txt --test corpus.txt --set base=kats", "did you mean `katz`"),
        ("katz --train corpus.txt --complete a --tokenizer bytes", "needs --tokenizer words"),
        ("renewal --train many --tokenizer words", "too large for renewal"),
        ("renewal --train many --set order=24", "the limit of renewal"),
        ("renewal --train empty", "two different tokens"),
        ("katz --data deep.yaml", "the limit is"),
    ] {
        scratch.refuses(&format!("baseline {line}"), cause);
    }
}

#[test]
fn the_next_words_are_found_without_scoring_them_all() {
    let scratch = Scratch::new();
    let rare: String = (0..500).map(|word| format!("c{word}\n")).collect();
    scratch.write("train", "cat sat\ncat sat\ncat sat\ncow ate\ncow sat\ndog ate\n".repeat(3) + &rare);
    let result = scratch.json("baseline generalized --train train --complete c --top-k 2 --set order=3");
    let words = Vec::from_iter(result["completions"].as_array().unwrap().iter().map(|found| &found["word"]));
    assert_eq!(words, ["cat", "cow"]);
    assert!(result["candidates"] == 502 && number(&result["scored"]) < 10.0, "{result}");
}

#[test]
fn a_token_that_resets_the_memory_is_told_from_one_that_does_not() {
    let scratch = Scratch::new();
    // After each `0` come one or three of `1`, as the bits of a hash say.
    let runs = (0..600_u32)
        .map(|n| if crc32c::crc32c(n.pow(3).to_string().as_bytes()) % 7 < 3 { "01" } else { "0111" });
    scratch.write("bits", runs.collect::<String>());
    let tokens = scratch.json("baseline renewal --train bits")["tokens"].clone();
    assert_eq!([&tokens[0]["token"], &tokens[1]["token"]], ["0", "1"]);
    let [zero, one] = [0, 1].map(|token| number(&tokens[token]["log10_bayes_factor"]));
    assert!(zero > 0.0 && one < -50.0, "{tokens}");
}

#[test]
fn every_command_gives_the_same_best_loss_for_a_context_tree() {
    let scratch = Scratch::new();
    let tree = "{model: {hidden_size: 16, num_layers: 1}, train: {steps: 30, batch_size: 8}, \
        data: {type: context_tree, vocab_size: 4, depth: 2, alpha: 3, seq_len: 32, validation_examples: 64}}";
    scratch.write("tree.yaml", tree);
    let trained = scratch.json("train tree.yaml --out run");
    let baseline = scratch.json("baseline parsimonious --data run");
    let mixture = scratch.json("eval run --mix parsimonious");
    let best = number(&trained["best_loss"]);
    for result in [&scratch.json("eval run"), &baseline, &mixture] {
        assert!(
            (number(&result["best_loss"]) - best).abs() < 1e-12 && result["tokens"] == 64 * 31,
            "{result}"
        );
    }
    assert!(
        (number(&baseline["loss"]) - best).abs() < 0.01 && number(&trained["val_loss"]) > best,
        "{baseline}"
    );
    assert!((number(&mixture["baseline_loss"]) - number(&baseline["loss"])).abs() < 1e-9);
    scratch.json("report run --out report");
    assert!(String::from_utf8_lossy(&scratch.read("report/runs-validation-loss.svg")).contains("best loss"));

    scratch.write(
        "sweep.yaml",
        "{base: tree.yaml, grid: {model.pattern: [kda, linear]}, \
         baselines: {parsimonious: {}, marginal: {order: 2, base: katz, discount: 0.5}}}",
    );
    let (_, notices) = scratch.json_and_notices("sweep sweep.yaml --out sweep");
    assert_eq!(notices.matches("`discount` has no effect").count(), 1, "{notices}");
    let results: serde_json::Value = serde_json::from_slice(&scratch.read("sweep/sweep.json")).unwrap();
    let [network, counted] = [0, 2].map(|cell| &results["cells"][cell]["trials"][0]["runs"][0]["scores"]);
    assert_eq!(counted["val_loss"], baseline["loss"]);
    assert!((number(&network["test_best_loss"]) - number(&counted["test_best_loss"])).abs() < 1e-12);
    for (file, text) in [("sweep.csv", "test excess"), ("sweep-excess-loss.svg", "parsimonious")] {
        assert!(
            String::from_utf8_lossy(&scratch.read(&format!("sweep/report/{file}"))).contains(text),
            "{file}"
        );
    }
}

#[test]
fn parameters_are_reported_unless_they_have_no_effect() {
    let scratch = Scratch::new();
    let line = "baseline marginal --train corpus.txt --test corpus.txt --set order=2 --set base=witten_bell --set cutoff=5";
    let (result, notices) = scratch.json_and_notices(line);
    let parameters = &result["parameters"];
    assert!(
        parameters["base"] == "witten_bell" && parameters["order"] == 2.0 && parameters["cutoff"].is_null(),
        "{parameters}"
    );
    assert!(notices.contains("`cutoff` has no effect"), "{notices}");
}
