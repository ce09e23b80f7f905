//! Back-off models as ARPA files.

use std::io::{self, Read, Write};
use std::path::Path;

use super::Predictor;
use super::back_off::BackOff;
use super::counts::EMPTY;
use super::input::{BaselineData, Input};
use super::kinds::Kind;
use super::text::MARKS;
use crate::error::require;
use crate::{Result, files};

/// Before any fitting: whether `kind` can be written to `path`, with nothing lost.
pub fn check(kind: &Kind, path: &Path, data: &BaselineData) -> Result<()> {
    require!(kind.is_back_off(), "{} is no back-off model, so it has no ARPA form", kind.name);
    files::check_output(path, &data.paths())?;
    let mut start = Vec::new();
    std::fs::File::open(path).and_then(|old| old.take(64).read_to_end(&mut start)).ok();
    require!(
        start.is_empty() || start.trim_ascii_start().starts_with(b"\\data\\"),
        "{} is no ARPA file, and would be overwritten",
        path.display()
    );
    Ok(())
}

/// Its words are those of `input` if that has any, and otherwise token numbers.
pub fn write(predictor: &dyn Predictor, path: &Path, input: &Input) -> Result<()> {
    let Some(model) = predictor.back_off() else { return Ok(()) };
    let spell = |token: u32| input.words.get(token as usize).cloned().unwrap_or_else(|| token.to_string());
    files::publish(path, |aside| {
        let mut out = io::BufWriter::new(std::fs::File::create(aside)?);
        model.write_arpa(&mut out, &spell, if input.words.is_empty() { &MARKS } else { &[] })?;
        out.flush()
    })
}

impl BackOff {
    /// `spell` gives each token's word. Words of `missing` are added with no probability, since readers demand them.
    fn write_arpa(
        &self,
        out: &mut impl Write,
        spell: &dyn Fn(u32) -> String,
        missing: &[&str],
    ) -> io::Result<()> {
        let counts = &self.counts;
        let log = |p: f64| p.log10().clamp(-99.0, 99.0) as f32;
        let order = (1..self.probabilities.len())
            .take_while(|&length| !self.probabilities[length].is_empty())
            .count();
        writeln!(out, "\\data\\\nngram 1={}", counts.alphabet + missing.len())?;
        (2..=order)
            .try_for_each(|length| writeln!(out, "ngram {length}={}", self.probabilities[length].len()))?;
        writeln!(out, "\n\\1-grams:")?;
        missing.iter().try_for_each(|word| writeln!(out, "-99\t{word}"))?;
        for token in (0..counts.alphabet as u32).filter(|&token| counts.follower(EMPTY, token).is_none()) {
            writeln!(out, "{}\t{}", log(self.after(EMPTY, token)), spell(token))?;
        }
        for length in 1..=order {
            if length > 1 {
                writeln!(out, "\n\\{length}-grams:")?;
            }
            // The n-grams are sorted, so each of a line's prefixes only ever moves forward.
            let mut prefixes = vec![0; length + 1];
            for (index, &p) in self.probabilities[length].iter().enumerate() {
                prefixes[length] = index;
                for shorter in (1..length).rev() {
                    while counts.followers((shorter, prefixes[shorter])).end <= prefixes[shorter + 1] {
                        prefixes[shorter] += 1;
                    }
                }
                let words: Vec<String> =
                    (1..=length).map(|at| spell(counts.levels[at].tokens[prefixes[at]])).collect();
                let weight = if length < order {
                    format!("\t{}", log(self.weights[length][index].into()))
                } else {
                    String::new()
                };
                writeln!(out, "{}\t{}{weight}", log(p.min(1.0)), words.join(" "))?;
            }
        }
        writeln!(out, "\n\\end\\")
    }
}
