//! Context-tree weighting (Willems et al., 1995), frozen after training.
//!
//! A token is a path of binary decisions through a Huffman tree (Volf's decomposition). For each decision, a context
//! mixes its own estimate with that of the next longer context, by how well each explained the training text.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use super::counts::{Counts, EMPTY, Gram};
use super::dirichlet::{Dirichlet, log_add};
use super::{Predictor, Text};

/// What one context knows of one decision.
#[derive(Clone, Copy)]
struct Estimate {
    decision: u32,
    counts: [u32; 2],
    /// Of its own estimate.
    weight: f32,
}

/// Those of the contexts of one length, sorted, and where each context's start.
#[derive(Default)]
struct Estimates {
    all: Vec<Estimate>,
    firsts: Vec<u32>,
}

impl Estimates {
    fn find(&self, context: usize, decision: u32) -> Option<usize> {
        let first = self.firsts[context] as usize;
        self.all[first..self.firsts[context + 1] as usize]
            .binary_search_by_key(&decision, |estimate| estimate.decision)
            .ok()
            .map(|at| first + at)
    }
}

pub struct Ctw {
    counts: Arc<Counts>,
    /// Each token's decisions, with its side of each.
    paths: Vec<Vec<(u32, usize)>>,
    levels: Vec<Estimates>,
    /// What each side's count starts from: 1/2 in Krichevsky and Trofimov's estimator.
    prior: f64,
    context: Gram,
}

fn huffman_paths(counts: &Counts) -> Vec<Vec<(u32, usize)>> {
    let count = |token: usize| {
        counts.follower(EMPTY, token as u32).map_or(0, |at| u64::from(counts.levels[1].counts[at]))
    };
    let mut queue: BinaryHeap<_> = (0..counts.alphabet).map(|token| Reverse((count(token), token))).collect();
    let mut parents = vec![None; 2 * counts.alphabet];
    let mut next = counts.alphabet..;
    while let (Some(Reverse(a)), Some(Reverse(b)), Some(node)) = (queue.pop(), queue.pop(), next.next()) {
        (parents[a.1], parents[b.1]) = (Some((node as u32, 0)), Some((node as u32, 1)));
        queue.push(Reverse((a.0 + b.0, node)));
    }
    (0..counts.alphabet)
        .map(|token| std::iter::successors(parents[token], |&(node, _)| parents[node as usize]).collect())
        .collect()
}

impl Ctw {
    pub fn new(counts: &Arc<Counts>, depth: usize, prior: f64) -> Self {
        let paths = huffman_paths(counts);
        let dirichlet = Dirichlet::new(prior, 2, counts.levels[0].counts[0] as usize);
        let mut levels = Vec::<Estimates>::new();
        // For each estimate of the longer contexts, by how many nats its mixture beats coin flips.
        let mut gains: Vec<f64> = Vec::new();
        for length in (0..=depth).rev() {
            let mut level = Self::tally(counts, &paths, length);
            let mut deeper = vec![None; level.all.len()];
            for (longer, context) in levels
                .last()
                .iter()
                .flat_map(|longer| (0..longer.firsts.len() - 1).map(move |context| (longer, context)))
            {
                let own = longer.firsts[context] as usize..longer.firsts[context + 1] as usize;
                for (estimate, gain) in longer.all[own.clone()].iter().zip(&gains[own]) {
                    let suffix =
                        level.find(counts.levels[length + 1].suffixes[context] as usize, estimate.decision);
                    suffix.into_iter().for_each(|suffix| *deeper[suffix].get_or_insert(0.0) += gain);
                }
            }
            let mix = |(estimate, deeper): (&mut Estimate, Option<f64>)| {
                let [a, b] = estimate.counts;
                let own = dirichlet.evidence([a, b]) + f64::from(a + b) * std::f64::consts::LN_2;
                let Some(deeper) = deeper else { return own };
                estimate.weight = (1.0 / (1.0 + (deeper - own).exp())) as f32;
                log_add(own, deeper) - std::f64::consts::LN_2
            };
            gains = level.all.iter_mut().zip(deeper).map(mix).collect();
            levels.push(level);
        }
        levels.reverse();
        Self { counts: counts.clone(), paths, levels, prior, context: EMPTY }
    }

    fn tally(counts: &Counts, paths: &[Vec<(u32, usize)>], length: usize) -> Estimates {
        let mut level = Estimates { firsts: vec![0], ..Estimates::default() };
        let next = &counts.levels[length + 1];
        let mut steps = Vec::new();
        for context in 0..counts.levels[length].counts.len() {
            steps.clear();
            for follower in counts.followers((length, context)) {
                steps.extend(
                    paths[next.tokens[follower] as usize]
                        .iter()
                        .map(|&(decision, side)| (decision, side, next.counts[follower])),
                );
            }
            steps.sort_unstable();
            for same in steps.chunk_by(|a, b| a.0 == b.0) {
                let counts =
                    [0, 1].map(|side| same.iter().filter(|step| step.1 == side).map(|step| step.2).sum());
                level.all.push(Estimate { decision: same[0].0, counts, weight: 1.0 });
            }
            level.firsts.push(level.all.len() as u32);
        }
        level
    }

    fn after(&self, context: Gram, token: u32) -> f64 {
        let decide = |&(decision, side): &(u32, usize)| {
            self.counts.suffixes(context).fold(0.5, |longer, (length, index)| {
                let Some(at) = self.levels[length].find(index, decision) else { return longer };
                let Estimate { counts, weight, .. } = self.levels[length].all[at];
                let own = (f64::from(counts[side]) + self.prior)
                    / (f64::from(counts[0] + counts[1]) + 2.0 * self.prior);
                longer + f64::from(weight) * (own - longer)
            })
        };
        self.paths[token as usize].iter().map(decide).product()
    }
}

impl Predictor for Ctw {
    fn reset(&mut self) {
        self.context = EMPTY;
    }

    fn probability(&self, token: u32) -> f64 {
        self.after(self.context, token)
    }

    fn advance(&mut self, token: u32) {
        self.context = self.counts.after(self.context, token, self.levels.len());
    }
}

/// One tree on the bits of the text.
pub struct BinaryCtw {
    pub bits: Ctw,
    pub alphabet: usize,
}

/// Each bit of `token` from the highest, with the least token that shares those before and has a one there.
fn bits_of(token: u32, alphabet: usize) -> impl Iterator<Item = (u32, usize)> {
    (0..alphabet.next_power_of_two().ilog2())
        .rev()
        .map(move |place| (token >> place & 1, ((token >> place | 1) as usize) << place))
}

pub fn in_bits(text: &Text) -> Text {
    let width = bits_of(0, text.alphabet).count();
    let tokens =
        text.tokens.iter().flat_map(|&token| bits_of(token, text.alphabet).map(|(bit, _)| bit)).collect();
    Text { tokens, ends: text.ends.iter().map(|end| end * width).collect(), alphabet: 2, start: None }
}

impl Predictor for BinaryCtw {
    fn reset(&mut self) {
        self.bits.reset();
    }

    fn probability(&self, token: u32) -> f64 {
        let tree = &self.bits;
        let mut context = self.bits.context;
        let mut p = 1.0;
        for (bit, least_with_one) in bits_of(token, self.alphabet) {
            // Past the end of the alphabet there is no choice.
            p *= if least_with_one < self.alphabet { tree.after(context, bit) } else { 1.0 };
            context = tree.counts.after(context, bit, tree.levels.len());
        }
        p
    }

    fn advance(&mut self, token: u32) {
        bits_of(token, self.alphabet).for_each(|(bit, _)| self.bits.advance(bit));
    }
}
