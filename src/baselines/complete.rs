//! The likeliest next words that have a prefix, by the threshold algorithm (algorithm 4.1 of Schmelzeisen's thesis).
//!
//! A probability is at most a sum of terms. Each term's list is read from its largest value down, and each new word is scored in
//! full. No word that is yet to come can exceed the sum of the lists' next values.

use std::collections::BinaryHeap;
use std::path::Path;

use rustc_hash::FxHashSet;
use serde::Serialize;

use super::input::{BaselineData, Input};
use super::text::{MARKS, START, UNKNOWN};
use super::{Predictor, Request, Term, arpa};
use crate::Result;
use crate::config::{ReadOptions, Settings};

/// A bound's terms were rounded otherwise than the probability's.
const SLACK: f64 = 1.0 + 1e-9;

/// The `k` likeliest of `candidates`, of which the earlier wins a tie; and how many were scored to find them.
pub fn top_k(predictor: &dyn Predictor, candidates: &[u32], k: usize) -> (Vec<(u32, f64)>, usize) {
    let ranks = rustc_hash::FxHashMap::from_iter(candidates.iter().copied().zip(0_usize..));
    let (terms, shared) = predictor.terms();
    // The bits of numbers that are not negative sort as they do.
    let list = |term: Term| {
        BinaryHeap::from_iter(
            term.into_iter().filter_map(|(token, value)| Some((value.abs().to_bits(), *ranks.get(&token)?))),
        )
    };
    let mut lists = Vec::from_iter(terms.into_iter().map(list));
    let mut unlisted = 0..candidates.len();
    let mut scored = FxHashSet::default();
    // The worst on top.
    let mut best = BinaryHeap::<(std::cmp::Reverse<u64>, usize)>::new();
    loop {
        lists.retain(|list| !list.is_empty());
        let bound =
            shared + lists.iter().filter_map(|list| Some(f64::from_bits(list.peek()?.0))).sum::<f64>();
        if best.len() == k && best.peek().is_none_or(|(worst, _)| f64::from_bits(worst.0) > bound * SLACK) {
            break;
        }
        let mut next = Vec::from_iter(lists.iter_mut().filter_map(|list| Some(list.pop()?.1)));
        if next.is_empty() {
            let Some(rank) = unlisted.next() else { break };
            next.push(rank);
        }
        for rank in next.into_iter().filter(|&rank| scored.insert(rank)) {
            best.push((std::cmp::Reverse(predictor.probability(candidates[rank]).to_bits()), rank));
            if best.len() > k {
                best.pop();
            }
        }
    }
    let found =
        best.into_sorted_vec().into_iter().map(|(bits, rank)| (candidates[rank], f64::from_bits(bits.0)));
    (found.collect(), scored.len())
}

#[derive(Serialize)]
pub struct Completion {
    pub kind: &'static str,
    pub parameters: Settings,
    pub prefix: String,
    pub completions: Vec<Word>,
    /// How many words have the prefix, and how many of those the search scored.
    pub candidates: usize,
    pub scored: usize,
    #[serde(skip)]
    pub notices: Vec<String>,
}

#[derive(Serialize)]
pub struct Word {
    pub word: String,
    pub probability: f64,
}

impl Completion {
    /// Fits `kind` to the words of `train`. The last line of `text` starts a sentence, and what follows its last space starts
    /// the next word.
    pub fn run(
        (kind, settings): (&str, &[String]),
        train: &Path,
        options: &ReadOptions,
        (text, k): (&str, usize),
        arpa: Option<&Path>,
    ) -> Result<Self> {
        let request = Request::new(kind, settings)?;
        let data = BaselineData::Words([train.to_owned(), train.to_owned()]);
        arpa.map_or(Ok(()), |path| arpa::check(request.kind, path, &data))?;
        let input = Input::read(&data, options, &request.limits, false)?;
        let mut fitted = request.fit(&input.train)?;
        arpa.map_or(Ok(()), |path| arpa::write(&*fitted.predictor, path, &input))?;

        let Input { words, notices, .. } = input;
        let line = text.rsplit('\n').next().unwrap_or_default();
        let (before, prefix) = line.rsplit_once(|c: char| c.is_ascii_whitespace()).unwrap_or(("", line));
        let known = (0..).zip(&words).skip(MARKS.len());
        let number = |word: &str| {
            known.clone().find(|(_, known)| *known == word).map_or(UNKNOWN, |(number, _)| number)
        };
        fitted.predictor.reset();
        fitted.predictor.advance(START);
        before.split_ascii_whitespace().for_each(|word| fitted.predictor.advance(number(word)));
        let mut candidates = Vec::from_iter(
            known.clone().filter(|(_, word)| word.starts_with(prefix)).map(|(number, _)| number),
        );
        candidates.sort_by_key(|&number| &words[number as usize]);
        let (found, scored) = top_k(&*fitted.predictor, &candidates, k);
        let word =
            |(number, probability): (u32, f64)| Word { word: words[number as usize].clone(), probability };
        Ok(Self {
            kind: request.kind.name,
            parameters: fitted.settings,
            prefix: prefix.to_owned(),
            completions: found.into_iter().map(word).collect(),
            candidates: candidates.len(),
            scored,
            notices: request.notices().chain(notices).collect(),
        })
    }
}
