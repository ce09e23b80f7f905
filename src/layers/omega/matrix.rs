//! One matrix of a memory, through one chunk. Values are `[items, rows, columns]`.
//!
//! A pair's step for a matrix is `x d^T`: that layer's input, and the error at its output. So the sum of a chunk's steps is
//! again a matmul, and no matrix is formed for a token unless Newton-Schulz needs it.
//!
//! Under the exponential kernel, a matrix of the first layer is a sum over past keys. Its change then has a row for each of those,
//! newest first, and is multiplied by a token's kernel with each.

use super::shares::Shares;
use crate::Result;
use crate::autograd::Factor::{self, Plain, Transposed};
use crate::autograd::{self, MuonStep, Value};
use crate::config::OmegaConfig;

/// Takes a singular value `s` to `1.5 s - 0.5 s^3`.
const CUBIC: [f64; 3] = [1.5, -0.5, 0.0];

/// The exponential kernel, and the keys of earlier chunks.
#[derive(Clone, Copy)]
pub struct Kernel<'a> {
    pub sharpness: f64,
    pub keys: Option<&'a Value>,
}

/// As it is at the start of the chunk.
#[derive(Clone, Copy)]
pub struct Matrix<'a> {
    /// `[heads, inputs, outputs]`: what it starts from, and decays to.
    pub start: &'a Value,
    /// How far it is from that.
    pub change: Option<&'a Value>,
    pub momentum: Option<&'a Value>,
    pub kernel: Option<Kernel<'a>>,
}

/// The two factors of each pair's step.
#[derive(Clone)]
pub struct Steps {
    pub x: Value,
    pub d: Value,
}

/// `addend + x m`, with each row of `x` scaled by its entry in `shares`. That is done on the narrower side.
fn add_scaled(addend: &Value, shares: &Value, x: &Value, m: &Value) -> Result<Value> {
    if m.dims()[1] <= m.dims()[2] {
        return autograd::batched_matmul(
            Some(addend),
            Plain(&autograd::scale_rows(None, x, shares)?),
            Plain(m),
        );
    }
    autograd::scale_rows(Some(addend), &autograd::batched_matmul(None, Plain(x), Plain(m))?, shares)
}

