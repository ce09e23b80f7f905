//! The generalized language model (Pickhardt et al., 2014; Schmelzeisen's thesis): modified Kneser-Ney that backs off to the mean over
//! blanking each word of the context, and not only the oldest.
//!
//! A mask says which of the last tokens a context keeps: bit 0 is the latest. Unrolled, the recursion is a weighted sum of
//! discounted counts, with a table for each mask and each slot that was blanked last.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::smoothing::modified_discounts;
use super::{Predictor, Term, Text};

const NONE: u32 = u32::MAX;

/// The contexts of one mask, and their followers.
#[derive(Default)]
struct Pattern {
    /// A context's number, from its number without its oldest token, and that token.
    contexts: FxHashMap<(u32, u32), u32>,
    /// Where each context's followers start, and the end.
    firsts: Vec<u32>,
    tokens: Vec<u32>,
    /// By the slot that was blanked last. The whole context has one, in slot 0.
    tables: Vec<Option<Table>>,
}

struct Table {
    /// For each follower: how many different tokens fill that slot. In the whole context's table, how often it came.
    counts: Vec<u32>,
    discounts: [f64; 4],
    /// For each context: the sum of its counts, and the share of that which the discounts take.
    totals: Vec<(u32, f32)>,
}

/// A mask whose context training saw.
struct Active {
    mask: usize,
    followers: Range<usize>,
    /// What multiplies the discounted counts of each slot's table.
    scales: Vec<f64>,
}

pub struct Generalized {
    /// By mask.
    patterns: Vec<Pattern>,
    skips: bool,
    alphabet: usize,
    /// The latest first.
    history: Vec<u32>,
    active: Vec<Active>,
    /// What all tokens share equally.
    uniform: f64,
}

/// The slot of the oldest token, and the mask without it.
fn split_oldest(mask: usize) -> Option<(usize, usize)> {
    mask.checked_ilog2().map(|slot| (slot as usize, mask ^ 1 << slot))
}

/// The slots of `mask` that backing off may blank.
fn blankable(mask: usize, skips: bool) -> impl Iterator<Item = usize> + Clone {
    let oldest = split_oldest(mask).map(|(slot, _)| slot);
    oldest
        .into_iter()
        .flat_map(move |oldest| if skips { 0 } else { oldest }..=oldest)
        .filter(move |slot| mask >> slot & 1 == 1)
}

impl Pattern {
    fn followers(&self, context: u32) -> Range<usize> {
        self.firsts[context as usize] as usize..self.firsts[context as usize + 1] as usize
    }

    /// Numbers the contexts that have the token in `slot` before the `shorter` ones. Both are given for each position.
    fn lengthen(&mut self, text: &Text, shorter: &[u32], slot: usize) -> Vec<u32> {
        let older = text.documents().flat_map(|document| {
            (0..document.len()).map(move |at| at.checked_sub(slot + 1).map(|at| document[at]))
        });
        let mut number = |key| {
            let next = self.contexts.len() as u32;
            *self.contexts.entry(key).or_insert(next)
        };
        let both = shorter.iter().zip(older);
        both.map(|(&shorter, older)| {
            older.filter(|_| shorter != NONE).map_or(NONE, |older| number((shorter, older)))
        })
        .collect()
    }

    /// Lists the followers of the `contexts` of all positions, and returns each position's place among them.
    fn list(&mut self, text: &Text, contexts: &[u32]) -> Vec<u32> {
        let all =
            (0..).zip(contexts.iter().zip(&text.tokens)).map(|(at, (&context, &token))| [context, token, at]);
        let mut occurrences = Vec::from_iter(all.filter(|&[context, ..]| context != NONE));
        occurrences.sort_unstable();
        let mut places = vec![NONE; contexts.len()];
        for same in occurrences.chunk_by(|a, b| a[..2] == b[..2]) {
            let ([context, token, _], place) = (same[0], self.tokens.len() as u32);
            self.firsts.resize(context as usize + 1, place);
            self.tokens.push(token);
            same.iter().for_each(|&[.., at]| places[at as usize] = place);
        }
        self.firsts.push(self.tokens.len() as u32);
        places
    }

    /// Counts the followers at `places`, but those that share one of `fuller` only once. That is the pattern with one more
    /// slot, which a position near the start of a document lacks.
    fn table(&self, places: &[u32], fuller: Option<&[u32]>) -> Table {
        let mut counts = vec![0; self.tokens.len()];
        let mut counted = vec![false; places.len()];
        for (at, &place) in places.iter().enumerate().filter(|(_, place)| **place != NONE) {
            let fuller = fuller.map_or(NONE, |fuller| fuller[at]);
            counts[place as usize] +=
                u32::from(fuller == NONE || !std::mem::replace(&mut counted[fuller as usize], true));
        }
        let discounts = modified_discounts(&counts);
        let total = |context: usize| {
            let counts = &counts[self.followers(context as u32)];
            let total: u32 = counts.iter().sum();
            let taken: f64 = counts.iter().map(|&count| discounts[count.min(3) as usize]).sum();
            (total, (taken / f64::from(total)) as f32)
        };
        Table { totals: (0..self.firsts.len() - 1).map(total).collect(), counts, discounts }
    }
}

