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

/// A cluster's similarities with those before it, and the place of the highest.
struct Row {
    similarities: Vec<f64>,
    partner: usize,
}

impl Row {
    fn new(similarities: Vec<f64>) -> Self {
        let mut row = Self { similarities, partner: 0 };
        row.search();
        row
    }

    fn search(&mut self) {
        let all = self.similarities.iter().enumerate();
        self.partner = all.max_by(|a, b| a.1.total_cmp(b.1)).map_or(0, |(place, _)| place);
    }

    fn highest(&self) -> f64 {
        self.similarities[self.partner]
    }

    /// The cluster `gone` has merged into `kept`, which now has `similarity`.
    fn update(&mut self, kept: usize, gone: usize, similarity: f64) {
        let before = self.highest();
        self.similarities[kept] = similarity;
        if let Some(similarity) = self.similarities.get_mut(gone) {
            *similarity = f64::NEG_INFINITY;
        }
        if similarity >= before {
            self.partner = kept;
        } else if [kept, gone].contains(&self.partner) {
            self.search();
        }
    }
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

    fn merged(&self, a: &Cluster, b: &Cluster) -> Cluster {
        let (full, other) = if a.counts.is_empty() { (b, a) } else { (a, b) };
        let mut counts = full.counts.clone();
        counts.iter_mut().zip(&other.counts).for_each(|(count, more)| *count += more);
        self.cluster(a.size + b.size, counts)
    }

    /// The best partition on the greedy path from singletons to one cluster. A cluster goes by its least token, and the result
    /// has each token's.
    fn partition(&self, mut clusters: Vec<Cluster>) -> Vec<usize> {
        let mut labels = Vec::from_iter(0..clusters.len());
        let row = |clusters: &[Cluster], labels: &[usize], own: usize| {
            let similarity = |other: usize| {
                if labels[other] == other {
                    self.similarity(&clusters[own], &clusters[other])
                } else {
                    f64::NEG_INFINITY
                }
            };
            Row::new((0..own).map(similarity).collect())
        };
        let mut rows = Vec::from_iter((0..labels.len()).map(|own| row(&clusters, &labels, own)));
        let mut alive = Vec::from_iter(1..labels.len());
        let (mut score, mut best) = (0.0, (0.0, labels.clone()));
        while let Some(&gone) =
            alive.iter().max_by(|&&a, &&b| rows[a].highest().total_cmp(&rows[b].highest()))
        {
            let kept = rows[gone].partner;
            score += rows[gone].highest();
            clusters[kept] = self.merged(&clusters[kept], &clusters[gone]);
            labels.iter_mut().filter(|label| **label == gone).for_each(|label| *label = kept);
            alive.retain(|&cluster| cluster != gone);
            rows[kept] = row(&clusters, &labels, kept);
            for &later in alive.iter().filter(|&&cluster| cluster > kept) {
                rows[later].update(kept, gone, self.similarity(&clusters[later], &clusters[kept]));
            }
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
