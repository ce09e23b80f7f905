//! `prepare`, and training on what it makes.

use std::io::Write;
use std::sync::Arc;

use parquet::data_type::{ByteArray, ByteArrayType};
use parquet::file::writer::SerializedFileWriter;
use serde_json::json;

use crate::harness::{Scratch, fixture, number};

pub fn documents() -> Vec<String> {
    (0..300).map(|n| format!("Café {} has {}.\n", n % 7, ["tea", "crème brûlée", "no menu"][n % 3])).collect()
}

pub fn json_lines(field: &str) -> String {
    documents().iter().map(|text| format!("{}\n", json!({ "id": 1, field: text }))).collect()
}

fn parquet(documents: &[String]) -> Vec<u8> {
    let schema =
        parquet::schema::parser::parse_message_type("message m { required binary text (UTF8); }").unwrap();
    let mut writer = SerializedFileWriter::new(Vec::new(), Arc::new(schema), Default::default()).unwrap();
    for rows in documents.chunks(128) {
        let mut group = writer.next_row_group().unwrap();
        let mut column = group.next_column().unwrap().unwrap();
        let values: Vec<ByteArray> = rows.iter().map(|text| text.as_str().into()).collect();
        column.typed::<ByteArrayType>().write_batch(&values, None, None).unwrap();
        column.close().and_then(|()| group.close()).unwrap();
    }
    writer.into_inner().unwrap()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).unwrap()
}

#[test]
fn a_corpus_has_the_same_tokens_however_it_was_saved() {
    let scratch = Scratch::new();
    let clean = json_lines("text");
    let plain = documents().concat();
    scratch.write("clean.jsonl", &clean);
    let want = scratch.json("prepare clean.jsonl --vocab-size 280 --out clean");
    assert_eq!((number(&want["documents"]), number(&want["vocab_size"])), (300.0, 280.0));
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
    let (start, end) = clean.as_bytes().split_at(1000);
    for (name, bytes, options) in [
        ("mark.jsonl", format!("\u{feff}{clean}").into_bytes(), ""),
        ("little.jsonl", utf16(&format!("\u{feff}{clean}"), u16::to_le_bytes), ""),
        ("big.jsonl", utf16(&clean, u16::to_be_bytes), ""),
        ("windows.jsonl", clean.replace('\n', "\r\n \r\n").into_bytes(), ""),
        ("latin.jsonl", clean.chars().map(|c| c as u8).collect(), " --encoding latin-1"),
        ("other.jsonl", json_lines("body").trim_end().into(), " --field body"),
        ("two-members.jsonl.gz", [gzip(start), gzip(end)].concat(), ""),
        (
            "small.jsonl.zst",
            zstd::encode_all(clean.as_bytes(), 1).unwrap(),
            " --shard-tokens 500 --threads 1",
        ),
        ("table.parquet", parquet(&documents()), ""),
        (
            "lines.txt",
            format!("\u{feff}{}", plain.replace('\n', "\r\n\r\n")).into_bytes(),
            " --documents line",
        ),
    ] {
        scratch.write(name, bytes);
        let got = scratch
            .json(&format!("prepare {name} --tokenizer clean/tokenizer.json --out {name}.out{options}"));
        assert_eq!((&got["digest"], &got["tokens"]), (&want["digest"], &want["tokens"]), "{name}");
    }
    let loss = |data: &str| {
        scratch.json(&format!(
            "train text.yaml --set train.steps=3 --set data={{{data},~seq_len:~40,~validation_fraction:~0.1}}"
        ))["val_loss"]
            .clone()
    };
    assert_eq!(loss("type:~tokens,~path:~small.jsonl.zst.out"), loss("files:~clean.jsonl,~tokenizer:~clean"));
}

