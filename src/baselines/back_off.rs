//! A back-off model: the two tables of an ARPA file, on the n-grams of some counts.

use std::ops::Range;
use std::sync::Arc;

use super::counts::{Counts, EMPTY, Gram};
use super::{Predictor, Term};

#[derive(Clone)]
pub struct BackOff {
    pub counts: Arc<Counts>,
    /// For each level: that of an n-gram's last token after its others.
    pub probabilities: Vec<Vec<f64>>,
    /// For each level but the last: what multiplies the shorter context's probability of any other token.
    pub weights: Vec<Vec<f32>>,
    context: Gram,
}

impl BackOff {
    pub fn uniform(counts: &Arc<Counts>) -> Self {
        Self {
            probabilities: vec![vec![1.0 / counts.alphabet as f64]],
            weights: Vec::new(),
            context: EMPTY,
            counts: counts.clone(),
        }
    }

    pub fn order(&self) -> usize {
        self.weights.len()
    }

    /// Adds an order. `fill` is given a context and its followers, with their probabilities so far. It replaces those, and
    /// returns the weight of the rest.
    pub fn deepen(&mut self, mut fill: impl FnMut(usize, Range<usize>, &mut [f64]) -> f64) {
        let length = self.order();
        let lower = self.counts.levels[length + 1]
            .suffixes
            .iter()
            .map(|&suffix| self.probabilities[length][suffix as usize]);
        let mut probabilities = Vec::from_iter(lower);
        let mut weights = vec![1.0; self.probabilities[length].len()];
        for (context, followers) in self.counts.contexts(length) {
            weights[context] = fill(context, followers.clone(), &mut probabilities[followers]) as f32;
        }
        self.probabilities.push(probabilities);
        self.weights.push(weights);
    }

    /// Adds an order in which follower `i` has `own(i)` of its context's `whole`, and the shorter context has the rest.
    pub fn interpolate(&mut self, own: impl Fn(usize) -> f64, whole: impl Fn(Range<usize>) -> f64) {
        self.deepen(|_, followers, probabilities| {
            let whole = whole(followers.clone());
            let rest = 1.0 - followers.clone().map(&own).sum::<f64>() / whole;
            followers.zip(probabilities).for_each(|(follower, p)| *p = own(follower) / whole + rest * *p);
            rest
        });
    }

    /// For each context of each length, the probability of all the tokens that it does not list.
    pub fn left_over(&self) -> Vec<Vec<f64>> {
        (0..self.order()).fold(Vec::new(), |mut left_over, length| {
            let unlisted = self.unlisted(length, &left_over).into_iter().zip(&self.weights[length]);
            left_over.push(unlisted.map(|(unlisted, &weight)| unlisted * f64::from(weight)).collect());
            left_over
        })
    }

    /// For each context of `length`, what its suffix gives the tokens that it does not list.
    pub fn unlisted(&self, length: usize, left_over: &[Vec<f64>]) -> Vec<f64> {
        let counts = &self.counts;
        let lower = &self.probabilities[length];
        let Some(shorter) = length.checked_sub(1) else {
            return vec![(counts.alphabet - counts.followers(EMPTY).len()) as f64 * lower[0]];
        };
        let mut unlisted = vec![1.0; lower.len()];
        for (context, followers) in counts.contexts(length) {
            let own = &counts.levels[length + 1].suffixes[followers];
            unlisted[context] -= own.iter().map(|&suffix| lower[suffix as usize]).sum::<f64>();
            // The subtraction has cancelled most of the digits, so the tokens are added up instead.
            if unlisted[context] < 1e-2 {
                let suffix = counts.levels[length].suffixes[context] as usize;
                let others = counts.followers((shorter, suffix));
                let others = others.filter(|&follower| own.binary_search(&(follower as u32)).is_err());
                unlisted[context] =
                    left_over[shorter][suffix] + others.map(|other| lower[other]).sum::<f64>();
            }
        }
        unlisted
    }

    /// Sets the weights of the contexts of `length`, so that each has its `left_over`.
    pub fn reweigh(&mut self, length: usize, left_over: &[Vec<f64>]) {
        let both = left_over[length].iter().zip(self.unlisted(length, left_over));
        self.weights[length] = both
            .map(|(left, unlisted)| if unlisted > 0.0 { (left / unlisted) as f32 } else { 1.0 })
            .collect();
    }

    pub fn after(&self, context: Gram, token: u32) -> f64 {
        let mut weight = 1.0;
        for (length, index) in self.counts.suffixes(context) {
            match self.counts.follower((length, index), token) {
                Some(follower) => return weight * self.probabilities[length + 1][follower],
                None => weight *= f64::from(self.weights[length][index]),
            }
        }
        weight * self.probabilities[0][0]
    }
}

impl Predictor for BackOff {
    fn reset(&mut self) {
        self.context = EMPTY;
    }

    fn probability(&self, token: u32) -> f64 {
        self.after(self.context, token)
    }

    fn advance(&mut self, token: u32) {
        self.context = self.counts.after(self.context, token, self.order());
    }

    fn back_off(&self) -> Option<&BackOff> {
        Some(self)
    }

    /// What each context adds to its suffix's weighted probability. In an interpolated model that is its own estimate.
    fn terms(&self) -> (Vec<Term>, f64) {
        let mut weight = 1.0;
        let term = |context @ (length, index): Gram| {
            let level = &self.counts.levels[length + 1];
            let own = f64::from(self.weights[length][index]);
            let added = |follower: usize| {
                let lower = own * self.probabilities[length][level.suffixes[follower] as usize];
                (level.tokens[follower], weight * (self.probabilities[length + 1][follower] - lower).max(0.0))
            };
            let term = self.counts.followers(context).map(added).collect();
            weight *= own;
            term
        };
        (self.counts.suffixes(self.context).map(term).collect(), weight * self.probabilities[0][0])
    }
}
