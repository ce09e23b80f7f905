//! Where a run's time goes, op by op.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use crate::autograd::profile::{Label, Laps};

/// What one op costs in a step: a mean over a run's steps, without the first unless that is the only one.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct OpTime {
    /// Its name. A backward pass is an op of its own.
    pub op: String,
    /// How often it runs.
    pub calls: f64,
    /// From CUDA events or the CPU's clock, with any time for which the device waited for it. A simulator has no clock.
    pub seconds: Option<f64>,
}

#[derive(Default)]
pub struct Profile {
    steps: usize,
    totals: BTreeMap<Label, (usize, Option<Duration>)>,
}

impl Profile {
    /// With one more step.
    pub fn plus(mut self, laps: Laps) -> Self {
        self.steps += 1;
        if self.steps == 2 {
            self.totals.clear();
        }
        for (label, time) in laps {
            let (calls, total) = self.totals.entry(label).or_default();
            *calls += 1;
            *total = time.map(|time| time + total.unwrap_or_default());
        }
        self
    }

    /// The costliest first.
    pub fn by_op(&self) -> Vec<OpTime> {
        let steps = (self.steps.max(2) - 1) as f64;
        let mut totals = Vec::from_iter(&self.totals);
        totals.sort_by_key(|&(_, &(calls, time))| std::cmp::Reverse((time, calls)));
        let mean = |(label, &(calls, time)): (&Label, &(usize, Option<Duration>))| OpTime {
            op: label.to_string(),
            calls: calls as f64 / steps,
            seconds: time.map(|time| time.as_secs_f64() / steps),
        };
        totals.into_iter().map(mean).collect()
    }
}