#[test]
fn a_fault_in_a_corpus_is_named_with_its_place_and_leaves_nothing() {
    let scratch = Scratch::new();
    let good = "{\"text\": \"fine\"}\n\n";
    let zipped = gzip(json_lines("text").as_bytes());
    let table = parquet(&documents());
    for (name, bytes, cause) in [
        ("a.txt", &b"one\ntw\xf6\n"[..], "a.txt, line 2: this is not UTF-8"),
        (
            "b.jsonl",
            format!("{good}{{\"text\": \"cut").as_bytes(),
            "b.jsonl, line 3: this is not one JSON object",
        ),
        (
            "c.jsonl",
            format!("{good}{{\"body\": \"x\"}}").as_bytes(),
            "c.jsonl, line 3: the field `text` is missing",
        ),
        ("d.jsonl", b"{\"text\": 7}", "d.jsonl, line 1: the field `text` is not text"),
        ("e.jsonl.gz", &zipped[..zipped.len() / 2], "cannot read e.jsonl.gz"),
        ("f.parquet", &table[..table.len() / 2], "cannot read f.parquet"),
        ("h.txt.xz", b"\xfd7zXZ\0", "cannot read h.txt.xz"),
        ("g.txt", b"\n\n", "the corpus is empty"),
    ] {
        scratch.write(name, bytes);
        scratch.refuses(&format!("prepare {name} --out shards"), cause);
        assert!(!scratch.path("shards").exists() && !scratch.path(".shards.partial").exists());
    }
    scratch.write("table.parquet", table);
    scratch.refuses("prepare table.parquet --out shards --field body", "name one of [text]");
    scratch.refuses("prepare corpus.txt --out shards --encoding klingon", "klingon");
    scratch.refuses("prepare corpus.txt --out shards --vocab-size 100", "from 257");
    scratch.refuses("prepare corpus.txt --out .", "already exists");
    if cfg!(unix) {
        std::fs::create_dir(scratch.path(".shards.partial")).unwrap();
        let other = std::fs::File::open(scratch.path(".shards.partial")).unwrap();
        other.lock().unwrap();
        scratch.refuses("prepare corpus.txt --out shards", "being written by another process");
    }
    assert_eq!(scratch.json("prepare a.txt --encoding raw --out shards")["tokens"], 8);
}

#[test]
fn a_tokenizer_that_does_not_match_and_damaged_shards_are_refused() {
    let scratch = Scratch::new();
    scratch.write("menu.jsonl", json_lines("text"));
    scratch.json("prepare menu.jsonl --vocab-size 270 --out ours");
    scratch.json("prepare corpus.txt --vocab-size 270 --out theirs");
    let train = "train text.yaml --set data={type:~tokens,~path:~ours,~seq_len:~16}";
    scratch.json(&format!("{train} --out run"));
    scratch.write("theirs.yaml", "data: {type: tokens, path: theirs, seq_len: 16}");
    for line in [
        "eval run --task theirs.yaml".into(),
        format!("{train} --set data.tokenizer=theirs/tokenizer.json"),
        format!("{train} --set model.vocab_size=260"),
        format!("{train} --set data.path=theirs --set train.init_from=run"),
        format!("{train} --set data.path=theirs --out run --resume"),
    ] {
        scratch.refuses(&line, "does not match");
    }
    scratch.write("theirs/tokenizer.json", scratch.read("ours/tokenizer.json"));
    scratch.refuses("train theirs.yaml", "does not match the shards");
    scratch.write("ours/00000.ends", vec![0; 2400]);
    scratch.refuses(train, "00000.ends is damaged");
    scratch.write("ours/00000.tokens", "short");
    scratch.refuses(train, "00000.tokens is damaged");
    scratch.edit("ours/shards.json", "\"format_version\": 1", "\"format_version\": 2");
    scratch.refuses(train, "upgrade chunkwise");
}

