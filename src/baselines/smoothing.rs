//! The n-gram models of Chen and Goodman (1998). Each ends as the same two tables, which are those of an ARPA file.

use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;

use super::Predictor;
use super::counts::{Counts, EMPTY, Gram};

#[derive(Clone, Copy)]
pub enum Smoothing {
    Additive {
        delta: f64,
    },
    JelinekMercer {
        lambda: f64,
    },
    /// Larger counts are not discounted.
    Katz {
        cutoff: usize,
    },
    WittenBell,
    Absolute {
        discount: f64,
    },
    KneserNey {
        discount: f64,
    },
    ModifiedKneserNey,
}

pub struct BackOff {
    counts: Arc<Counts>,
    /// For each level: that of an n-gram's last token after its others.
    probabilities: Vec<Vec<f64>>,
    /// For each level but the last: what multiplies the shorter context's probability of any other token.
    weights: Vec<Vec<f32>>,
    context: Gram,
}

/// How many of `counts` are 0, 1, and so on to `most`.
fn counts_of_counts(counts: &[u32], most: usize) -> Vec<f64> {
    let mut found = vec![0.0; most + 2];
    counts.iter().for_each(|&count| found[(count as usize).min(most + 1)] += 1.0);
    found
}

/// What is taken from counts of 0, 1, 2, and 3 or more (equation 26). Where that is undefined or out of range, as is
/// usual for bytes, it is half the count.
fn modified_discounts(counts: &[u32]) -> [f64; 4] {
    let n = counts_of_counts(counts, 4);
    let estimate = |r: usize| r as f64 - (r + 1) as f64 * n[1] / (n[1] + 2.0 * n[2]) * n[r + 1] / n[r];
    std::array::from_fn(|r| {
        Some(estimate(r)).filter(|&discount| discount > 0.0 && discount < r as f64).unwrap_or(r as f64 / 2.0)
    })
}

