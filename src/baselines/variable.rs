//! Two variable-order models as Begleiter, El-Yaniv and Yona (2004) give them: PPM-C and probabilistic suffix trees.

use std::sync::Arc;

use super::Predictor;
use super::counts::{Counts, EMPTY, Gram};

/// With exclusion: after an escape, the tokens that the longer context had are left out of the shorter one's total.
pub struct Ppm {
    counts: Arc<Counts>,
    totals: Vec<Vec<f64>>,
    /// How often a context's followers follow its suffix.
    excluded: Vec<Vec<f64>>,
    context: Gram,
}

impl Ppm {
    pub fn new(counts: &Arc<Counts>, depth: usize) -> Self {
        let excluded = |context: Gram| {
            let suffixes = &counts.levels[context.0 + 1].suffixes[counts.followers(context)];
            suffixes.iter().map(|&suffix| f64::from(counts.levels[context.0].counts[suffix as usize])).sum()
        };
        let totals = counts.tabulate(depth + 1, |context| counts.total(context));
        Self {
            totals,
            excluded: counts.tabulate(depth + 1, excluded),
            counts: counts.clone(),
            context: EMPTY,
        }
    }
}

impl Predictor for Ppm {
    fn reset(&mut self) {
        self.context = EMPTY;
    }

    fn probability(&self, token: u32) -> f64 {
        let counts = &self.counts;
        let mut escaped = 1.0;
        let mut excluded = 0.0;
        for context @ (length, index) in counts.suffixes(self.context) {
            let kinds = counts.followers(context).len();
            let escape = if kinds < counts.alphabet { kinds as f64 } else { 0.0 };
            let whole = self.totals[length][index] - excluded + escape;
            if let Some(follower) = counts.follower(context, token) {
                return escaped * f64::from(counts.levels[length + 1].counts[follower]) / whole;
            }
            escaped = escaped * escape / whole;
            excluded = self.excluded[length][index];
        }
        escaped / (counts.alphabet - counts.followers(EMPTY).len()) as f64
    }

    fn advance(&mut self, token: u32) {
        self.context = self.counts.after(self.context, token, self.totals.len());
    }
}

/// It predicts by the longest context that it has kept.
pub struct Pst {
    counts: Arc<Counts>,
    totals: Vec<Vec<f64>>,
    kept: Vec<Vec<bool>>,
    /// The weight of a token that has not followed that context.
    floor: f64,
    context: Gram,
}

impl Pst {
    /// A context is kept, with its suffixes, if it has at least a share `frequency` of the text, and changes the
    /// probability of a token that is above the `floor` by a factor of `ratio`.
    pub fn new(counts: &Arc<Counts>, depth: usize, [frequency, floor, ratio]: [f64; 3]) -> Self {
        let totals = counts.tabulate(depth + 1, |context| counts.total(context));
        let mut kept: Vec<Vec<bool>> = totals.iter().map(|level| vec![false; level.len()]).collect();
        for length in (1..=depth).rev() {
            let level = &counts.levels[length];
            let next = &counts.levels[length + 1];
            for (index, mut followers) in counts.contexts(length) {
                let total = totals[length][index];
                let parent = level.suffixes[index] as usize;
                let informs = |follower: usize| {
                    let own = f64::from(next.counts[follower]) / total;
                    let before = f64::from(level.counts[next.suffixes[follower] as usize])
                        / totals[length - 1][parent];
                    own >= floor && (own / before).max(before / own) > ratio
                };
                kept[length][index] |= total >= frequency * totals[0][0] && followers.any(informs);
                kept[length - 1][parent] |= kept[length][index];
            }
        }
        Self { counts: counts.clone(), totals, kept, floor, context: EMPTY }
    }
}

impl Predictor for Pst {
    fn reset(&mut self) {
        self.context = EMPTY;
    }

    fn probability(&self, token: u32) -> f64 {
        let context @ (length, index) = self
            .counts
            .suffixes(self.context)
            .find(|&(length, index)| self.kept[length][index])
            .unwrap_or(EMPTY);
        let frequency = |follower: usize| {
            f64::from(self.counts.levels[length + 1].counts[follower]) / self.totals[length][index]
        };
        let unseen = self.counts.alphabet - self.counts.followers(context).len();
        self.counts.follower(context, token).map_or(self.floor, frequency)
            / (1.0 + self.floor * unseen as f64)
    }

    fn advance(&mut self, token: u32) {
        self.context = self.counts.after(self.context, token, self.totals.len());
    }
}
