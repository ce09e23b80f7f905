//! A prediction history tree, grown by the revised greedy algorithm (Litvak, 1996, section 4.1).
//!
//! Each node has a leaf for the rest: the counts that none of its children took. The child that lowers the training loss most
//! joins next, until the leaves hold as many probabilities as they may.

use std::collections::BinaryHeap;
use std::sync::Arc;

use super::Predictor;
use super::counts::{Counts, EMPTY, Gram, SuffixTree};

/// A smaller gain, in nats, is rounding.
const LEAST_GAIN: f64 = 1e-6;

pub struct HistoryTree {
    counts: Arc<Counts>,
    /// For the followers of the contexts of each length: their counts, less those of the children in the tree.
    rest: Vec<Vec<u32>>,
    /// For each context in the tree: the sum of those.
    totals: Vec<Vec<Option<u32>>>,
    /// A leaf holds only the probabilities above `cutoff`, and the others are `floor`.
    cutoff: f64,
    floor: f64,
    /// The leaf that predicts, and what its probabilities sum to.
    leaf: (Gram, f64),
    context: Gram,
}

impl HistoryTree {
    /// Also returns the nodes in the order in which they joined, with their gains in nats.
    pub fn grow(
        counts: &Arc<Counts>,
        depth: usize,
        entries: usize,
        [cutoff, floor]: [f64; 2],
    ) -> (Self, Vec<(Gram, f64)>) {
        let mut tree = Self {
            counts: counts.clone(),
            rest: counts.levels[1..=depth + 1].iter().map(|level| level.counts.clone()).collect(),
            totals: counts.tabulate(depth + 1, |_| None),
            cutoff,
            floor,
            leaf: (EMPTY, 1.0),
            context: EMPTY,
        };
        tree.totals[0][0] = Some(counts.total(EMPTY) as u32);
        let candidates = SuffixTree::new(counts, depth);
        let n_log_n =
            Vec::from_iter((0..=counts.levels[0].counts[0]).map(|n| f64::from(n) * f64::from(n.max(1)).ln()));
        // Each node's best child. The bits of positive numbers sort as they do.
        let best_child = |tree: &Self, node: Gram| {
            let outside = candidates
                .children(node)
                .filter(|&(_, (length, index))| tree.totals[length][index].is_none());
            let gains = outside.map(|(_, child)| (tree.gain(node, child, &n_log_n), child));
            gains
                .filter(|(gain, _)| *gain > LEAST_GAIN)
                .map(|(gain, child)| (gain.to_bits(), child, node))
                .max()
        };
        let mut queue = BinaryHeap::from_iter(best_child(&tree, EMPTY));
        let mut used = tree.entries(EMPTY).count();
        let mut growth = Vec::new();
        while let Some((gain, child, node)) = queue.pop() {
            used -= tree.entries(node).count();
            tree.set(node, child, true);
            used += tree.entries(node).count() + tree.entries(child).count();
            if used > entries {
                tree.set(node, child, false);
                break;
            }
            growth.push((child, f64::from_bits(gain)));
            queue.extend([node, child].into_iter().filter_map(|node| best_child(&tree, node)));
        }
        tree.reset();
        (tree, growth)
    }

    /// Each follower of `child`: its count, and its place among those of the parent.
    fn taken<'a>(counts: &'a Counts, child: Gram) -> impl Iterator<Item = (u32, usize)> + 'a {
        let level = &counts.levels[child.0 + 1];
        counts.followers(child).map(|follower| (level.counts[follower], level.suffixes[follower] as usize))
    }

    /// `e(child) + e(rest - child) - e(rest)`, where `e(C) = Σ C ln C - ΣC ln ΣC`.
    fn gain(&self, (length, index): Gram, child: Gram, n_log_n: &[f64]) -> f64 {
        let split = |whole: u32, part: u32| {
            n_log_n[part as usize] + n_log_n[(whole - part) as usize] - n_log_n[whole as usize]
        };
        let add = |(sum, total), (count, place): (u32, usize)| {
            (sum + split(self.rest[length][place], count), total + count)
        };
        let (sum, total) = Self::taken(&self.counts, child).fold((0.0, 0), add);
        sum - split(self.totals[length][index].unwrap_or(total), total)
    }

    /// Puts `child` into the tree, or takes it out again.
    fn set(&mut self, (length, index): Gram, child: Gram, joins: bool) {
        let moved = |from: u32, count: u32| if joins { from - count } else { from + count };
        let mut total = 0;
        for (count, place) in Self::taken(&self.counts, child) {
            self.rest[length][place] = moved(self.rest[length][place], count);
            total += count;
        }
        self.totals[length][index] = self.totals[length][index].map(|all| moved(all, total));
        self.totals[child.0][child.1] = joins.then_some(total);
    }

    fn entry(&self, (length, index): Gram, follower: usize) -> Option<f64> {
        Some(f64::from(self.rest[length][follower]) / f64::from(self.totals[length][index]?))
            .filter(|&p| p > self.cutoff)
    }

    fn entries(&self, node: Gram) -> impl Iterator<Item = f64> {
        self.counts.followers(node).filter_map(move |follower| self.entry(node, follower))
    }

    fn enter(&mut self, context: Gram) {
        let node = self
            .counts
            .suffixes(context)
            .find(|&(length, index)| self.totals[length][index].is_some())
            .unwrap_or(EMPTY);
        let (held, sum) = self.entries(node).fold((0, 0.0), |(held, sum), p| (held + 1, sum + p));
        self.leaf = (node, sum + self.floor * (self.counts.alphabet - held) as f64);
        self.context = context;
    }
}

impl Predictor for HistoryTree {
    fn reset(&mut self) {
        self.enter(EMPTY);
    }

    fn probability(&self, token: u32) -> f64 {
        let (node, sum) = self.leaf;
        self.counts
            .follower(node, token)
            .and_then(|follower| self.entry(node, follower))
            .unwrap_or(self.floor)
            / sum
    }

    fn advance(&mut self, token: u32) {
        self.enter(self.counts.after(self.context, token, self.totals.len()));
    }
}
