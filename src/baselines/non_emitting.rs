//! The non-emitting Markov model (Ristad and Thomas, 1997): Jelinek-Mercer in which backing off lasts.
//!
//! The hidden state is the length of the context. From length `i` the model emits by relative frequency with the probability
//! `λ`, and then has length `i + 1`; or else it drops to `i - 1` and tries again. Length 0 drops to a uniform guess.

use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::counts::{Counts, EMPTY, Gram};
use super::{Predictor, Text};

/// Which contexts share a `λ`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tying {
    /// Those of one length whose counts, and numbers of different followers, are in the same half octave.
    Buckets,
    /// Those for which both are equal.
    Exact,
    None,
}

/// How the `λ` are found.
#[derive(Clone, Copy)]
pub enum Lambdas {
    Fixed(f64),
    /// By expectation-maximisation on each of `blocks` parts of the text, with the counts of the others.
    Fitted {
        tying: Tying,
        blocks: usize,
        iterations: usize,
    },
}

/// Of a context that has no counts. Its `λ` is 0.
const UNSEEN: u32 = 0;
/// What both expected counts of a `λ` start from.
const PRIOR: f64 = 0.1;

/// One length of context at one token.
#[derive(Clone, Copy)]
struct Choice {
    class: u32,
    frequency: f32,
}

/// The chain of lengths.
struct Chain {
    /// By class.
    lambdas: Vec<f64>,
    order: usize,
    /// Otherwise each token starts from the longest context again.
    persists: bool,
    uniform: f64,
}

impl Chain {
    fn start(&self) -> Vec<f64> {
        (1..=self.order).map(|length| f64::from(length == self.order)).collect()
    }

    fn after(&self, length: usize) -> usize {
        if self.persists { (length + 1).min(self.order - 1) } else { self.order - 1 }
    }

    /// Turns a law over lengths into the probability of reaching each.
    fn descend(&self, law: &mut [f64], class: impl Fn(usize) -> u32) {
        for length in (1..self.order).rev() {
            law[length - 1] += law[length] * (1.0 - self.lambdas[class(length) as usize]);
        }
    }

    /// The probability of reaching `length` and emitting there a token of `frequency`.
    fn emitted(&self, reached: &[f64], length: usize, class: u32, frequency: f64) -> f64 {
        let lambda = self.lambdas[class as usize];
        reached[length] * (lambda * frequency + if length == 0 { (1.0 - lambda) * self.uniform } else { 0.0 })
    }

    /// Writes the law over lengths after a token, and returns that token's probability.
    fn emit(&self, law: &mut [f64], emitted: impl Fn(usize) -> f64) -> f64 {
        law.fill(0.0);
        (0..self.order).for_each(|length| law[self.after(length)] += emitted(length));
        let probability: f64 = law.iter().sum();
        law.iter_mut().for_each(|share| *share /= probability);
        probability
    }

    /// Adds how often each class is expected to emit and to drop in a run of tokens: the forward-backward algorithm.
    fn expect(&self, choices: &[Choice], expected: &mut [[f64; 2]]) {
        let mut law = self.start();
        let mut reached = Vec::with_capacity(choices.len());
        let probabilities = Vec::from_iter(choices.chunks(self.order).map(|choices| {
            self.descend(&mut law, |length| choices[length].class);
            reached.extend_from_slice(&law);
            let reached = &reached[reached.len() - self.order..];
            self.emit(&mut law, |i| self.emitted(reached, i, choices[i].class, choices[i].frequency.into()))
        }));
        // The probability of the tokens to come from each length, over their probability.
        let mut future = vec![1.0; self.order];
        let mut earlier = future.clone();
        let tokens = choices.chunks(self.order).zip(reached.chunks(self.order)).zip(probabilities);
        for ((choices, reached), probability) in tokens.rev() {
            let mut below = self.uniform * future[self.after(0)] / probability;
            for (length, &Choice { class, frequency }) in choices.iter().enumerate() {
                let lambda = self.lambdas[class as usize];
                let emits = lambda * f64::from(frequency) * future[self.after(length)] / probability;
                let drops = (1.0 - lambda) * below;
                expected[class as usize][0] += reached[length] * emits;
                expected[class as usize][1] += reached[length] * drops;
                below = emits + drops;
                earlier[length] = below;
            }
            std::mem::swap(&mut future, &mut earlier);
        }
    }
}

