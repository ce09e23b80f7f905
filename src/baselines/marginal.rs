//! Marginal distribution constraints (Roark, Allauzen and Riley, 2013). The lower orders of a back-off model `Q` are fitted
//! anew, so that text drawn from the result has `Q`'s n-gram frequencies.
//!
//! A state is the longest context that the model lists. With `π` their stationary law, equation 8 gives an n-gram `gw`
//!
//! ```text
//! β(gw) = (Q(w|g) Σ π(h) - what longer n-grams predict of w) / how often w is predicted from g,
//! ```
//!
//! where `h` are the states that end in `g`. Each of those sums passes from a level to the one below.

use super::back_off::BackOff;
use super::counts::{Counts, EMPTY};
use super::text::END;

/// The power method stops when the law has moved by less than this in all, or after so many steps.
const TOLERANCE: f64 = 1e-5;
const MOST_STEPS: usize = 50;

/// The stationary mass that comes to the contexts of one length.
struct Flow {
    /// For each context: its own, and what backs off to it if no token is listed on the way.
    arriving: Vec<f64>,
    /// For each of their followers: the part of that which no longer context has taken, by listing the token too.
    reaching: Vec<f64>,
}

impl Flow {
    /// `longer` is that of the next longer contexts.
    fn new(model: &BackOff, length: usize, states: &[f64], longer: Option<&Self>) -> Self {
        let counts = &model.counts;
        let mut arriving = states.to_vec();
        let mut reaching = vec![0.0; model.probabilities[length + 1].len()];
        if let Some(longer) = longer {
            for (context, followers) in counts.contexts(length + 1) {
                let passed = longer.arriving[context] * f64::from(model.weights[length + 1][context]);
                arriving[counts.levels[length + 1].suffixes[context] as usize] += passed;
                let listed = &counts.levels[length + 2].suffixes[followers];
                listed.iter().for_each(|&suffix| reaching[suffix as usize] -= passed);
            }
        }
        for (context, followers) in counts.contexts(length) {
            for mass in &mut reaching[followers] {
                *mass = (*mass + arriving[context]).max(states[context]);
            }
        }
        Self { arriving, reaching }
    }
}

/// The states' shares of the training text, with one more visit to each.
fn visits(counts: &Counts, order: usize) -> Vec<Vec<f64>> {
    let mut states = counts.longest_contexts(order);
    for (length, states) in states.iter_mut().enumerate() {
        counts.contexts(length).for_each(|(context, _)| states[context] += 1.0);
    }
    normalised(states)
}

fn normalised(mut states: Vec<Vec<f64>>) -> Vec<Vec<f64>> {
    let total: f64 = states.iter().flatten().sum();
    states.iter_mut().flatten().for_each(|mass| *mass /= total);
    states
}

/// The law of states one token later.
fn step(model: &BackOff, states: &[Vec<f64>], unseen: f64) -> Vec<Vec<f64>> {
    let counts = &model.counts;
    let mut next = Vec::from_iter(model.probabilities.iter().map(|level| vec![0.0; level.len()]));
    let mut flow = None;
    for length in (0..model.order()).rev() {
        let Flow { reaching, .. } = flow.insert(Flow::new(model, length, &states[length], flow.as_ref()));
        let [shorter, grams] = &mut next[length..=length + 1] else { break };
        for (gram, mass) in grams.iter_mut().enumerate() {
            *mass += reaching[gram] * model.probabilities[length + 1][gram];
        }
        // After the end of a sentence comes the start of another.
        let marks =
            counts.start.and_then(|start| counts.follower(EMPTY, END).zip(counts.follower(EMPTY, start)));
        if let (0, Some((end, start))) = (length, marks) {
            grams[start] += std::mem::take(&mut grams[end]);
        }
        for (gram, mass) in grams.iter_mut().enumerate() {
            if length + 1 == model.order() || counts.followers((length + 1, gram)).is_empty() {
                shorter[counts.levels[length + 1].suffixes[gram] as usize] += std::mem::take(mass);
            }
        }
    }
    next[0][0] += flow.map_or(0.0, |flow| flow.arriving[0]) * unseen;
    next.pop();
    normalised(next)
}

/// By the power method, from `states`. `unseen` is the empty context's probability of the tokens that training lacks.
fn stationary(model: &BackOff, mut states: Vec<Vec<f64>>, unseen: f64) -> Vec<Vec<f64>> {
    for _ in 0..MOST_STEPS {
        let next = step(model, &states, unseen);
        let moved =
            next.iter().flatten().zip(states.iter().flatten()).map(|(a, b)| (a - b).abs()).sum::<f64>();
        states = next;
        if moved < TOLERANCE {
            break;
        }
    }
    states
}

/// For each n-gram of `length`, the sum of `values` over those that are a token longer and end in it.
fn from_longer(counts: &Counts, length: usize, values: &[f64]) -> Vec<f64> {
    let mut sums = vec![0.0; counts.levels[length].counts.len()];
    for (gram, value) in values.iter().enumerate() {
        sums[counts.levels[length + 1].suffixes[gram] as usize] += value;
    }
    sums
}

/// A numerator stays above the share `floor` of its first term. Each context keeps the mass that it lists in `target`.
pub fn fit(target: &BackOff, floor: f64, rounds: usize) -> BackOff {
    let counts = &target.counts;
    let mut left_over = target.left_over();
    let unseen = left_over[0][0];
    let mut model = target.clone();
    let mut states = visits(counts, model.order());
    for _ in 0..rounds {
        states = stationary(&model, states, left_over[0][0]);
        // Of the level above: the flow, the mass of the states that end in each context, and of each n-gram in drawn text.
        let (mut longer, mut ending, mut drawn) = (None, Vec::new(), Vec::new());
        for length in (0..model.order()).rev() {
            ending = from_longer(counts, length, &ending);
            ending.iter_mut().zip(&states[length]).for_each(|(sum, own)| *sum += own);
            drawn = from_longer(counts, length + 1, &drawn);
            let mut flow = Flow::new(&model, length, &states[length], longer.as_ref());
            if longer.is_some() {
                let wanted = &target.probabilities[length + 1];
                for (context, followers) in counts.contexts(length) {
                    let solve = |gram: usize| {
                        let whole = wanted[gram] * ending[context];
                        (whole - drawn[gram]).max(floor * whole) / flow.reaching[gram]
                    };
                    // The empty context has every token, also those that training lacks.
                    let [unseen, solved] =
                        if length == 0 { [unseen, unseen / flow.arriving[0]] } else { [0.0; 2] };
                    let listed = unseen + wanted[followers.clone()].iter().sum::<f64>();
                    let scale = listed / (solved + followers.clone().map(solve).sum::<f64>());
                    // A context that is never reached has no constraint.
                    if !scale.is_normal() {
                        continue;
                    }
                    followers.for_each(|gram| model.probabilities[length + 1][gram] = scale * solve(gram));
                    if length == 0 {
                        left_over[0][0] = scale * solved;
                        model.reweigh(0, &left_over);
                    }
                }
                model.reweigh(length + 1, &left_over);
                flow = Flow::new(&model, length, &states[length], longer.as_ref());
            }
            let own = flow.reaching.iter().zip(&model.probabilities[length + 1]);
            drawn.iter_mut().zip(own).for_each(|(sum, (mass, p))| *sum += mass * p);
            longer = Some(flow);
        }
    }
    model
}