/// What is left of each count up to `cutoff`, by Good-Turing. Where that is out of range, it is half a count less.
fn katz_counts(counts: &[u32], cutoff: usize) -> Vec<f64> {
    let n = counts_of_counts(counts, cutoff + 1);
    let common = (cutoff + 1) as f64 * n[cutoff + 1] / n[1];
    let estimate = |r: usize| ((r + 1) as f64 * n[r + 1] / n[r] - r as f64 * common) / (1.0 - common);
    (0..=cutoff)
        .map(|r| {
            Some(estimate(r))
                .filter(|&left| left > 0.0 && left < r as f64)
                .unwrap_or((r as f64 - 0.5).max(0.0))
        })
        .collect()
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

    /// Adds an order. `fill` is given a context's followers with their probabilities so far. It replaces those, and
    /// returns the weight of the rest.
    fn deepen(&mut self, mut fill: impl FnMut(Range<usize>, &mut [f64]) -> f64) {
        let length = self.weights.len();
        let lower = self.counts.levels[length + 1]
            .suffixes
            .iter()
            .map(|&suffix| self.probabilities[length][suffix as usize]);
        let mut probabilities = Vec::from_iter(lower);
        let mut weights = vec![1.0; self.probabilities[length].len()];
        for (context, followers) in self.counts.contexts(length) {
            weights[context] = fill(followers.clone(), &mut probabilities[followers]) as f32;
        }
        self.probabilities.push(probabilities);
        self.weights.push(weights);
    }

    /// Adds an order in which follower `i` has `own(i)` of its context's `whole`, and the shorter context has the rest.
    pub fn interpolate(&mut self, own: impl Fn(usize) -> f64, whole: impl Fn(Range<usize>) -> f64) {
        self.deepen(|followers, probabilities| {
            let whole = whole(followers.clone());
            let rest = 1.0 - followers.clone().map(&own).sum::<f64>() / whole;
            followers.zip(probabilities).for_each(|(follower, p)| *p = own(follower) / whole + rest * *p);
            rest
        });
    }

    pub fn new(counts: &Arc<Counts>, order: usize, smoothing: Smoothing) -> Self {
        let mut model = Self::uniform(counts);
        for length in 1..=order {
            let continues = length < order
                && matches!(smoothing, Smoothing::KneserNey { .. } | Smoothing::ModifiedKneserNey);
            let lowered = continues.then(|| counts.lowered(length, 1));
            let seen = lowered.as_ref().unwrap_or(&counts.levels[length].counts);
            let count = |follower: usize| f64::from(seen[follower]);
            let total = |followers: Range<usize>| followers.map(count).sum::<f64>();
            match smoothing {
                Smoothing::Additive { .. } if length < order => model.interpolate(|_| 0.0, |_| 1.0),
                Smoothing::Additive { delta } => {
                    model.interpolate(count, |all| total(all) + delta * counts.alphabet as f64)
                }
                Smoothing::JelinekMercer { lambda } => model.interpolate(count, |all| total(all) / lambda),
                Smoothing::WittenBell => model.interpolate(count, |all| all.len() as f64 + total(all)),
                Smoothing::Absolute { discount } | Smoothing::KneserNey { discount } => {
                    model.interpolate(|i| (count(i) - discount).max(0.0), total)
                }
                Smoothing::ModifiedKneserNey => {
                    let discounts = modified_discounts(seen);
                    model.interpolate(|i| count(i) - discounts[seen[i].min(3) as usize], total);
                }
                Smoothing::Katz { cutoff } => {
                    let left = katz_counts(seen, cutoff);
                    let own = |follower: usize| {
                        left.get(seen[follower] as usize).copied().unwrap_or(count(follower))
                    };
                    model.deepen(|followers, probabilities| {
                        let kept = followers.clone().map(own).sum::<f64>();
                        let unseen = 1.0 - probabilities.iter().sum::<f64>();
                        // If nothing was discounted, one more count goes to unseen tokens, provided that there are any.
                        let whole = match total(followers.clone()) {
                            _ if followers.len() == counts.alphabet || unseen < 1e-12 => kept,
                            total => total + f64::from(total == kept),
                        };
                        followers.zip(probabilities).for_each(|(follower, p)| *p = own(follower) / whole);
                        (1.0 - kept / whole) / unseen.max(1e-12)
                    });
                }
            }
        }
        model
    }

    /// `spell` gives each token's word. Words of `missing` are added with no probability, since readers demand them.
    pub fn write_arpa(
        &self,
        out: &mut impl Write,
        spell: &dyn Fn(u32) -> String,
        missing: &[&str],
    ) -> io::Result<()> {
        let counts = &self.counts;
        let log = |p: f64| p.log10().clamp(-99.0, 99.0) as f32;
        let order = (1..self.probabilities.len())
            .take_while(|&length| !self.probabilities[length].is_empty())
            .count();
        writeln!(out, "\\data\\\nngram 1={}", counts.alphabet + missing.len())?;
        (2..=order)
            .try_for_each(|length| writeln!(out, "ngram {length}={}", self.probabilities[length].len()))?;
        writeln!(out, "\n\\1-grams:")?;
        missing.iter().try_for_each(|word| writeln!(out, "-99\t{word}"))?;
        for token in (0..counts.alphabet as u32).filter(|&token| counts.follower(EMPTY, token).is_none()) {
            writeln!(out, "{}\t{}", log(self.after(EMPTY, token)), spell(token))?;
        }
        for length in 1..=order {
            if length > 1 {
                writeln!(out, "\n\\{length}-grams:")?;
            }
            // The n-grams are sorted, so each of a line's prefixes only ever moves forward.
            let mut prefixes = vec![0; length + 1];
            for (index, &p) in self.probabilities[length].iter().enumerate() {
                prefixes[length] = index;
                for shorter in (1..length).rev() {
                    while counts.followers((shorter, prefixes[shorter])).end <= prefixes[shorter + 1] {
                        prefixes[shorter] += 1;
                    }
                }
                let words: Vec<String> =
                    (1..=length).map(|at| spell(counts.levels[at].tokens[prefixes[at]])).collect();
                let weight = if length < order {
                    format!("\t{}", log(self.weights[length][index].into()))
                } else {
                    String::new()
                };
                writeln!(out, "{}\t{}{weight}", log(p.min(1.0)), words.join(" "))?;
            }
        }
        writeln!(out, "\n\\end\\")
    }

    fn after(&self, context: Gram, token: u32) -> f64 {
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
        self.context = self.counts.after(self.context, token, self.weights.len());
    }

    fn back_off(&self) -> Option<&BackOff> {
        Some(self)
    }
}
