//! The axes of a plot.

use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint};
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scale {
    Linear,
    /// With ticks at powers of two.
    Log,
    /// From 0 to 1, shown as 0 to 100.
    Share,
}

#[derive(Clone)]
pub struct Axis {
    span: RangedCoordf64,
    ticks: Vec<f64>,
}

impl Ranged for Axis {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, place: &f64, pixels: (i32, i32)) -> i32 {
        self.span.map(place, pixels)
    }

    fn key_points<Hint: KeyPointHint>(&self, _: Hint) -> Vec<f64> {
        self.ticks.clone()
    }

    fn range(&self) -> std::ops::Range<f64> {
        self.span.range()
    }
}

impl Scale {
    pub fn place(self, value: f64) -> f64 {
        match self {
            Self::Linear => value,
            Self::Log => value.log2(),
            Self::Share => 100.0 * value,
        }
    }

    pub fn label(self, place: f64) -> String {
        let value = if self == Self::Log { place.exp2() } else { place };
        match (self, place as i32) {
            (Self::Log, 20..) => format!("{}M", value / 1_048_576.0),
            (Self::Log, 12..) => format!("{}K", value / 1024.0),
            _ => ((value * 1e6).round() / 1e6).to_string(),
        }
    }

    /// An axis that holds all `places`.
    pub fn axis(self, places: impl Iterator<Item = f64> + Clone) -> Axis {
        let low = places.clone().fold(f64::INFINITY, f64::min);
        let high = places.fold(f64::NEG_INFINITY, f64::max);
        let (low, high) = match self {
            Self::Share => (0.0, 100.0),
            Self::Log => (low.floor(), high.ceil().max(low.floor() + 1.0)),
            Self::Linear => (low.min(0.0), high.max(low.min(0.0) + 1e-6)),
        };
        let ticks = match self {
            Self::Log => {
                (low as i32..=high as i32).step_by(1 + (high - low) as usize / 8).map(f64::from).collect()
            }
            _ => RangedCoordf64::from(low..high + 1e-9).key_points(7),
        };
        let margin = 0.025 * (high - low);
        Axis { span: (low - margin..high + margin).into(), ticks }
    }
}
