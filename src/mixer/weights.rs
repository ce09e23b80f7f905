//! Declaring weights, and drawing their first values.

use std::ops::{Index, Range};

use candle_core::{DType, Device, Tensor};
use rand::Rng;
use rand_distr::StandardNormal;

use crate::Result;
use crate::autograd::Value;
use crate::random::Random;

/// A handle to one of a model's weights.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Weight(usize);

impl Weight {
    /// Its place in the order of declaration.
    pub(crate) fn index(self) -> usize {
        self.0
    }
}

/// The value of each weight, in the order of declaration.
pub struct Weights(pub Vec<Value>);

impl Index<Weight> for Weights {
    type Output = Value;

    fn index(&self, weight: Weight) -> &Value {
        &self.0[weight.0]
    }
}

/// How the first values of a weight are drawn.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Init {
    /// Normal, with the model's `init_std`.
    Normal,
    /// Normal, with this standard deviation.
    NormalWithStd(f64),
    /// This value everywhere.
    Constant(f64),
    /// `exp(x)` is uniform in 1..16, as for Mamba-2's `A_log`.
    DecayRate,
    /// `softplus(x)` is log-uniform in 0.001..0.1, as for Mamba's `dt_bias`.
    TimeStep,
}

impl Init {
    pub(crate) fn draw(self, std: f64, random: &mut Random) -> f32 {
        (match self {
            Self::Normal => std * random.sample::<f64, _>(StandardNormal),
            Self::NormalWithStd(std) => std * random.sample::<f64, _>(StandardNormal),
            Self::Constant(value) => value,
            Self::DecayRate => random.random_range(1.0..16.0_f64).ln(),
            Self::TimeStep => 10_f64.powf(random.random_range(-3.0..-1.0)).exp_m1().ln(),
        }) as f32
    }
}

/// What decides a weight's precision in use, and how it learns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// A matrix or a stack of them, used in the precision of the activations.
    Projection,
    /// The same, with a row for each token.
    Vocabulary,
    /// Anything else that has a gradient. It is used in the accumulation dtype.
    Other,
    /// It has no gradient. The trainer moves it to even out a router's load.
    RouterBias,
}

impl Role {
    pub fn is_rounded(self) -> bool {
        matches!(self, Self::Projection | Self::Vocabulary)
    }
}

#[derive(Clone, Debug)]
pub struct WeightSpec {
    pub name: String,
    pub shape: Vec<usize>,
    pub init: Init,
    pub role: Role,
    /// The share of tokens that use it.
    pub share: f64,
    /// Whether it may be added to a model that was trained without it.
    pub is_addition: bool,
    /// Whether its matmuls stay in f32 under mixed precision.
    pub is_exact: bool,
    /// For a stack whose matrices are weights of their own to users and in files, as those of experts are: their numbers,
    /// which take the place of the `*` in the name.
    pub numbers: Option<Range<usize>>,
}

impl WeightSpec {
    /// The weights that users know this one as.
    pub fn parts(&self) -> Vec<Self> {
        let Some(numbers) = self.numbers.clone() else { return vec![self.clone()] };
        let part = |number: usize| Self {
            name: self.name.replace('*', &number.to_string()),
            shape: self.shape[1..].to_vec(),
            numbers: None,
            ..self.clone()
        };
        numbers.map(part).collect()
    }

    /// Each of those, with its part of `tensor` on the host.
    pub fn split(&self, tensor: &Tensor) -> Result<Vec<(Self, Tensor)>> {
        let tensor = tensor.to_device(&Device::Cpu)?;
        let view = |index| if self.numbers.is_some() { tensor.get(index) } else { Ok(tensor.clone()) };
        self.parts().into_iter().enumerate().map(|(index, part)| Ok((part, view(index)?))).collect()
    }

    /// The weight that has only these of the parts.
    pub fn narrow(&self, numbers: Range<usize>) -> Self {
        match self.numbers {
            Some(_) => Self {
                shape: [&[numbers.len()], &self.shape[1..]].concat(),
                numbers: Some(numbers),
                ..self.clone()
            },
            None => self.clone(),
        }
    }

    /// The whole, from what `make` gives for each part.
    pub fn join(&self, make: impl FnMut(&Self) -> Result<Tensor>) -> Result<Tensor> {
        let mut parts = self.parts().iter().map(make).collect::<Result<Vec<_>>>()?;
        // A file may have them in different precisions.
        if parts.iter().any(|part| part.dtype() != parts[0].dtype()) {
            parts = parts.iter().map(|part| part.to_dtype(DType::F32)).collect::<Result<_, _>>()?;
        }
        Ok(if self.numbers.is_some() { Tensor::stack(&parts, 0)? } else { parts.swap_remove(0) })
    }

