//! A parsimonious Bayesian context tree, by recursive agglomerative clustering (Ghani, Heard and Sanna Passino, algorithm 1).
//!
//! A node's children partition the alphabet, by the next older token. So a leaf pools many contexts.

use std::collections::VecDeque;

use super::Predictor;
use super::counts::{Counts, EMPTY, Gram, SuffixTree};
use super::dirichlet::{Dirichlet, rising};

/// A cluster's number fits in a byte, and a node's pairs of clusters are few enough to score.
pub const LARGEST_ALPHABET: usize = 256;

struct Node {
    /// Its followers and their counts, sorted, and the sum of those.
    counts: Vec<(u32, u32)>,
    total: u32,
    /// The child for each older token. A leaf has neither.
    cluster_of: Vec<u8>,
    children: Vec<Node>,
}

#[derive(Clone)]
struct Cluster {
    size: usize,
    /// By follower. There are none if no context is in it.
    counts: Vec<u32>,
    /// Its term of equation 2.5, with its factor of the prior.
    score: f64,
}

struct Fitter<'a> {
    counts: &'a Counts,
    contexts: SuffixTree,
    dirichlet: Dirichlet,
    /// For a cluster of `n + 1` tokens, its factor of the Chinese restaurant process: `ln α + ln Γ(n + 1)`.
    seating: Vec<f64>,
}

impl Fitter<'_> {
    fn tally(&self, contexts: &[Gram]) -> Vec<u32> {
        let mut tally = vec![0; if contexts.is_empty() { 0 } else { self.counts.alphabet }];
        contexts.iter().for_each(|&context| self.counts.add_followers(context, &mut tally));
        tally
    }

    fn cluster(&self, size: usize, counts: Vec<u32>) -> Cluster {
        Cluster {
            size,
            score: self.dirichlet.evidence(counts.iter().copied()) + self.seating[size - 1],
            counts,
        }
    }

    /// By how much merging two clusters raises the score.
    fn similarity(&self, a: &Cluster, b: &Cluster) -> f64 {
        let prior = self.seating[a.size + b.size - 1];
        if a.counts.is_empty() || b.counts.is_empty() {
            return prior - self.seating[a.size - 1] - self.seating[b.size - 1];
        }
        prior + self.dirichlet.evidence(a.counts.iter().zip(&b.counts).map(|(a, b)| a + b))
            - a.score
            - b.score
    }

    /// The best partition on the greedy path from singletons to one cluster, as the least token of each token's cluster.
    fn partition(&self, mut clusters: Vec<Cluster>) -> Vec<usize> {
        let all = clusters.len();
        // Those of each cluster with the ones before it, and the place of the highest.
        let row = |a: usize| Vec::from_iter((0..a).map(|b| self.similarity(&clusters[a], &clusters[b])));
        let mut similarities = Vec::from_iter((0..all).map(row));
        let highest = |row: &[f64]| (0..row.len()).max_by(|&a, &b| row[a].total_cmp(&row[b])).unwrap_or(0);
        let mut partners = Vec::from_iter(similarities.iter().map(|row| highest(row)));
        let mut alive = Vec::from_iter(0..all);
        let mut labels = alive.clone();
        let (mut score, mut best) = (0.0, (0.0, labels.clone()));
        while let Some((gain, gone)) =
            alive[1..].iter().map(|&a| (similarities[a][partners[a]], a)).max_by(|a, b| a.0.total_cmp(&b.0))
        {
            let kept = partners[gone];
            let (mut counts, mut other) =
                (std::mem::take(&mut clusters[kept].counts), std::mem::take(&mut clusters[gone].counts));
            if counts.is_empty() {
                std::mem::swap(&mut counts, &mut other);
            }
            counts.iter_mut().zip(other).for_each(|(count, more)| *count += more);
            clusters[kept] = self.cluster(clusters[kept].size + clusters[gone].size, counts);
            alive.retain(|&cluster| cluster != gone);
            for &other in alive.iter().filter(|&&other| other != kept) {
                similarities[other.max(kept)][other.min(kept)] =
                    self.similarity(&clusters[other], &clusters[kept]);
            }
            for &other in alive.iter().filter(|&&other| other >= kept && other > 0) {
                let (row, partner) = (&mut similarities[other], &mut partners[other]);
                row.get_mut(gone).into_iter().for_each(|similarity| *similarity = f64::NEG_INFINITY);
                if other == kept || [kept, gone].contains(partner) || row[kept] > row[*partner] {
                    *partner = highest(row);
                }
            }
            labels.iter_mut().filter(|label| **label == gone).for_each(|label| *label = kept);
            score += gain;
            if score >= best.0 {
                best = (score, labels.clone());
            }
        }
        best.1
    }

    /// The node that pools `contexts`.
    fn node(&self, contexts: &[Gram]) -> Node {
        let counts = Vec::from_iter((0..).zip(self.tally(contexts)).filter(|&(_, count)| count > 0));
        let total = counts.iter().map(|(_, count)| count).sum();
        let mut node = Node { counts, total, cluster_of: Vec::new(), children: Vec::new() };
        let mut longer = vec![Vec::new(); self.counts.alphabet];
        for (older, context) in contexts.iter().flat_map(|&context| self.contexts.children(context)) {
            longer[older as usize].push(context);
        }
        if longer.iter().all(Vec::is_empty) {
            return node;
        }
        let labels =
            self.partition(longer.iter().map(|contexts| self.cluster(1, self.tally(contexts))).collect());
        let firsts = Vec::from_iter((0..labels.len()).filter(|&token| labels[token] == token));
        if firsts.len() > 1 {
            let child = |&first: &usize| {
                let own = labels.iter().zip(&longer).filter(|(label, _)| **label == first);
                self.node(&Vec::from_iter(own.flat_map(|(_, contexts)| contexts).copied()))
            };
            node.children = firsts.iter().map(child).collect();
            node.cluster_of =
                labels.iter().map(|label| firsts.partition_point(|first| first < label) as u8).collect();
        }
        node
    }
}

pub struct Parsimonious {
    root: Node,
    eta: f64,
    alphabet: usize,
    depth: usize,
    /// The latest first.
    history: VecDeque<u32>,
}

impl Parsimonious {
    pub fn new(counts: &Counts, depth: usize, alpha: f64, eta: f64) -> Self {
        let alphabet = counts.alphabet;
        let fitter = Fitter {
            counts,
            contexts: SuffixTree::new(counts, depth),
            dirichlet: Dirichlet::new(eta, alphabet, counts.levels[0].counts[0] as usize),
            seating: rising(1.0, alphabet).into_iter().map(|gamma| alpha.ln() + gamma).collect(),
        };
        Self { root: fitter.node(&[EMPTY]), eta, alphabet, depth, history: VecDeque::new() }
    }
}

impl Predictor for Parsimonious {
    fn reset(&mut self) {
        self.history.clear();
    }

    /// Near the start of a document, an inner node predicts.
    fn probability(&self, token: u32) -> f64 {
        let Node { counts, total, .. } = self.history.iter().fold(&self.root, |node, &older| {
            node.cluster_of.get(older as usize).map_or(node, |&cluster| &node.children[usize::from(cluster)])
        });
        let count = counts.binary_search_by_key(&token, |&(token, _)| token).map_or(0, |at| counts[at].1);
        (f64::from(count) + self.eta) / (f64::from(*total) + self.alphabet as f64 * self.eta)
    }

    fn advance(&mut self, token: u32) {
        self.history.push_front(token);
        self.history.truncate(self.depth);
    }
}
