//! The n-gram models of Chen and Goodman (1998). Each ends as a [`BackOff`] model.

use std::ops::Range;
use std::sync::Arc;

use super::back_off::BackOff;
use super::counts::Counts;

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

/// How many of `counts` are 0, 1, and so on to `most`.
fn counts_of_counts(counts: &[u32], most: usize) -> Vec<f64> {
    let mut found = vec![0.0; most + 2];
    counts.iter().for_each(|&count| found[(count as usize).min(most + 1)] += 1.0);
    found
}

/// What is taken from counts of 0, 1, 2, and 3 or more (equation 26). Where that is undefined or out of range, as is
/// usual for bytes, it is half the count.
pub fn modified_discounts(counts: &[u32]) -> [f64; 4] {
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
                    model.deepen(|_, followers, probabilities| {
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
}
