//! The learning rate of each step.

use std::f64::consts::PI;

use crate::config::{Schedule, ScheduleConfig};

/// The share of the peak rate that `step` of `steps` gets, counting from 1. It rises in a line to 1 at
/// the last step of the warm-up, and a decay reaches `final_lr_ratio` at the last step of all.
pub fn factor(schedule: &ScheduleConfig, step: usize, steps: usize) -> f64 {
    let warmup = schedule.warmup_steps;
    if step <= warmup {
        return step as f64 / warmup as f64;
    }
    let since = |start: usize| step.saturating_sub(start) as f64 / (steps - start) as f64;
    let left = match schedule.shape {
        Schedule::Constant => return 1.0,
        Schedule::Cosine => (1.0 + (PI * since(warmup)).cos()) / 2.0,
        Schedule::WarmupStableDecay => {
            let decay_steps = schedule.decay_steps.unwrap_or(steps.div_ceil(5));
            1.0 - since(steps.saturating_sub(decay_steps).max(warmup))
        }
    };
    schedule.final_lr_ratio + (1.0 - schedule.final_lr_ratio) * left
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_shape_passes_through_its_landmarks() {
        let cases = [
            (Schedule::Constant, None, [(1, 0.1), (10, 1.0), (60, 1.0), (110, 1.0)]),
            (Schedule::Cosine, None, [(5, 0.5), (10, 1.0), (60, 0.6), (110, 0.2)]),
            (Schedule::WarmupStableDecay, None, [(10, 1.0), (88, 1.0), (99, 0.6), (110, 0.2)]),
            (Schedule::WarmupStableDecay, Some(500), [(10, 1.0), (35, 0.8), (60, 0.6), (110, 0.2)]),
        ];
        for (shape, decay_steps, landmarks) in cases {
            let schedule = ScheduleConfig { shape, warmup_steps: 10, decay_steps, final_lr_ratio: 0.2 };
            for (step, expected) in landmarks {
                assert!((factor(&schedule, step, 110) - expected).abs() < 1e-12, "{shape:?} at step {step}");
            }
        }
    }
}