impl Matrix<'_> {
    /// `x` times `start`, which is the start or its transpose.
    fn by_start(&self, x: &Value, start: Factor) -> Result<Value> {
        let (items, rows, width) = x.detached().dims3()?;
        let by_head = x.reshape((self.start.dims()[0], (), width))?;
        autograd::batched_matmul(None, Plain(&by_head), start)?.reshape((items, rows, ()))
    }

    /// The dot product of the features of each row of `a` with those of each row of `b`.
    fn similarities(&self, a: &Value, b: &Value) -> Result<Value> {
        let dots = autograd::batched_matmul(None, Plain(a), Transposed(b))?;
        let Some(Kernel { sharpness, .. }) = self.kernel else { return Ok(dots) };
        let [kernel] =
            autograd::compose([&dots], move |[dots]| Ok([dots.affine(sharpness, -sharpness)?.exp()?]))?;
        Ok(kernel)
    }

    /// What multiplies the change and the momentum, for an input of `x`.
    fn features(&self, x: &Value) -> Result<Value> {
        self.kernel.and_then(|kernel| kernel.keys).map_or(Ok(x.clone()), |keys| self.similarities(x, keys))
    }

    /// `x` times this matrix.
    pub fn apply(&self, x: &Value) -> Result<Value> {
        let y = self.by_start(x, Plain(self.start))?;
        self.change.map_or(Ok(y.clone()), |change| {
            autograd::batched_matmul(Some(&y), Plain(&self.features(x)?), Plain(change))
        })
    }

    /// `d` times its transpose, which takes an error back through any layer but the first.
    pub fn apply_transposed(&self, d: &Value) -> Result<Value> {
        let y = self.by_start(d, Transposed(self.start))?;
        self.change
            .map_or(Ok(y.clone()), |change| autograd::batched_matmul(Some(&y), Plain(d), Transposed(change)))
    }

    /// The change and the momentum, each with its share.
    fn carried<'s>(&'s self, shares: &'s Shares) -> impl Iterator<Item = (&'s Value, &'s Value)> {
        self.change
            .zip(Some(&shares.of_memory))
            .into_iter()
            .chain(self.momentum.zip(Some(&shares.of_momentum)))
    }

    /// Each token's row of `x` times the matrix as it is after that token.
    pub fn read(&self, x: &Value, steps: &Steps, shares: &Shares) -> Result<Value> {
        let weights = autograd::multiply(&self.similarities(x, &steps.x)?, &shares.of_steps)?;
        let y = autograd::batched_matmul(
            Some(&self.by_start(x, Plain(self.start))?),
            Plain(&weights),
            Plain(&steps.d),
        )?;
        let features = self.features(x)?;
        self.carried(shares).try_fold(y, |y, (state, share)| add_scaled(&y, share, &features, state))
    }

    /// The sum of the states and the `steps`, in the shares of one token.
    pub fn sum(&self, steps: &Steps, shares: &Shares) -> Result<Value> {
        let add =
            |sum: Option<Value>, (state, share)| autograd::scale_rows(sum.as_ref(), state, share).map(Some);
        let old = self.carried(shares).try_fold(None, add)?;
        let weighted = |x| autograd::scale_rows(None, x, &shares.of_steps);
        let Steps { x, d } = steps;
        if self.kernel.is_some() {
            autograd::concat(&Vec::from_iter([&weighted(d)?].into_iter().chain(&old)), 1)
        } else if x.dims()[2] < d.dims()[2] {
            autograd::batched_matmul(old.as_ref(), Transposed(&weighted(x)?), Plain(d))
        } else {
            autograd::batched_matmul(old.as_ref(), Transposed(x), Plain(&weighted(d)?))
        }
    }

    /// As [`Self::read`] under Newton-Schulz, and the change after the last token. `shares` are the memory's and the momentum's,
    /// unsplit. The matrices of each token are made again for the backward pass.
    pub fn read_orthogonalised(
        &self,
        config: &OmegaConfig,
        x: &Value,
        steps: &Steps,
        shares: [&Value; 2],
    ) -> Result<(Value, Value)> {
        let coefficients = if config.is_variant { MuonStep::QUINTIC } else { CUBIC };
        let iterations = config.newton_schulz_steps;
        let inputs =
            [x, &steps.x, &steps.d].into_iter().chain(shares).chain(self.change).chain(self.momentum);
        let outputs = autograd::checkpoint(&Vec::from_iter(inputs), move |inputs| {
            let [x, keys, errors, in_memory, in_momentum] = [0, 1, 2, 3, 4].map(|i| &inputs[i]);
            let (items, tokens, rows) = x.detached().dims3()?;
            let cols = errors.dims()[2];
            // For each token, a sum of `matrices` and a `state`, each flattened.
            let mixed = |matrices: &Value, of_steps: &Value, state: Option<&Value>, share: &Value| {
                let flat = |x: &Value| x.reshape((items, (), rows * cols));
                let old =
                    state.map(|state| autograd::batched_matmul(None, Plain(share), Plain(&flat(state)?)));
                autograd::batched_matmul(old.transpose()?.as_ref(), Plain(of_steps), Plain(&flat(matrices)?))?
                    .reshape((items * tokens, rows, cols))
            };
            let (in_memory, in_momentum) = (Shares::new(in_memory)?, Shares::new(in_momentum)?);
            let gradients = autograd::batched_matmul(
                None,
                Plain(&keys.reshape(((), rows, 1))?),
                Plain(&errors.reshape(((), 1, cols))?),
            )?;
            let momenta = mixed(&gradients, &in_momentum.of_steps, inputs.get(6), &in_momentum.of_momentum)?;
            let updates = autograd::newton_schulz(&momenta, coefficients, iterations)?;
            let changes = mixed(&updates, &in_memory.of_steps, inputs.get(5), &in_memory.of_memory)?;
            let y = autograd::batched_matmul(None, Plain(&x.reshape(((), 1, rows))?), Plain(&changes))?;
            let last = Vec::from_iter((1..=items).map(|item| (item * tokens - 1) as u32));
            Ok(vec![y.reshape((items, tokens, cols))?, autograd::gather(&changes, &last)?])
        })?;
        Ok((autograd::add(&self.by_start(x, Plain(self.start))?, &outputs[0])?, outputs[1].clone()))
    }
}
