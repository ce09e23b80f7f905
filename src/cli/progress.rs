//! Progress: a bar on a terminal, and a plain line now and then elsewhere.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use crate::Step;
use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};

use super::notify;

/// How often a line is printed where there is no bar.
const INTERVAL: Duration = Duration::from_secs(10);

/// A bar with `counts` after it, which is hidden unless standard error is a terminal.
pub fn bar(length: u64, counts: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(&format!("{{wide_bar}} {counts}  {{elapsed}}, {{eta}} left"));
    ProgressBar::new(length)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_finish(ProgressFinish::AndClear)
}

pub struct Progress {
    bar: ProgressBar,
    last: usize,
    printed: Option<Instant>,
}

impl Progress {
    pub fn new(steps: RangeInclusive<usize>) -> Self {
        let bar = bar(*steps.end() as u64, "{pos}/{len}  {msg}").with_position(*steps.start() as u64 - 1);
        bar.reset_eta();
        Self { bar, last: *steps.end(), printed: None }
    }

    pub fn show(&mut self, step: &Step) {
        let aux = step.aux_loss.map(|loss| format!(", aux {loss:.4}")).unwrap_or_default();
        let loss = format!("loss {:.4}{aux}", step.train_loss);
        let news = match step.val_loss.zip(step.val_accuracy) {
            _ if step.skipped => {
                Some(format!("gradient norm {}: not finite, so the step is skipped", step.grad_norm))
            }
            Some((loss, accuracy)) => {
                Some(format!("validation loss {loss:.4}, accuracy {:.2}%", 100.0 * accuracy))
            }
            None => None,
        };
        if news.is_some() || self.bar.is_hidden() && self.printed.is_none_or(|time| time.elapsed() > INTERVAL)
        {
            let news = news.map(|news| format!(", {news}")).unwrap_or_default();
            self.bar.suspend(|| notify(format_args!("step {}/{}: {loss}{news}", step.step, self.last)));
            self.printed = Some(Instant::now());
        }
        self.bar.set_message(loss);
        self.bar.set_position(step.step as u64);
    }
}

/// The same, for reading files.
pub struct Bytes {
    bar: ProgressBar,
    printed: Instant,
}

impl Bytes {
    pub fn new() -> Self {
        Self { bar: bar(0, "{bytes}/{total_bytes}"), printed: Instant::now() }
    }

    pub fn show(&mut self, done: u64, total: u64) {
        if self.bar.position() == done {
            return;
        }
        self.bar.set_length(total);
        self.bar.set_position(done);
        if self.bar.is_hidden() && self.printed.elapsed() > INTERVAL {
            notify(format_args!("read {} of {}", HumanBytes(done), HumanBytes(total)));
            self.printed = Instant::now();
        }
    }
}
