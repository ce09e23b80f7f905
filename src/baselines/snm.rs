//! Sparse non-negative matrix estimation (Pelemans et al., 2016). A token's score is the sum, over the n-gram and
//! skip-gram features of its context, of its relative frequency after each, times `exp` of a learned adjustment.

use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashMap};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Predictor, Text};

/// The adjustment's weights are hashed into this many.
const WEIGHTS: usize = 1 << 20;
/// About how many tokens they are trained on.
const EXAMPLES: usize = 200_000;
const RATE: f64 = 0.05;
/// The score that all tokens share equally, so that none is impossible.
const FLOOR: f64 = 1e-3;

/// Its place among the patterns, and a fingerprint of its tokens.
type Feature = (u8, u64);

pub struct Snm {
    /// For each kind of feature, how far back its tokens are.
    patterns: Vec<Vec<usize>>,
    alphabet: usize,
    /// A feature's score for a token, and for all tokens. They are counts until the adjustment is known.
    pairs: FxHashMap<(Feature, u32), f32>,
    rows: FxHashMap<Feature, f64>,
    history: Vec<u32>,
    /// Those of its features that training saw.
    active: Vec<Feature>,
}

/// A count's two nearest powers of two, each with its share. At a power of two that one has it all.
fn buckets(count: f64) -> [(u32, f64); 2] {
    let (low, above) = (count.log2().floor(), count.log2().fract());
    [(low as u32 + 1, 1.0 - above), (low as u32 + 2, above)]
}

/// The adjustment's inputs: the feature's kind, joined or not with its count, the token, and the pair's count.
fn meta_features(kind: u8, token: u32, [row, pair]: [f64; 2]) -> impl Iterator<Item = (usize, f64)> {
    let [rows, pairs] = [row, pair].map(|count| [(0, 1.0), buckets(count)[0], buckets(count)[1]]);
    let joined = rows.into_iter().flat_map(move |row| pairs.map(|pair| (row.0, pair.0, row.1 * pair.1)));
    joined.flat_map(move |(row, pair, share)| {
        [None, Some(token)]
            .map(|token| (FxBuildHasher.hash_one((kind, row, pair, token)) as usize % WEIGHTS, share))
    })
}

fn score(weights: &[[f64; 2]], kind: u8, token: u32, counts @ [row, pair]: [f64; 2]) -> f64 {
    meta_features(kind, token, counts).map(|(at, share)| share * weights[at][0]).sum::<f64>().min(20.0).exp()
        * pair
        / row
}

fn features(patterns: &[Vec<usize>], history: &[u32]) -> impl Iterator<Item = Feature> {
    (0..).zip(patterns).filter_map(move |(kind, pattern)| {
        let add = |print, &back| {
            Some(xxh3_64_with_seed(&history[history.len().checked_sub(back)?].to_le_bytes(), print))
        };
        Some((kind, pattern.iter().try_fold(0, add)?))
    })
}

impl Snm {
    /// A skip-gram is one token, then up to `skip` that are left out, then up to two that are not.
    pub fn new(text: &Text, order: usize, skip: usize) -> Self {
        let skips = (0..order.min(4).saturating_sub(1))
            .flat_map(|near| (1..=skip).map(move |gap| (1..=near).chain([near + gap + 1]).collect()));
        let patterns: Vec<Vec<usize>> =
            (0..order).map(|length| (1..=length).collect()).chain(skips).collect();
        let given = usize::from(text.start.is_some());
        let events = || {
            text.documents()
                .flat_map(|document| (given..document.len()).map(move |at| (&document[..at], document[at])))
        };
        let mut pairs = FxHashMap::<_, f32>::default();
        let mut rows = FxHashMap::<_, f64>::default();
        for (feature, token) in events()
            .flat_map(|(history, token)| features(&patterns, history).map(move |feature| (feature, token)))
        {
            *pairs.entry((feature, token)).or_default() += 1.0;
            *rows.entry(feature).or_default() += 1.0;
        }

        // AdaGrad on the Poisson loss, with each example left out of the counts that predict it (section 3.4). It stands
        // in for its share of the cases in which its feature was followed by another token.
        let mut weights = vec![[0.0, 1.0]; WEIGHTS];
        for (history, token) in events().step_by(text.tokens.len().div_ceil(EXAMPLES)) {
            let counts = features(&patterns, history)
                .map(|feature| (feature.0, rows[&feature] - 1.0, f64::from(pairs[&(feature, token)])));
            let counts: Vec<_> = counts.filter(|(_, others, _)| *others > 0.0).collect();
            let own: Vec<f64> = counts
                .iter()
                .map(
                    |&(kind, others, pair)| {
                        if pair > 1.0 { score(&weights, kind, token, [others, pair - 1.0]) } else { 0.0 }
                    },
                )
                .collect();
            let total = FLOOR / text.alphabet as f64 + own.iter().sum::<f64>();
            for (&(kind, others, pair), own) in counts.iter().zip(own) {
                let against = -(others + 1.0 - pair) / pair * score(&weights, kind, token, [others, pair]);
                for (pair, gradient) in [(pair, against), (pair - 1.0, own / total - own)]
                    .into_iter()
                    .filter(|(_, gradient)| *gradient != 0.0)
                {
                    for (at, share) in meta_features(kind, token, [others, pair]) {
                        let [weight, squares] = &mut weights[at];
                        *squares += (share * gradient).powi(2);
                        *weight += RATE * share * gradient / squares.sqrt();
                    }
                }
            }
        }
        let mut sums = FxHashMap::with_capacity_and_hasher(rows.len(), FxBuildHasher);
        for (&(feature, token), pair) in &mut pairs {
            *pair = score(&weights, feature.0, token, [rows[&feature], f64::from(*pair)]) as f32;
            *sums.entry(feature).or_default() += f64::from(*pair);
        }
        let mut model = Self {
            patterns,
            alphabet: text.alphabet,
            pairs,
            rows: sums,
            history: Vec::new(),
            active: Vec::new(),
        };
        model.reset();
        model
    }

    fn look_back(&mut self) {
        self.active = features(&self.patterns, &self.history)
            .filter(|feature| self.rows.contains_key(feature))
            .collect();
    }
}

impl Predictor for Snm {
    fn reset(&mut self) {
        self.history.clear();
        self.look_back();
    }

    fn probability(&self, token: u32) -> f64 {
        let own: f64 = self
            .active
            .iter()
            .filter_map(|&feature| self.pairs.get(&(feature, token)))
            .map(|&score| f64::from(score))
            .sum();
        (FLOOR / self.alphabet as f64 + own)
            / (FLOOR + self.active.iter().map(|feature| self.rows[feature]).sum::<f64>())
    }

    fn advance(&mut self, token: u32) {
        self.history.push(token);
        self.look_back();
    }
}
