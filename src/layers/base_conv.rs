//! BaseConv (Arora et al., 2023): `(W x + b_1) * (filter(x) + b_2)`, with a causal filter for each channel.

use candle_core::Tensor;

use crate::Result;
use crate::autograd::{self, Value};
use crate::mixer::continued;
use crate::mixer::{Cache, Context, Init, Mixer, ResidualStream, Weight, WeightBuilder};

pub struct BaseConv {
    width: usize,
    size: usize,
    projection: Weight,
    filter: Weight,
    biases: [Weight; 2],
}

impl BaseConv {
    /// It starts as little more than its convolution.
    pub fn new(
        size: usize,
        ResidualStream { width, .. }: ResidualStream,
        builder: &mut WeightBuilder,
    ) -> Self {
        Self {
            width,
            size,
            projection: builder.matrix("proj", width, width),
            filter: builder.tensor(
                "filter.weight",
                &[width, size],
                Init::NormalWithStd((size as f64).sqrt().recip()),
            ),
            biases: [("proj.bias", 1.0), ("filter.bias", 0.0)]
                .map(|(name, start)| builder.tensor(name, &[width], Init::Constant(start))),
        }
    }
}

impl Mixer for BaseConv {
    fn forward(
        &self,
        &mut Context { w, segments, .. }: &mut Context,
        x: &Value,
        cache: Option<&mut Cache>,
    ) -> Result<Value> {
        let op =
            continued(x, &w[self.filter], segments, cache.map(Cache::get::<Option<Tensor>>).transpose()?)?;
        let gate = autograd::linear(x, &w[self.projection])?;
        let filtered = autograd::filter(op, x, &w[self.filter])?;
        let [y] = autograd::compose(
            [&gate, &filtered, &w[self.biases[0]], &w[self.biases[1]]],
            |[gate, filtered, b1, b2]| Ok([(gate.broadcast_add(b1)? * filtered.broadcast_add(b2)?)?]),
        )?;
        autograd::cast(&y, x.detached().dtype())
    }

    fn width(&self) -> usize {
        self.width
    }

    fn activations(&self, length: usize) -> f64 {
        3.0 * self.width as f64 * length as f64
    }

    fn flops(&self, length: usize) -> f64 {
        2.0 * self.width as f64 * self.size.min(length) as f64
    }

    fn state_size(&self, _: usize) -> usize {
        self.width * (self.size - 1)
    }
}