    pub fn len(&self) -> usize {
        self.shape.iter().product()
    }

    /// Norms and the decay gate's rates and biases take no weight decay.
    pub fn decays(&self) -> bool {
        self.shape.len() > 1
    }
}

/// Each of `tensors` on the host, in the parts that it is stored as.
pub fn as_stored(specs: &[WeightSpec], tensors: &[Tensor]) -> Result<Vec<(WeightSpec, Tensor)>> {
    let parts = specs.iter().zip(tensors).map(|(spec, tensor)| spec.split(tensor));
    Ok(parts.collect::<Result<Vec<_>>>()?.concat())
}

/// Collects the weights of a layer, under the prefix that its names have in a checkpoint. Each name must be used once.
pub struct WeightBuilder<'a> {
    specs: &'a mut Vec<WeightSpec>,
    prefix: String,
    additions: bool,
    exact: bool,
    share: f64,
}

impl<'a> WeightBuilder<'a> {
    pub(crate) fn new(specs: &'a mut Vec<WeightSpec>) -> Self {
        Self { specs, prefix: String::new(), additions: false, exact: false, share: 1.0 }
    }

    pub(crate) fn reborrow(&mut self) -> WeightBuilder<'_> {
        WeightBuilder {
            specs: self.specs,
            prefix: self.prefix.clone(),
            additions: self.additions,
            exact: self.exact,
            share: self.share,
        }
    }

    pub(crate) fn within(&mut self, name: &str) -> WeightBuilder<'_> {
        WeightBuilder { prefix: format!("{}{name}.", self.prefix), ..self.reborrow() }
    }

    /// For weights that a trained model may be given later.
    pub(crate) fn additions(&mut self, name: &str) -> WeightBuilder<'_> {
        WeightBuilder { additions: true, ..self.within(name) }
    }

    /// For weights that only this share of tokens use.
    pub(crate) fn used_by(self, share: f64) -> Self {
        Self { share, ..self }
    }

    /// For weights whose matmuls stay in f32 under mixed precision, if `exact`. Their inputs must be widened.
    pub(crate) fn exact_if(&mut self, exact: bool) -> WeightBuilder<'_> {
        WeightBuilder { exact, ..self.reborrow() }
    }

    fn cast_as(&mut self, weight: Weight, role: Role) -> Weight {
        self.specs[weight.0].role = role;
        weight
    }

    pub(crate) fn vocabulary(&mut self, name: &str, tokens: usize, width: usize) -> Weight {
        let weight = self.matrix(name, tokens, width);
        self.cast_as(weight, Role::Vocabulary)
    }

    pub(crate) fn router_bias(&mut self, name: &str, len: usize) -> Weight {
        let weight = self.tensor(name, &[len], Init::Constant(0.0));
        self.cast_as(weight, Role::RouterBias)
    }

    /// A weight of any shape, which is used in f32. It gets weight decay unless it is a vector.
    pub fn tensor(&mut self, name: &str, shape: &[usize], init: Init) -> Weight {
        self.specs.push(WeightSpec {
            name: format!("{}{name}", self.prefix),
            shape: shape.to_vec(),
            init,
            role: Role::Other,
            share: self.share,
            is_addition: self.additions,
            is_exact: self.exact,
            numbers: None,
        });
        Weight(self.specs.len() - 1)
    }

    /// `NAME.weight`, the matrix of a projection. It takes part in mixed precision and in Muon.
    pub fn matrix(&mut self, name: &str, outputs: usize, inputs: usize) -> Weight {
        self.matrices(name, None, outputs, inputs)
    }

    /// With a `count`, a stack of that many for a grouped projection.
    pub(crate) fn matrices(
        &mut self,
        name: &str,
        count: Option<usize>,
        outputs: usize,
        inputs: usize,
    ) -> Weight {
        let shape: Vec<usize> = count.into_iter().chain([outputs, inputs]).collect();
        let weight = self.within(name).tensor("weight", &shape, Init::Normal);
        self.cast_as(weight, Role::Projection)
    }

    /// A stack of `count` matrices, each of which has its number before `name`.
    pub(crate) fn numbered(&mut self, name: &str, count: usize, outputs: usize, inputs: usize) -> Weight {
        let weight = self.within("*").matrices(name, Some(count), outputs, inputs);
        self.specs[weight.0].numbers = Some(0..count);
        weight
    }

    /// `NAME.weight`, the gain of a norm, which starts at one.
    pub fn norm(&mut self, name: &str, width: usize) -> Weight {
        self.within(name).tensor("weight", &[width], Init::Constant(1.0))
    }
}