/// Counts from which a block can be taken out, and the classes of their contexts.
struct Tallies {
    /// For the contexts of each length: their followers' counts, and each one's total and number of different followers.
    grams: Vec<Vec<u32>>,
    contexts: Vec<Vec<[u32; 2]>>,
    tying: Tying,
    classes: FxHashMap<[u32; 3], u32>,
}

impl Tallies {
    fn new(counts: &Counts, order: usize, tying: Tying) -> Self {
        let contexts = counts.tabulate(order, |context @ (length, _)| {
            let followers = &counts.levels[length + 1].counts[counts.followers(context)];
            [followers.iter().sum(), followers.iter().filter(|&&count| count > 0).count() as u32]
        });
        let grams = counts.levels[1..=order].iter().map(|level| level.counts.clone()).collect();
        Self { grams, contexts, tying, classes: FxHashMap::default() }
    }

    fn change(&mut self, (length, context): Gram, gram: usize, by: i32) {
        let (count, [total, different]) =
            (&mut self.grams[length][gram], &mut self.contexts[length][context]);
        *different -= u32::from(*count > 0);
        (*count, *total) = (count.wrapping_add_signed(by), total.wrapping_add_signed(by));
        *different += u32::from(*count > 0);
    }

    fn class(&mut self, (length, context): Gram) -> u32 {
        let [total, different] = self.contexts[length][context];
        let bucket = |count: u32| u64::from(count).pow(2).ilog2();
        let key = match self.tying {
            _ if total == 0 => return UNSEEN,
            Tying::None => {
                return (1 + self.contexts[..length].iter().map(Vec::len).sum::<usize>() + context) as u32;
            }
            Tying::Buckets => [length as u32, bucket(total), bucket(different)],
            Tying::Exact => [0, total, different],
        };
        let next = 1 + self.classes.len() as u32;
        *self.classes.entry(key).or_insert(next)
    }

    /// The choices at each token of `text` that is predicted, by the counts without its block; and the runs among them, which
    /// end with a block or a document.
    fn held_out(&mut self, text: &Text, counts: &Counts, blocks: usize) -> (Vec<Choice>, Vec<Range<usize>>) {
        let order = self.grams.len();
        // Each token's longest context, its place among the followers, and whether it ends a document.
        let mut tokens = Vec::with_capacity(text.tokens.len());
        for document in text.documents() {
            let mut context = EMPTY;
            for (seen, &token) in (1..).zip(document) {
                let gram = counts.follower(context, token).filter(|_| text.start != Some(token));
                tokens.extend(gram.map(|gram| (context, gram, seen == document.len())));
                context = counts.after(context, token, order);
            }
        }
        let pairs = |&(context, gram, _): &(Gram, usize, bool)| {
            counts.suffixes(context).zip(counts.suffixes((context.0 + 1, gram)).map(|(_, gram)| gram))
        };
        let mut choices = vec![Choice { class: UNSEEN, frequency: 0.0 }; tokens.len() * order];
        let mut runs = Vec::new();
        let mut end = 0;
        for block in tokens.chunks(tokens.len().div_ceil(blocks).max(1)) {
            block.iter().flat_map(pairs).for_each(|(context, gram)| self.change(context, gram, -1));
            for (token, choices) in block.iter().zip(choices[end..].chunks_mut(order)) {
                for (context @ (length, index), gram) in pairs(token) {
                    let frequency =
                        self.grams[length][gram] as f32 / self.contexts[length][index][0].max(1) as f32;
                    choices[length] = Choice { class: self.class(context), frequency };
                }
            }
            block.iter().flat_map(pairs).for_each(|(context, gram)| self.change(context, gram, 1));
            for run in block.split_inclusive(|&(.., is_last)| is_last) {
                runs.push(end..end + run.len() * order);
                end += run.len() * order;
            }
        }
        (choices, runs)
    }
}

pub struct NonEmitting {
    counts: Arc<Counts>,
    chain: Chain,
    /// For each context: its class, and how often it has a follower.
    contexts: Vec<Vec<[u32; 2]>>,
    /// Those that end the text, from the empty one on, and the probability of reaching each length.
    active: Vec<Gram>,
    reached: Vec<f64>,
}

