//! What layers tell the trainer beside their outputs. During a pass the numbers are tensors on the device, and afterwards
//! all of them come to the host together.

use candle_core::Tensor;

use super::Weight;

/// How many tokens a router sent each way.
#[derive(Clone, Debug)]
pub struct Load<T = Vec<f64>> {
    pub router: Weight,
    /// What the trainer moves towards an even load, and how far in a step.
    pub bias: Option<(Weight, f64)>,
    pub counts: T,
}

/// The largest score of each head of an attention layer.
#[derive(Clone, Debug)]
pub struct Peak<T = Vec<f64>> {
    pub scores: T,
    /// To multiply a head's scores by `c`, multiply each of its rows in these weights by `c` to the power given.
    pub powers: Vec<(Weight, Vec<f64>)>,
}

#[derive(Clone, Debug)]
pub struct Notes<T = Vec<f64>> {
    pub loads: Vec<Load<T>>,
    pub peaks: Vec<Peak<T>>,
}

impl<T> Default for Notes<T> {
    fn default() -> Self {
        Self { loads: Vec::new(), peaks: Vec::new() }
    }
}

impl<T> Notes<T> {
    /// In a fixed order.
    pub fn parts(&self) -> impl Iterator<Item = &T> {
        self.loads.iter().map(|load| &load.counts).chain(self.peaks.iter().map(|peak| &peak.scores))
    }

    /// Puts the notes of the layers before these in front.
    pub fn prepend(&mut self, earlier: Self) {
        self.loads.splice(..0, earlier.loads);
        self.peaks.splice(..0, earlier.peaks);
    }
}

impl Notes<Tensor> {
    /// The same notes on the host, given the `numbers` of their [`Self::parts`].
    pub fn with(self, numbers: &[f64]) -> Notes {
        let mut numbers = numbers.iter().copied();
        let mut take = |like: Tensor| Vec::from_iter(numbers.by_ref().take(like.elem_count()));
        let load = |Load { router, bias, counts }| Load { router, bias, counts: take(counts) };
        let loads = self.loads.into_iter().map(load).collect();
        let peak = |Peak { scores, powers }| Peak { scores: take(scores), powers };
        Notes { loads, peaks: self.peaks.into_iter().map(peak).collect() }
    }
}

impl Notes {
    pub fn numbers(&self) -> Vec<f64> {
        self.parts().flatten().copied().collect()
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
}
