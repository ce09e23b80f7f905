//! The fixtures are small tokenizers of the four usual builds, as tokenizers 1.0 saves them.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use serde_json::{Value, json};

use super::*;
use crate::testing::{Damage, cases, fixture, with_file};

pub const BUILDS: [&str; 4] = ["byte-level", "metaspace", "unigram", "wordpiece"];

fn path(build: &str) -> std::path::PathBuf {
    fixture(&format!("tokenizers/{build}.json"))
}

pub fn load(build: &str) -> Tokenizer {
    Tokenizer::from_file(&path(build)).unwrap()
}

fn printed(tokenizer: &Tokenizer, tokens: &[u32]) -> Result<String> {
    tokens.iter().copied().map(Some).chain([None]).map(tokenizer.decoder()).collect()
}

#[test]
fn format_2_gives_the_tokens_of_the_library_that_saved_it() -> Result<()> {
    let answers = crate::files::read_json::<Value>(&path("answers"))?;
    let folder = tempfile::tempdir().unwrap();
    for build in BUILDS {
        load(build).store(folder.path()).unwrap();
        for tokenizer in [load(build), Tokenizer::stored(Tokenizer::FILE, folder.path())?] {
            let tokens = tokenizer.encode(answers["text"].as_str().unwrap().as_bytes())?;
            assert_eq!(json!(tokens), answers[build], "{build}");
        }
    }
    Ok(())
}

#[test]
fn kimis_vocabulary_gives_tiktokens_tokens() -> Result<()> {
    let answers = crate::files::read_json::<Value>(&path("answers"))?;
    let tokenizer = Tokenizer::from_file(&fixture("tokenizers/tiktoken"))?;
    let text = answers["text"].as_str().unwrap();
    let tokens = tokenizer.encode(text.as_bytes())?;
    assert_eq!(json!(tokens), answers["tiktoken"]);
    assert_eq!(printed(&tokenizer, &tokens)?, text);
    assert_eq!((tokenizer.encode(b"[EOS]")?, tokenizer.end_tokens), (vec![340], vec![340]));
    Ok(())
}

#[test]
fn the_end_token_is_the_one_that_the_files_name() -> Result<()> {
    let end = |tokenizer: Tokenizer| tokenizer.spelling(tokenizer.end_tokens[0]).unwrap();
    assert_eq!(BUILDS.map(|build| end(load(build))), ["<|endoftext|>", "</s>", "</s>", "[SEP]"]);
    with_file(Tokenizer::FILE, std::fs::read(path("wordpiece")).unwrap(), |path| {
        let beside = |name, content: Value| {
            std::fs::write(path.with_file_name(name), content.to_string()).unwrap();
            Tokenizer::from_file(path).map(end)
        };
        assert_eq!(beside("config.json", json!({ "eos_token_id": [1, 2] }))?, "[CLS]");
        assert_eq!(beside("tokenizer_config.json", json!({ "eos_token": { "content": "[UNK]" } }))?, "[UNK]");
        assert!(beside("tokenizer_config.json", json!({ "eos_token": "<gone>" })).is_err());
        Ok(())
    })
}

#[test]
fn the_bytes_of_its_tokens_add_up_to_a_text() -> Result<()> {
    for (build, text) in
        [("byte-level", "the 語,  🙂\n"), ("metaspace", "the 語,  🙂\n"), ("unigram", "the crème and 語")]
    {
        let tokenizer = load(build);
        let tokens = tokenizer.encode(text.as_bytes())?;
        let bytes = tokens.iter().enumerate().map(|(at, &token)| tokenizer.bytes_of(token, at == 0));
        assert_eq!(bytes.sum::<Result<usize>>()?, text.len(), "{build}");
        assert_eq!(printed(&tokenizer, &tokens)?, text);
    }
    Ok(())
}

proptest! {
    #![proptest_config(cases(300))]

    /// Also those past the vocabulary, which a model with a larger one can sample.
    #[test]
    fn any_tokens_can_be_printed(build in select(&BUILDS[..]), tokens in prop::collection::vec(0..400_u32, 0..80)) {
        let tokenizer = load(build);
        let word = tokenizer.encode(b" and the")?;
        prop_assert!(printed(&tokenizer, &[tokens, word].concat())?.ends_with("and the"));
    }

    #[test]
    fn a_damaged_tokenizer_is_at_worst_bad_input(build in select(&BUILDS[..]), damage in Damage::any(), at: Index) {
        let file = std::fs::read(path(build)).unwrap();
        prop_assert!(with_file("cut.json", &file[..at.index(file.len())], Tokenizer::from_file).is_err());
        let tokenizer = with_file("damaged.json", damage.done_to(file), Tokenizer::from_file);
        let outcome = tokenizer.and_then(|tokenizer| printed(&tokenizer, &tokenizer.encode(PROBE)?));
        prop_assert!(matches!(outcome, Ok(_) | Err(Error::Input(_))));
    }
}
