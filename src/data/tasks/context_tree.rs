//! A source whose best loss is known: a random parsimonious context tree (Ghani, Heard and Sanna Passino, section 2.3.3).
//!
//! A node's children partition the alphabet, by the next older token, and a leaf holds the law of the next token.

use rand::Rng;
use rand_distr::Gamma;

use crate::autograd::{Score, UNSCORED};
use crate::config::ContextTreeConfig;
use crate::data::{self, Example, Examples};
use crate::error::require;
use crate::model::Batch;
use crate::random::{self, Random};
use crate::{Error, Result};

enum Node {
    /// The child for each token, by its place among the nodes.
    Inner(Vec<u32>),
    Leaf(Vec<f64>),
}

pub struct ContextTree {
    /// From the root on, level after level.
    nodes: Vec<Node>,
    pub vocab_size: usize,
    pub depth: usize,
}

/// Each token's cluster by the Chinese restaurant process, and how many clusters there are.
fn seat(tokens: usize, alpha: f64, random: &mut Random) -> (Vec<u32>, u32) {
    let (mut clusters, mut count) = (Vec::with_capacity(tokens), 0);
    for seated in 0..tokens {
        // Joining a token that is drawn uniformly is joining a cluster by its size.
        let neighbour = clusters.get(random.random_range(0.0..seated as f64 + alpha) as usize).copied();
        clusters.push(neighbour.unwrap_or(count));
        count += u32::from(neighbour.is_none());
    }
    (clusters, count)
}

impl ContextTree {
    pub fn new(
        ContextTreeConfig { depth, alpha, eta, lambda }: ContextTreeConfig,
        vocab_size: usize,
        seed: u64,
    ) -> Result<Self> {
        let gamma = Gamma::new(eta, 1.0)
            .map_err(|cause| Error::Input(format!("cannot draw with an `eta` of {eta}: {cause}")))?;
        // Apart, so that `eta` leaves the tree's shape alone.
        let [mut shape, mut laws] =
            ["tree shape", "tree leaves"].map(|purpose| random::stream(seed, purpose, 0));
        let mut depths = vec![0];
        let mut nodes = Vec::new();
        while let Some(&level) = depths.get(nodes.len()) {
            let (clusters, count) =
                if level < depth { seat(vocab_size, alpha, &mut shape) } else { (Vec::new(), 1) };
            nodes.push(if count > 1 {
                let first = depths.len();
                depths.resize(first + count as usize, level + 1);
                Node::Inner(clusters.into_iter().map(|cluster| first as u32 + cluster).collect())
            } else {
                let weights =
                    Vec::from_iter((0..vocab_size).map(|_| laws.sample(gamma).max(f64::MIN_POSITIVE)));
                let total: f64 = weights.iter().sum();
                Node::Leaf(
                    weights
                        .iter()
                        .map(|weight| (1.0 - lambda) * weight / total + lambda / vocab_size as f64)
                        .collect(),
                )
            });
            require!(
                depths.len() * vocab_size <= ContextTreeConfig::MOST_ENTRIES,
                Limit,
                "this seed's tree has more than {} probabilities; lower `data.depth`",
                ContextTreeConfig::MOST_ENTRIES
            );
        }
        Ok(Self { nodes, vocab_size, depth })
    }

    pub fn has_memory(&self) -> bool {
        self.nodes.len() > 1
    }

    /// The law of the token after `history`, which has at least `depth` tokens.
    fn after(&self, history: &[u32]) -> &[f64] {
        let (mut node, mut older) = (0, history.len());
        loop {
            match &self.nodes[node] {
                Node::Leaf(law) => return law,
                Node::Inner(children) => {
                    older -= 1;
                    node = children[history[older] as usize] as usize;
                }
            }
        }
    }

    /// The source starts from uniform tokens that are not shown. A token is scored if its whole context is.
    pub fn generate(&self, seq_len: usize, random: &mut Random) -> Example {
        let mut tokens =
            Vec::from_iter((0..self.depth).map(|_| random.random_range(0..self.vocab_size as u32)));
        for _ in 0..=seq_len {
            let mut left: f64 = random.random();
            let passed = self.after(&tokens).iter().take_while(|&p| {
                left -= p;
                left >= 0.0
            });
            tokens.push(passed.count().min(self.vocab_size - 1) as u32);
        }
        let mut example = Example::unscored(tokens[self.depth..][..seq_len].to_vec());
        example.targets[self.depth - 1..].copy_from_slice(&tokens[2 * self.depth..]);
        example
    }

    /// Its own loss on the scored tokens of `batch`.
    pub fn score(&self, batch: &Batch) -> Score {
        let mut score = Score::default();
        for rows in batch.segments.iter() {
            for at in rows.clone().filter(|&at| batch.targets[at] != UNSCORED) {
                score.nats -= self.after(&batch.ids[rows.start..=at])[batch.targets[at] as usize].ln();
                score.tokens += 1;
            }
        }
        score
    }

    /// The same for `examples`, in nats a token.
    pub fn loss(&self, examples: Examples) -> Result<f64> {
        let mut total = Score::default();
        for example in examples {
            total += self.score(&data::batch([example].into_iter())?);
        }
        Ok(total.loss())
    }
}
