//! Prediction from LZ78's tree of phrases, and LZ-MS (Nisenson et al., 2003), which finds more phrases and loses less
//! context. Each phrase has a child for every token, and a child's probability is its share of the leaves.
//!
//! That rule falls to a uniform guess at the end of every phrase. With an `escape`, all phrases that end the text are
//! blended, from the shortest to the longest.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::{Predictor, Text};

pub struct Lz {
    /// From a phrase and a token to the longer phrase. The empty one is 0.
    children: FxHashMap<(u32, u32), u32>,
    /// How many phrases start with each, itself included.
    sizes: Vec<u32>,
    /// How many of those are one token longer.
    kinds: Vec<u32>,
    alphabet: usize,
    back_shift: usize,
    escape: f64,
    /// The phrases that predict, besides the empty one, the shortest first. Without an escape there is at most one.
    active: Vec<u32>,
    recent: VecDeque<u32>,
}

impl Lz {
    /// Each phrase starts up to `back_shift` tokens before the end of the last, and the text is parsed again from
    /// each of the next `shifts` starts.
    pub fn new(text: &Text, back_shift: usize, shifts: usize, escape: f64) -> Self {
        let mut children = FxHashMap::default();
        let mut parents = vec![0];
        for (first, document) in
            (0..=shifts).flat_map(|first| text.documents().map(move |document| (first, document)))
        {
            let mut start = first;
            let mut at = first;
            let mut phrase = 0;
            while let Some(&token) = document.get(at) {
                at += 1;
                let longer = *children.entry((phrase, token)).or_insert(parents.len() as u32);
                if longer as usize == parents.len() {
                    parents.push(phrase);
                    start = start.max(at.saturating_sub(back_shift));
                    at = start;
                    phrase = 0;
                } else {
                    phrase = longer;
                }
            }
        }
        let (mut sizes, mut kinds) = (vec![1; parents.len()], vec![0; parents.len()]);
        parents[1..].iter().for_each(|&parent| kinds[parent as usize] += 1);
        (1..parents.len()).rev().for_each(|phrase| sizes[parents[phrase] as usize] += sizes[phrase]);
        Self {
            children,
            sizes,
            kinds,
            alphabet: text.alphabet,
            back_shift,
            escape,
            active: Vec::new(),
            recent: VecDeque::new(),
        }
    }

    fn child(&self, phrase: u32, token: u32) -> Option<u32> {
        self.children.get(&(phrase, token)).copied()
    }

    fn share(&self, phrase: u32, token: u32) -> f64 {
        let leaves = |phrase: u32| 1.0 + (self.alphabet - 1) as f64 * f64::from(self.sizes[phrase as usize]);
        self.child(phrase, token).map_or(1.0, leaves) / leaves(phrase)
    }
}

impl Predictor for Lz {
    fn reset(&mut self) {
        self.active.clear();
        self.recent.clear();
    }

    fn probability(&self, token: u32) -> f64 {
        if self.escape == 0.0 {
            return self.share(self.active.last().copied().unwrap_or(0), token);
        }
        self.active.iter().fold(self.share(0, token), |shorter, &phrase| {
            let size = |phrase: u32| f64::from(self.sizes[phrase as usize]);
            let escape = self.escape * f64::from(self.kinds[phrase as usize] + 1);
            (self.child(phrase, token).map_or(0.0, size) + escape * shorter) / (size(phrase) - 1.0 + escape)
        })
    }

    fn advance(&mut self, token: u32) {
        if self.escape > 0.0 {
            self.active =
                [0].iter().chain(&self.active).filter_map(|&phrase| self.child(phrase, token)).collect();
            return;
        }
        self.recent.push_back(token);
        self.recent.drain(..self.recent.len().saturating_sub(self.back_shift));
        let traced =
            |skip| self.recent.iter().skip(skip).try_fold(0, |phrase, &token| self.child(phrase, token));
        let longer = self.child(self.active.last().copied().unwrap_or(0), token);
        self.active = Vec::from_iter(longer.or_else(|| (0..self.recent.len()).find_map(traced)));
    }
}

#[cfg(test)]
impl Lz {
    pub fn looking_back(self, back_shift: usize) -> Self {
        Self { back_shift, ..self }
    }

    /// In the order in which they were parsed.
    pub fn phrases(&self) -> Vec<Vec<u32>> {
        let mut steps = Vec::from_iter(&self.children);
        let mut phrases = vec![Vec::new()];
        steps.sort_by_key(|(_, phrase)| **phrase);
        steps.iter().for_each(|((parent, token), _)| {
            phrases.push([&phrases[*parent as usize][..], &[*token]].concat())
        });
        phrases.split_off(1)
    }
}
