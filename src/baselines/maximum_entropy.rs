//! A maximum entropy model with a feature for each n-gram, trained hierarchically (Wu and Khudanpur, 2000).
//!
//! ```text
//! p(w|h) = s(hw) / z(h)     s(hw) = α(hw) s(h'w)     z(h) = z(h') + Σ over listed hw of (s(hw) - s(h'w))
//! ```
//!
//! `h'` is `h` without its oldest token. So all normalisers cost one step for each n-gram, and so do the expected counts.

use std::sync::Arc;

use super::back_off::BackOff;
use super::counts::Counts;
use super::lbfgs;

/// What training holds for each n-gram: the optimizer's history, and a dozen other numbers.
pub const BYTES_PER_GRAM: f64 = 8.0 * (2 * lbfgs::HISTORY + 12) as f64;

/// `s` for each n-gram, from the empty one on, and `z` for each context, from the uniform model's on.
struct Scores {
    grams: Vec<Vec<f64>>,
    normalisers: Vec<Vec<f64>>,
}

impl Scores {
    /// `weights` are `ln α`, level after level.
    fn new(counts: &Counts, order: usize, weights: &[f64]) -> Self {
        let mut weights = weights.iter();
        let mut grams = vec![vec![1.0]];
        let mut normalisers = vec![vec![counts.alphabet as f64]];
        for length in 0..order {
            let suffixes = &counts.levels[length + 1].suffixes;
            let lower = |gram: usize| grams[length][suffixes[gram] as usize];
            let own =
                Vec::from_iter((0..suffixes.len()).zip(&mut weights).map(|(gram, x)| x.exp() * lower(gram)));
            let normaliser = |(context, &suffix): (usize, &u32)| {
                let followers = counts.followers((length, context));
                let others = normalisers[length][suffix as usize] - followers.clone().map(lower).sum::<f64>();
                others.max(0.0) + own[followers].iter().sum::<f64>()
            };
            normalisers.push(counts.levels[length].suffixes.iter().enumerate().map(normaliser).collect());
            grams.push(own);
        }
        Self { grams, normalisers }
    }

    /// How often the model expects each n-gram in the training text, level after level. `visits` are its contexts'.
    fn expected(&self, counts: &Counts, visits: &[Vec<f64>]) -> Vec<f64> {
        let mut levels = Vec::new();
        // What the longer contexts pass on: the sum of their `visits / z`, and what their n-grams add to `s` times that.
        let order = visits.len();
        let mut shares = vec![0.0; visits[order - 1].len()];
        let mut expected = vec![0.0; self.grams[order].len()];
        for length in (0..order).rev() {
            let mut lower_shares = vec![0.0; self.normalisers[length].len()];
            let mut lower = vec![0.0; self.grams[length].len()];
            for (context, followers) in counts.contexts(length) {
                let share = shares[context] + visits[length][context] / self.normalisers[length + 1][context];
                lower_shares[counts.levels[length].suffixes[context] as usize] += share;
                for gram in followers {
                    let suffix = counts.levels[length + 1].suffixes[gram] as usize;
                    expected[gram] += share * self.grams[length + 1][gram];
                    lower[suffix] += expected[gram] - share * self.grams[length][suffix];
                }
            }
            levels.push(std::mem::replace(&mut expected, lower));
            shares = lower_shares;
        }
        levels.into_iter().rev().flatten().collect()
    }
}

/// The most probable weights, level after level, if each has a Gaussian prior of `variance`.
pub fn train(counts: &Counts, order: usize, variance: f64, iterations: usize) -> Vec<f64> {
    let visits = counts.longest_contexts(order);
    let seen = Vec::from_iter(
        counts.levels[1..=order].iter().flat_map(|level| &level.counts).copied().map(f64::from),
    );
    let preconditioner = Vec::from_iter(seen.iter().map(|count| 1.0 / (count + 1.0 / variance)));
    lbfgs::minimise(&preconditioner, iterations, |weights| {
        let scores = Scores::new(counts, order, weights);
        let contexts = visits.iter().flatten().zip(scores.normalisers[1..].iter().flatten());
        let mut loss: f64 =
            contexts.filter(|(visits, _)| **visits > 0.0).map(|(visits, z)| visits * z.ln()).sum();
        let mut gradient = scores.expected(counts, &visits);
        for ((gradient, weight), seen) in gradient.iter_mut().zip(weights).zip(&seen) {
            loss += weight * (weight / (2.0 * variance) - seen);
            *gradient += weight / variance - seen;
        }
        (loss, gradient)
    })
}

/// It is a back-off model, with the weights `z(h') / z(h)`.
pub fn model(counts: &Arc<Counts>, order: usize, weights: &[f64]) -> BackOff {
    let Scores { grams, normalisers } = Scores::new(counts, order, weights);
    let mut model = BackOff::uniform(counts);
    for length in 0..order {
        model.deepen(|context, followers, probabilities| {
            let normaliser = normalisers[length + 1][context];
            followers.zip(probabilities).for_each(|(gram, p)| *p = grams[length + 1][gram] / normaliser);
            normalisers[length][counts.levels[length].suffixes[context] as usize] / normaliser
        });
    }
    model
}