#[test]
fn every_command_reads_with_the_same_flags_and_says_what_it_read() {
    let scratch = Scratch::trained();
    scratch.write("clean.jsonl", json_lines("text"));
    std::fs::create_dir(scratch.path("set")).unwrap();
    scratch.write("set/README.md", "No data.");
    scratch.write("set/part-0", gzip((json_lines("body") + "{\"body\": null}\n{\"body\": \"cut").as_bytes()));
    for (line, key) in [
        ("prepare FILE --out NAME-shards", "digest"),
        ("train text.yaml --set train.steps=2 --set data.files=FILE", "val_loss"),
        ("eval run --text FILE", "loss"),
        ("baseline kneser_ney --train FILE --test FILE --encoding auto", "loss"),
    ] {
        let want = scratch.json(&line.replace("FILE", "clean.jsonl").replace("NAME", "clean"));
        for (name, path) in [("folder", "set"), ("pattern", "se?/*")] {
            let line = line.replace("FILE", path).replace("NAME", name) + " --field body";
            scratch.refuses(&line, "part-0, line 302");
            let (got, said) = scratch.json_and_notices(&format!("{line} --skip-bad-rows"));
            assert!(!want[key].is_null() && got[key] == want[key], "{line}");
            for words in ["JSON Lines (gzip): 300 documents", "1 row without text", "1 bad row", "README.md"]
            {
                assert!(said.contains(words), "{line}: {said}");
            }
        }
    }
    scratch.refuses("prepare corpus.txt --field body --out none", "has no fields");
}

#[test]
fn tokens_are_no_text_and_become_shards_on_request() {
    let scratch = Scratch::new();
    scratch.write("menu.jsonl", json_lines("text"));
    let want = scratch.json("prepare menu.jsonl --vocab-size 300 --out shards");
    scratch.write("train.bin", scratch.read("shards/00000.tokens"));
    let train = "train text.yaml --set train.steps=1 --set data.files=train.bin";
    scratch.refuses(train, "--encoding raw");
    assert!(scratch.json_and_notices(&format!("{train} --encoding raw")).1.contains("as raw bytes"));
    let baseline = scratch.json("baseline kneser_ney --train train.bin --test train.bin");
    assert_eq!(baseline["tokens"], scratch.read("train.bin").len());

    scratch.refuses("prepare train.bin --from-tokens --out again", "--tokenizer");
    let got = scratch.json("prepare train.bin --from-tokens --tokenizer shards --out again");
    assert_eq!((&got["digest"], &got["documents"]), (&want["digest"], &want["documents"]));
    scratch.json("prepare train.bin --from-tokens --vocab-size 300 --end-token 0 --out bare");
    scratch.json("train text.yaml --set train.steps=1 --set data={type:~tokens,~path:~bare,~seq_len:~16}");
}

/// 64 GiB, from 85 kB.
#[test]
#[cfg(target_os = "linux")]
fn a_file_that_unpacks_without_end_is_refused_in_bounded_memory() {
    let scratch = Scratch::new();
    scratch.write("endless", std::fs::read(fixture("corpora/endless.bz2")).unwrap().repeat(1024));
    for line in ["prepare endless --out shards", "train text.yaml --set data.files=endless"] {
        let output = scratch.under_limit("-v 2000000", &format!("{line} --threads 2"));
        crate::harness::assert_fails(&output, 2, "endless is too large when unpacked");
    }
}

#[test]
fn with_any_tokenizer_a_model_starts_documents_and_is_scored_by_the_byte() {
    let scratch = Scratch::new();
    scratch.copy_in(&fixture("tokenizers"), ".");
    // Half is held out: 50 documents, each with 22 bytes and an end token.
    scratch.write("same.jsonl", "{\"text\": \"the crème and the 語\"}\n".repeat(100));
    for build in ["byte-level", "metaspace", "unigram"] {
        let data =
            format!("files:~same.jsonl,~tokenizer:~{build}.json,~seq_len:~40,~validation_fraction:~0.5");
        scratch.json(&format!("train text.yaml --out {build} --set train.steps=40 --set data={{{data}}}"));
        let scores = scratch.json(&format!("eval {build}"));
        let bits = number(&scores["loss"]) * number(&scores["tokens"]) / 2_f64.ln();
        assert!((bits / number(&scores["bits_per_byte"]) - 50.0 * 22.0).abs() < 1e-6, "{build}: {scores}");
        let generated = scratch.json(&format!("generate {build} --prompt  --temperature 0"));
        assert_eq!(generated["text"], "the crème and the 語", "{build}");
    }
}
