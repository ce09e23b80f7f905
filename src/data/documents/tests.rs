//! The fixtures hold the same rows, as Python's libraries save them.

use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::*;
use crate::config::{Syntax, Unit};
use crate::testing::{Damage, cases, fixture, with_file};

/// Each fixture, and what it is.
const FILES: [(&str, &str); 14] = [
    ("rows.gz", "JSON Lines (gzip)"),
    ("rows.zst", "JSON Lines (zstd)"),
    ("rows.xz", "JSON Lines (xz)"),
    ("rows.bz2", "JSON Lines (bzip2)"),
    ("rows.br", "JSON Lines (Brotli)"),
    ("rows.jsonl", "JSON Lines"),
    ("rows.json", "JSON"),
    ("commas.csv", "CSV"),
    ("semicolons.csv", "CSV"),
    ("utf16.tsv", "TSV (UTF-16LE)"),
    ("snappy.parquet", "Parquet"),
    ("brotli.parquet", "Parquet"),
    ("stream.arrow", "Arrow"),
    ("lz4.feather", "Arrow"),
];

fn rows() -> Vec<String> {
    let menu = ["tea; \"hot\", too", "crème\nbrûlée", "語\t🙂"];
    (0..24).map(|n| format!("Café {n} has {}", menu[n % 3])).collect()
}

fn stored(name: &str) -> Vec<u8> {
    std::fs::read(fixture("corpora").join(name)).unwrap()
}

fn read(name: &str, content: impl AsRef<[u8]>, reading: &Reading) -> Result<(Vec<String>, FileReport)> {
    with_file(name, content, |path| {
        let mut documents = Documents::open(path, reading)?;
        let mut found = vec![String::new()];
        while let Some(Piece { text, ends }) = documents.next_piece()? {
            assert!(text.len() <= PIECE);
            found.last_mut().unwrap().push_str(str::from_utf8(&text).unwrap());
            found.extend(ends.then(String::new));
        }
        assert_eq!(found.pop().unwrap(), "", "the last document never ended");
        Ok((found, documents.report))
    })
}

#[track_caller]
fn texts(name: &str, content: impl AsRef<[u8]>) -> Vec<String> {
    read(name, content, &Reading::default()).unwrap().0
}

#[track_caller]
fn assert_refused(name: &str, content: impl AsRef<[u8]>, reading: &Reading, cause: &str) {
    let message = read(name, content, reading).unwrap_err().to_string();
    assert!(message.contains(name) && message.contains(cause), "{message}");
}

fn field(name: &str) -> Reading {
    Reading { field: name.into(), ..Reading::default() }
}

fn skipping() -> Reading {
    Reading { skip_bad_rows: true, ..Reading::default() }
}

#[test]
fn every_format_is_known_by_its_content() -> Result<()> {
    for (name, format) in FILES {
        for alias in [name, "part-00000", "notes.txt"] {
            let (found, report) = read(alias, stored(name), &Reading::default())?;
            assert_eq!((found, &*report.format), (rows(), format), "{name} as {alias}");
        }
    }
    Ok(())
}

#[test]
fn joined_streams_are_read_to_the_end() {
    for name in ["rows.gz", "rows.zst", "rows.xz", "rows.bz2"] {
        assert_eq!(texts(name, stored(name).repeat(2)), [rows(), rows()].concat(), "{name}");
    }
}