impl NonEmitting {
    pub fn new(text: &Text, counts: &Arc<Counts>, order: usize, persists: bool, lambdas: Lambdas) -> Self {
        let (first, tying, blocks, iterations) = match lambdas {
            Lambdas::Fixed(lambda) => (lambda, Tying::Buckets, 1, 0),
            Lambdas::Fitted { tying, blocks, iterations } => (0.5, tying, blocks, iterations),
        };
        let mut tallies = Tallies::new(counts, order, tying);
        let (choices, runs) =
            if iterations > 0 { tallies.held_out(text, counts, blocks) } else { Default::default() };
        let contexts = counts.tabulate(order, |context @ (length, index)| {
            [tallies.class(context), tallies.contexts[length][index][0]]
        });
        let used = contexts
            .iter()
            .flatten()
            .map(|&[class, _]| class)
            .chain(choices.iter().map(|choice| choice.class));
        let classes = used.max().unwrap_or(UNSEEN) as usize + 1;
        let mut chain =
            Chain { lambdas: vec![first; classes], order, persists, uniform: 1.0 / counts.alphabet as f64 };
        chain.lambdas[UNSEEN as usize] = 0.0;
        for _ in 0..iterations {
            let mut expected = vec![[PRIOR; 2]; classes];
            runs.iter().for_each(|run| chain.expect(&choices[run.clone()], &mut expected));
            chain.lambdas = expected.iter().map(|[emits, drops]| emits / (emits + drops)).collect();
            chain.lambdas[UNSEEN as usize] = 0.0;
        }
        let mut model =
            Self { counts: counts.clone(), chain, contexts, active: Vec::new(), reached: Vec::new() };
        model.reset();
        model
    }

    fn class(&self, length: usize) -> u32 {
        self.active.get(length).map_or(UNSEEN, |&(_, index)| self.contexts[length][index][0])
    }

    fn enter(&mut self, context: Gram, mut law: Vec<f64>) {
        self.active = self.counts.suffixes(context).collect();
        self.active.reverse();
        self.chain.descend(&mut law, |length| self.class(length));
        self.reached = law;
    }

    fn emitted(&self, length: usize, token: u32) -> f64 {
        let frequency = self.active.get(length).and_then(|&context| {
            let count = self.counts.levels[length + 1].counts[self.counts.follower(context, token)?];
            Some(f64::from(count) / f64::from(self.contexts[length][context.1][1].max(1)))
        });
        self.chain.emitted(&self.reached, length, self.class(length), frequency.unwrap_or(0.0))
    }
}

impl Predictor for NonEmitting {
    fn reset(&mut self) {
        self.enter(EMPTY, self.chain.start());
    }

    fn probability(&self, token: u32) -> f64 {
        (0..self.chain.order).map(|length| self.emitted(length, token)).sum()
    }

    fn advance(&mut self, token: u32) {
        let mut law = vec![0.0; self.chain.order];
        self.chain.emit(&mut law, |length| self.emitted(length, token));
        let longest = self.active.last().copied().unwrap_or(EMPTY);
        self.enter(self.counts.after(longest, token, self.chain.order), law);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An expected count is `λ` or `1 - λ` times the derivative of the log-likelihood in that factor.
    #[test]
    fn the_expected_counts_are_the_gradient_of_the_likelihood() {
        let draws = crate::testing::Draw::new(0).ids(120, 5);
        let choices =
            Vec::from_iter(draws.chunks(2).map(|x| Choice { class: x[0], frequency: x[1] as f32 / 4.0 }));
        for persists in [false, true] {
            let chain = |lambdas: &[f64]| Chain { lambdas: lambdas.into(), order: 3, persists, uniform: 0.2 };
            let likelihood = |chain: Chain| {
                let mut law = chain.start();
                let token = |choices: &[Choice]| {
                    chain.descend(&mut law, |length| choices[length].class);
                    let reached = law.clone();
                    chain
                        .emit(&mut law, |i| {
                            chain.emitted(&reached, i, choices[i].class, choices[i].frequency.into())
                        })
                        .ln()
                };
                choices.chunks(3).map(token).sum::<f64>()
            };
            let lambdas = [0.0, 0.2, 0.5, 0.7, 0.9];
            let mut expected = [[0.0; 2]; 5];
            chain(&lambdas).expect(&choices, &mut expected);
            for (class, [emits, drops]) in expected.into_iter().enumerate().skip(1) {
                let [above, below] = [1e-6, -1e-6].map(|step| {
                    let mut moved = lambdas;
                    moved[class] += step;
                    likelihood(chain(&moved))
                });
                let slope = emits / lambdas[class] - drops / (1.0 - lambdas[class]);
                assert!((slope - (above - below) / 2e-6).abs() < 1e-6, "{class}: {slope}");
            }
        }
    }
}
