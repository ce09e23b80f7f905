//! What layers tell the trainer beside their outputs.

use super::Weight;

/// How many tokens a router sent each way.
#[derive(Clone, Debug)]
pub struct Load {
    pub router: Weight,
    /// What the trainer moves towards an even load, and how far in a step.
    pub bias: Option<(Weight, f64)>,
    pub counts: Vec<f64>,
}

/// The largest score of each head of an attention layer. Below the limit that was asked for, it is an upper bound.
#[derive(Clone, Debug)]
pub struct Peak {
    pub scores: Vec<f64>,
    /// To multiply a head's scores by `c`, multiply each of its rows in these weights by `c` to the power given.
    pub powers: Vec<(Weight, Vec<f64>)>,
}

#[derive(Clone, Debug, Default)]
pub struct Notes {
    pub loads: Vec<Load>,
    pub peaks: Vec<Peak>,
}

impl Notes {
    /// All the numbers, in a fixed order.
    pub fn numbers(&self) -> Vec<f64> {
        let counts = self.loads.iter().flat_map(|load| &load.counts);
        counts.chain(self.peaks.iter().flat_map(|peak| &peak.scores)).copied().collect()
    }

    /// Takes in the [`Self::numbers`] of another batch.
    pub fn merge(&mut self, numbers: &[f64]) {
        let mut numbers = numbers.iter();
        self.loads
            .iter_mut()
            .flat_map(|load| &mut load.counts)
            .zip(&mut numbers)
            .for_each(|(count, more)| *count += more);
        self.peaks
            .iter_mut()
            .flat_map(|peak| &mut peak.scores)
            .zip(numbers)
            .for_each(|(score, other)| *score = score.max(*other));
    }

    /// Puts the notes of the layers before these in front.
    pub fn prepend(&mut self, earlier: Self) {
        self.loads.splice(..0, earlier.loads);
        self.peaks.splice(..0, earlier.peaks);
    }
}
