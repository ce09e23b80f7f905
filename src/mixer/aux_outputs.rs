//! What layers tell the trainer beside their outputs. During a pass the numbers are tensors on the device, and afterwards
//! all of them come to the host together.

use candle_core::Tensor;

use super::Weight;

/// How many tokens a router sent to each expert.
#[derive(Clone, Debug)]
pub struct RouterLoad<T = Vec<f64>> {
    pub router: Weight,
    /// What the trainer moves towards an even load, and how far in a step.
    pub bias: Option<(Weight, f64)>,
    pub counts: T,
}

/// The largest score of each head of an attention layer.
#[derive(Clone, Debug)]
pub struct MaxLogits<T = Vec<f64>> {
    pub scores: T,
    /// To multiply a head's scores by `c`, multiply each of its rows in these weights by `c` to the power given.
    pub powers: Vec<(Weight, Vec<f64>)>,
}

#[derive(Clone, Debug)]
pub struct AuxOutputs<T = Vec<f64>> {
    pub loads: Vec<RouterLoad<T>>,
    pub max_logits: Vec<MaxLogits<T>>,
}

impl<T> Default for AuxOutputs<T> {
    fn default() -> Self {
        Self { loads: Vec::new(), max_logits: Vec::new() }
    }
}

impl<T> AuxOutputs<T> {
    /// In a fixed order.
    pub fn parts(&self) -> impl Iterator<Item = &T> {
        self.loads
            .iter()
            .map(|load| &load.counts)
            .chain(self.max_logits.iter().map(|max_logit| &max_logit.scores))
    }

    /// Puts the auxiliary outputs of the layers before these in front.
    pub fn prepend(&mut self, earlier: Self) {
        self.loads.splice(..0, earlier.loads);
        self.max_logits.splice(..0, earlier.max_logits);
    }
}

impl AuxOutputs<Tensor> {
    /// The same on the host, given the `numbers` of their [`Self::parts`].
    pub fn with(self, numbers: &[f64]) -> AuxOutputs {
        let mut numbers = numbers.iter().copied();
        let mut take = |like: Tensor| Vec::from_iter(numbers.by_ref().take(like.elem_count()));
        let load = |RouterLoad { router, bias, counts }| RouterLoad { router, bias, counts: take(counts) };
        let loads = self.loads.into_iter().map(load).collect();
        let max_logit = |MaxLogits { scores, powers }| MaxLogits { scores: take(scores), powers };
        AuxOutputs { loads, max_logits: self.max_logits.into_iter().map(max_logit).collect() }
    }
}

impl AuxOutputs {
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
        self.max_logits
            .iter_mut()
            .flat_map(|max_logit| &mut max_logit.scores)
            .zip(numbers)
            .for_each(|(score, other)| *score = score.max(*other));
    }
}