#[test]
fn a_field_may_be_nested_and_a_wrong_one_is_named() -> Result<()> {
    for name in ["rows.xz", "snappy.parquet", "stream.arrow", "lz4.feather"] {
        assert_eq!(read(name, stored(name), &field("doc.body"))?.0, rows(), "{name}");
        assert_refused(name, stored(name), &field("body"), "name one of [id, text, doc]");
        assert_refused(name, stored(name), &field("id"), "`id` is not text");
    }
    assert_refused("a.csv", stored("commas.csv"), &field("body"), "name one of [id, text, note]");
    assert_eq!(read("a", r#"{"a.b": [{"c": "x"}]}"#, &field("a.b.0.c"))?.0, ["x"]);
    Ok(())
}

#[test]
fn prose_that_starts_like_rows_is_text() -> Result<()> {
    for prose in
        ["[Enter HAMLET]\nTo be.\n", "{a, b} is a set.\n", "PAR1 is a gene.\n", "text, he said.\nOh.\n"]
    {
        assert_eq!(texts("a", prose), [prose]);
    }
    let json = "{\"text\": \"x\"}\n";
    let as_text = Reading { format: Some(Syntax::Text), ..Reading::default() };
    assert_eq!(read("a.jsonl", json, &as_text)?.0, [json]);
    Ok(())
}

#[test]
fn binary_files_are_refused_for_what_they_are() {
    let tokens = Vec::from_iter((0..9000_u32).flat_map(|n| ((n * 7919 % 50_257) as u16).to_le_bytes()));
    for (start, what) in [
        (&b"\x93NUMPY\x01\0"[..], "NumPy"),
        (b"PK\x03\x04", "zip"),
        (b"%PDF-1.7", "PDF"),
        (b"\x88\xd8\x34\x01", "llm.c"),
        (b"\x11\x22", "--from-tokens"),
        (b"A\0", "--encoding raw"),
    ] {
        assert_refused("a.txt", [start, &tokens].concat(), &Reading::default(), what);
    }
}

#[test]
fn each_unit_finds_its_documents() -> Result<()> {
    for (unit, expected) in [
        (Unit::File, &["a\nb\n \n\nc\n"][..]),
        (Unit::Paragraph, &["a\nb\n", "c\n"]),
        (Unit::Line, &["a\n", "b\n", "c\n"]),
    ] {
        assert_eq!(read("a", "\na\nb\n \n\nc\n\n\n", &Reading { unit, ..Reading::default() })?.0, expected);
    }
    Ok(())
}

#[test]
fn a_long_document_comes_whole_in_pieces() {
    let long = "語 wörd".repeat(9000) + &"語".repeat(40_000);
    for content in [
        long.clone(),
        format!("[\"{long}\"]"),
        format!("{{\"text\": \"{long}\"}}"),
        format!("id,text\n1,{long}"),
    ] {
        assert!(texts(if content.starts_with("id") { "a.csv" } else { "a" }, content) == [long.as_str()]);
    }
}

#[test]
fn odd_rows_cost_nothing() -> Result<()> {
    let lines = r#"{"text": "NaN", "score": NaN, "range": [-Infinity, 1e999]}
{"text": null}
{"text": ""}
{"text": "\ude42 \ud83d\ude42 \\ud83d \ud83d"}"#;
    for content in [lines.to_owned(), format!("[{}]", lines.replace('\n', ","))] {
        let (found, report) = read("a", content, &Reading::default())?;
        assert_eq!(found, ["NaN", "\u{fffd} 🙂 \\ud83d \u{fffd}"]);
        assert_eq!((report.rows_without_text, report.bad_rows), (2, 0));
    }
    for name in ["snappy.parquet", "stream.arrow", "lz4.feather"] {
        assert_eq!(read(name, stored(name), &Reading::default())?.1.rows_without_text, 1, "{name}");
    }
    Ok(())
}

#[test]
fn a_broken_row_is_refused_with_its_place_or_counted() -> Result<()> {
    for (name, content) in [
        ("a.jsonl", &b"{\"text\": \"a\"}\n\n{\"text\": \"cut\n{\"text\": \"b\"}"[..]),
        ("a.jsonl", b"{\"text\": \"a\"}\n\n{\"text\": \"\xff\"}\n{\"text\": \"b\"}"),
        ("a.json", b"[\n{\"text\": \"a\"},\n{\"text\": 7},\n{\"text\": \"b\"}]"),
        ("a.csv", b"id,text\n1,a\n2,\"stray\n3,\"b\"\n"),
        ("a.json", b"[\n{\"text\": \"a\"},\n{\"text\": \"open\",\n{\"text\": \"b\"}]"),
        ("a.csv", b"id,text\n1,a\n2,too,many\n3,b\n"),
    ] {
        assert_refused(name, content, &Reading::default(), "line 3: ");
        let (found, report) = read(name, content, &skipping())?;
        assert_eq!((found, report.bad_rows), (vec!["a".to_owned(), "b".to_owned()], 1), "{name}");
    }
    Ok(())
}

#[test]
fn a_spreadsheet_may_have_a_title_and_tsv_no_quoting() {
    assert_eq!(texts("a.csv", "sep=;\r\nReviews;;\r\n;;\r\nId;Text;\r\n1;a, b;\r\n"), ["a, b"]);
    assert_eq!(texts("a.tsv", "id\ttext\n1\t\"Go,\" he said\n2\t\"Stop\n"), ["\"Go,\" he said", "\"Stop"]);
}

#[test]
fn a_folder_gives_its_data_in_order_and_leaves_out_the_rest() -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().join("set [v2]");
    for name in ["b.jsonl", "a/1.jsonl", "README.md", "dataset_info.json", ".git/config", "readme.jsonl"] {
        std::fs::create_dir_all(root.join(name).parent().unwrap()).unwrap();
        std::fs::write(root.join(name), "x").unwrap();
    }
    let data = ["a/1.jsonl", "b.jsonl", "readme.jsonl"].map(|name| (root.join(name), 1));
    for named in [root.clone(), root.join("*"), root.join("**/*.jsonl")] {
        assert_eq!(Listing::of(&[named])?.files, data);
    }
    assert_eq!(Listing::of(&[root.join("README.md")])?.files.len(), 1);
    assert!(Listing::of(&[root.join("*.csv")]).is_err());
    Ok(())
}

proptest! {
    #![proptest_config(cases(3000))]

    /// A table of text does not show where it should end, so its last cell may be short.
    #[test]
    fn a_truncated_file_is_refused_or_gives_its_first_rows((name, format) in select(&FILES[..]), at: Index) {
        let file = stored(name);
        if let Ok((mut found, _)) = read(name, &file[..16 + at.index(file.len() - 16)], &Reading::default()) {
            prop_assert!(matches!(format, "JSON Lines" | "CSV" | "TSV (UTF-16LE)") || found == rows());
            if let Some(last) = found.pop() {
                prop_assert!(rows().starts_with(&found) && rows()[found.len()].starts_with(&last));
            }
        }
    }

    #[test]
    fn damage_under_a_checksum_is_refused_or_harmless((name, _) in select(&FILES[..4]), damage in Damage::any()) {
        if let Ok((found, _)) = read(name, damage.done_to(stored(name)), &skipping()) {
            prop_assert_eq!(found, rows());
        }
    }

    /// An overwritten byte may alter a row, or join two. Any other row that is lost must be counted.
    #[test]
    fn damage_to_lines_loses_no_other_row_in_silence((name, _) in select(&FILES[5..10]), damage in Damage::any()) {
        // Another header would make it another file, and not a damaged one.
        let mut file = stored(name);
        let body = damage.done_to(file.split_off(32));
        if let Ok((found, report)) = read(name, [file, body].concat(), &skipping()) {
            let lost = rows().iter().filter(|row| !found.contains(row)).count();
            prop_assert!(lost <= 2 * damage.bytes() + report.bad_rows, "{found:?}");
        }
    }

    #[test]
    fn damage_to_any_file_is_at_worst_bad_input((name, _) in select(&FILES[..]), damage in Damage::any()) {
        let outcome = read(name, damage.done_to(stored(name)), &skipping());
        prop_assert!(matches!(outcome, Ok(_) | Err(Error::Input(_))));
    }
}
