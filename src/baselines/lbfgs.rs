//! Minimising a smooth convex function by L-BFGS (Liu and Nocedal, 1989).

use std::collections::VecDeque;

/// How many of the last steps shape the next.
pub const HISTORY: usize = 5;

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn add_scaled(to: &mut [f64], scale: f64, from: &[f64]) {
    to.iter_mut().zip(from).for_each(|(to, from)| *to += scale * from);
}

/// A step, the change of gradient that it made, and their dot product.
struct Pair {
    step: Vec<f64>,
    change: Vec<f64>,
    curvature: f64,
}

/// The estimate of the inverse Hessian, times `gradient`: the two-loop recursion.
fn newton_step(pairs: &VecDeque<Pair>, preconditioner: &[f64], gradient: &[f64]) -> Vec<f64> {
    let mut result = gradient.to_vec();
    let shares = Vec::from_iter(pairs.iter().map(|pair| {
        let share = dot(&pair.step, &result) / pair.curvature;
        add_scaled(&mut result, -share, &pair.change);
        share
    }));
    let scale = pairs.front().map_or(1.0, |Pair { change, curvature, .. }| {
        curvature / change.iter().zip(preconditioner).map(|(y, weight)| y * y * weight).sum::<f64>()
    });
    result.iter_mut().zip(preconditioner).for_each(|(x, weight)| *x *= scale * weight);
    for (pair, share) in pairs.iter().zip(shares).rev() {
        let correction = share - dot(&pair.change, &result) / pair.curvature;
        add_scaled(&mut result, correction, &pair.step);
    }
    result
}

/// From the origin, in at most `iterations` steps. `preconditioner` guesses the inverse Hessian's diagonal, and `objective`
/// gives the value and the gradient.
pub fn minimise(
    preconditioner: &[f64],
    iterations: usize,
    objective: impl Fn(&[f64]) -> (f64, Vec<f64>),
) -> Vec<f64> {
    let mut point = vec![0.0; preconditioner.len()];
    let (mut value, mut gradient) = objective(&point);
    let mut pairs = VecDeque::new();
    for _ in 0..iterations {
        let mut step = newton_step(&pairs, preconditioner, &gradient);
        let slope = dot(&step, &gradient);
        // Halves the step until it meets Armijo's condition.
        let found = (0..30).map(|halvings| 0.5_f64.powi(halvings)).find_map(|rate| {
            let mut next = point.clone();
            add_scaled(&mut next, -rate, &step);
            let (there, gradient) = objective(&next);
            (there.is_finite() && there < value - 1e-4 * rate * slope)
                .then_some((rate, next, there, gradient))
        });
        let Some((rate, next, there, next_gradient)) = found else { break };
        step.iter_mut().for_each(|x| *x *= -rate);
        let mut change = std::mem::replace(&mut gradient, next_gradient);
        change.iter_mut().zip(&gradient).for_each(|(before, now)| *before = now - *before);
        let curvature = dot(&step, &change);
        if curvature > 0.0 {
            pairs.truncate(HISTORY - 1);
            pairs.push_front(Pair { step, change, curvature });
        }
        (point, value) = (next, there);
    }
    point
}