impl Generalized {
    /// At most, for each token of the text.
    pub fn bytes(order: f64, skips: bool) -> f64 {
        let masks = if skips { (order - 1.0).exp2() } else { order };
        masks * (40.0 + 6.0 * order)
    }

    pub fn new(text: &Text, order: usize, skips: bool) -> Self {
        let whole = (1 << (order - 1)) - 1;
        let masks = (0..=whole).filter(|mask: &usize| skips || (mask + 1).is_power_of_two());
        let mut patterns = Vec::from_iter((0..=whole).map(|_| Pattern::default()));
        let mut contexts = vec![Vec::new(); whole + 1];
        for mask in masks.clone() {
            contexts[mask] = match split_oldest(mask) {
                Some((slot, shorter)) => patterns[mask].lengthen(text, &contexts[shorter], slot),
                None => text
                    .tokens
                    .iter()
                    .map(|&token| if text.start == Some(token) { NONE } else { 0 })
                    .collect(),
            };
        }
        let list = |(pattern, contexts): (&mut Pattern, Vec<u32>)| pattern.list(text, &contexts);
        let places = Vec::from_iter(patterns.iter_mut().zip(contexts).map(list));
        for mask in masks {
            let table = |slot: usize| {
                let fuller = mask | 1 << slot;
                let is_used = fuller != mask
                    && blankable(fuller, skips).any(|own| own == slot)
                    && !places[fuller].is_empty();
                is_used.then(|| patterns[mask].table(&places[mask], Some(&places[fuller])))
            };
            patterns[mask].tables = if mask == whole {
                vec![Some(patterns[mask].table(&places[mask], None))]
            } else {
                (0..order - 1).map(table).collect()
            };
        }
        let (history, active) = Default::default();
        let mut model = Self { patterns, skips, alphabet: text.alphabet, history, active, uniform: 0.0 };
        model.reset();
        model
    }

    fn context(&self, mask: usize) -> Option<u32> {
        let Some((slot, shorter)) = split_oldest(mask) else {
            return (!self.patterns[0].tokens.is_empty()).then_some(0);
        };
        self.patterns[mask].contexts.get(&(self.context(shorter)?, *self.history.get(slot)?)).copied()
    }

    /// Pushes a weight of one from the whole context down to the uniform model.
    fn weigh(&mut self) {
        let mut weights = Vec::from_iter(self.patterns.iter().map(|pattern| vec![0.0; pattern.tables.len()]));
        weights[self.patterns.len() - 1][0] = 1.0;
        self.active.clear();
        for (mask, pattern) in self.patterns.iter().enumerate().rev() {
            let mut scales = std::mem::take(&mut weights[mask]);
            let mut passed: f64 = scales.iter().sum();
            if let Some(context) = self.context(mask).filter(|_| passed > 0.0) {
                passed = 0.0;
                for (scale, table) in scales.iter_mut().zip(&pattern.tables) {
                    let Some(table) = table else { continue };
                    let (total, taken) = table.totals[context as usize];
                    passed += *scale * f64::from(taken);
                    *scale /= f64::from(total);
                }
                self.active.push(Active { mask, followers: pattern.followers(context), scales });
            }
            // Slots from before the document's start are blanked first, so that they cost none of the others.
            let slots = blankable(mask, self.skips && mask >> self.history.len() == 0);
            let share = passed / slots.clone().count() as f64;
            slots.filter(|_| passed > 0.0).for_each(|slot| weights[mask ^ 1 << slot][slot] += share);
            self.uniform = passed / self.alphabet as f64;
        }
    }

    /// What one mask adds to the probability of its `follower`.
    fn added(&self, active: &Active, follower: usize) -> f64 {
        let discounted = |table: &Table| {
            let count = table.counts[follower];
            f64::from(count) - table.discounts[count.min(3) as usize]
        };
        let tables = self.patterns[active.mask].tables.iter().zip(&active.scales);
        tables.filter_map(|(table, scale)| Some(scale * discounted(table.as_ref()?))).sum()
    }
}

impl Predictor for Generalized {
    fn reset(&mut self) {
        self.history.clear();
        self.weigh();
    }

    fn probability(&self, token: u32) -> f64 {
        let added = |active: &Active| {
            let at =
                self.patterns[active.mask].tokens[active.followers.clone()].binary_search(&token).ok()?;
            Some(self.added(active, active.followers.start + at))
        };
        self.uniform + self.active.iter().filter_map(added).sum::<f64>()
    }

    fn advance(&mut self, token: u32) {
        self.history.insert(0, token);
        self.history.truncate(self.patterns.len().ilog2() as usize);
        self.weigh();
    }

    fn terms(&self) -> (Vec<Term>, f64) {
        let term = |active: &Active| {
            let tokens = &self.patterns[active.mask].tokens;
            active
                .followers
                .clone()
                .map(|follower| (tokens[follower], self.added(active, follower)))
                .collect()
        };
        (self.active.iter().map(term).collect(), self.uniform)
    }
}
