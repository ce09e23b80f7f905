//! Every memory but the plain matrix: the weights that it starts from, and its way through the chunks.
//!
//! Its states are each matrix's change from its start, then each one's momentum, then any past keys.

use candle_core::Tensor;

use super::Tokens;
use super::matrix::{Kernel, Matrix};
use super::network::{self, Network};
use super::schedule::{Schedule, Span, States, resized};
use super::shares::{self, Shares};
use crate::Result;
use crate::autograd::{self, Activation, Value};
use crate::config::{InnerOptimizer, MemoryKind, OmegaConfig};
use crate::mixer::{Init, ResidualStream, Weight, WeightBuilder, Weights};

/// On a long run of one key, the paper's steps overshoot again and again. The output stays bounded, but its gradient grows by
/// a factor with each chunk. So that of each state is clipped here, which is far above any that carries a signal.
const LARGEST_GRADIENT: f64 = 1e8;

pub struct Deep {
    config: OmegaConfig,
    /// Of each matrix of an MLP.
    pub(super) starts: Vec<Weight>,
    /// LayerNorm's.
    pub(super) gain: Option<Weight>,
    /// For the momentum's decay, and for the length of an orthogonalised step.
    gates: Option<Weight>,
}

/// One step of a [`Schedule`]. Each is `[items, rows, ...]`.
struct Chunk<'a> {
    q: &'a Value,
    /// The pairs include those of the first token's window.
    k: &'a Value,
    v: &'a Value,
    present: Option<&'a Value>,
    in_memory: &'a Value,
    in_momentum: Option<&'a Value>,
}

/// Which of the matrices, in the order of [`network::shapes`], are sums over past keys.
fn kernel_matrices(config: &OmegaConfig) -> usize {
    config.sharpness().map_or(0, |_| network::branches(config))
}

/// How many numbers one head's states hold after `length` tokens.
pub fn state_size(config: &OmegaConfig, length: usize) -> usize {
    let keys = config.sharpness().map_or(0, |_| past_keys(config, length));
    let size = |(index, [rows, cols]): (usize, [usize; 2])| {
        cols * if index < kernel_matrices(config) { keys } else { rows }
    };
    let copies = if config.optimizer == InnerOptimizer::Descent { 1 } else { 2 };
    copies * network::shapes(config).into_iter().enumerate().map(size).sum::<usize>()
        + keys * config.features()
}

/// A pair counts once for each chunk whose windows reach it.
fn past_keys(config: &OmegaConfig, length: usize) -> usize {
    length / config.chunk * (config.chunk + config.window - 1)
}

impl Deep {
    pub fn new(config: &OmegaConfig, stream: ResidualStream, builder: &mut WeightBuilder) -> Self {
        let heads = config.projections.heads;
        let shapes = network::shapes(config);
        let is_mlp = config.memory != MemoryKind::Matrix;
        // With the last matrix and the gain at one scale, a step of 1 about cancels a pair's error, as the delta rule's does.
        let unit = (config.projections.value_dim as f64).sqrt().recip();
        let start = |(index, &[inputs, outputs]): (usize, &[usize; 2])| {
            let spread = match index {
                _ if index + 1 == shapes.len() && config.is_variant => unit,
                _ if index + 1 == shapes.len() => 0.1 / (inputs as f64).sqrt(),
                // Keys have length one, so the first layer's outputs start with a deviation of a half.
                _ if index < network::branches(config) => 0.5,
                _ => 2.0 / (inputs as f64).sqrt(),
            };
            builder.tensor(
                &format!("memory.{index}.weight"),
                &[heads, inputs, outputs],
                Init::NormalWithStd(spread),
            )
        };
        let starts = shapes.iter().enumerate().filter(|_| is_mlp).map(start).collect();
        let gates = heads
            * match config.optimizer {
                InnerOptimizer::Descent => 0,
                InnerOptimizer::Momentum => 1,
                InnerOptimizer::NewtonSchulz => 2,
            };
        Self {
            config: *config,
            starts,
            gain: (is_mlp && config.is_variant).then(|| {
                builder.tensor("memory.norm.weight", &[config.projections.value_dim], Init::Constant(unit))
            }),
            gates: (gates > 0).then(|| builder.matrix("optimizer_proj", gates, stream.width)),
        }
    }

    pub fn gates(&self, w: &Weights, x: &Value) -> Result<Option<Value>> {
        let gates = |weight| autograd::activate(Activation::Sigmoid, 1.0, autograd::linear(x, &w[weight])?);
        self.gates
            .map(|weight| gates(weight)?.reshape((x.dims()[0], self.config.projections.heads, ())))
            .transpose()
    }

    fn network<'a>(&'a self, w: &'a Weights) -> Network<'a> {
        Network { config: &self.config, gain: self.gain.map(|gain| &w[gain]) }
    }

    /// A lone matrix starts at zero, with the type of `like`.
    fn starts(&self, w: &Weights, like: &Value) -> Result<Vec<Value>> {
        if !self.starts.is_empty() {
            return Ok(self.starts.iter().map(|&start| w[start].clone()).collect());
        }
        let shape =
            (self.config.projections.heads, self.config.features(), self.config.projections.value_dim);
        Ok(vec![Tensor::zeros(shape, like.detached().dtype(), like.detached().device())?.into()])
    }

    fn matrices<'a>(&self, starts: &'a [Value], states: &'a [Value]) -> Vec<Matrix<'a>> {
        let kernel = self.config.sharpness().map(|sharpness| Kernel { sharpness, keys: states.last() });
        let matrix = |(index, start)| Matrix {
            start,
            change: states.get(index),
            momentum: self.gates.and_then(|_| states.get(starts.len() + index)),
            kernel: kernel.filter(|_| index < kernel_matrices(&self.config)),
        };
        starts.iter().enumerate().map(matrix).collect()
    }

    /// The output for the own rows of `spans`, from the states `start`. Any `settled` states go to the end of each one's last
    /// whole chunk.
    pub(super) fn run(
        &self,
        w: &Weights,
        x: &Tokens,
        spans: &[Span],
        start: &[Value],
        settled: Option<&mut States>,
    ) -> Result<Value> {
        let OmegaConfig { chunk, window, projections, .. } = self.config;
        let schedule = Schedule::new(spans, projections.heads, chunk);
        let cut = |x: &Value, lead| schedule.cut(&autograd::upcast(x)?, lead);
        let (q, k, v) = (cut(&x.q, 0)?, cut(&x.k, window - 1)?, cut(&x.v, window - 1)?);
        // A pair of zeros takes no step, but under the exponential kernel it is like every key.
        let ones = || {
            Tensor::ones(
                (x.q.dims()[0], projections.heads, 1),
                q[0].detached().dtype(),
                q[0].detached().device(),
            )
        };
        let present = self.config.sharpness().map_or(Ok(Vec::new()), |_| cut(&ones()?.into(), window - 1))?;
        let (in_memory, in_momentum) = shares::of(&self.config, &schedule, x)?;
        let starts = self.starts(w, &q[0])?;
        let o = schedule.run(start, settled, |index, states, continues| {
            let chunk = Chunk {
                q: &q[index],
                k: &k[index],
                v: &v[index],
                present: present.get(index),
                in_memory: &in_memory[index],
                in_momentum: in_momentum.get(index),
            };
            self.step(w, &self.matrices(&starts, states), &chunk, continues)
        })?;
        // As the rules scale their queries. LayerNorm has its gain for that.
        let o = if self.gain.is_some() {
            o
        } else {
            autograd::scale(&o, (self.config.features() as f64).powf(-0.5))?
        };
        autograd::cast(&o, x.v.detached().dtype())
    }

    /// The chunk's output and, if anything `continues` from it, the next states.
    fn step(
        &self,
        w: &Weights,
        matrices: &[Matrix],
        chunk: &Chunk,
        continues: bool,
    ) -> Result<(Value, States)> {
        let network = self.network(w);
        let steps = network.steps(matrices, chunk.k, chunk.v, chunk.present)?;
        // The states in the last token's shares. The change has no share in a momentum.
        let sums = |shares: &Value, keep: fn(Matrix) -> Matrix| {
            let shares = Shares::last(shares)?;
            matrices
                .iter()
                .zip(&steps)
                .map(|(&matrix, steps)| keep(matrix).sum(steps, &shares))
                .collect::<Result<States>>()
        };
        let mut next = Vec::new();
        let o = match chunk.in_momentum.filter(|_| self.config.optimizer == InnerOptimizer::NewtonSchulz) {
            Some(in_momentum) => network.answer(chunk.q, |index, x| {
                let shares = [chunk.in_memory, in_momentum];
                let (y, change) =
                    matrices[index].read_orthogonalised(&self.config, x, &steps[index], shares)?;
                next.push(change);
                Ok(y)
            })?,
            None => {
                if continues {
                    next = sums(chunk.in_memory, |matrix| matrix)?;
                }
                let shares = Shares::new(chunk.in_memory)?;
                network.answer(chunk.q, |index, x| matrices[index].read(x, &steps[index], &shares))?
            }
        };
        if let Some(in_momentum) = chunk.in_momentum.filter(|_| continues) {
            next.extend(sums(in_momentum, |matrix| Matrix { change: None, ..matrix })?);
        }
        if let Some(Kernel { keys, .. }) = matrices[0].kernel.filter(|_| continues) {
            next.push(autograd::concat(&Vec::from_iter([chunk.k].into_iter().chain(keys)), 1)?);
        }
        if self.config.is_variant {
            next.iter_mut().for_each(|state| *state = autograd::clip_gradient(state, LARGEST_GRADIENT));
        }
        Ok((o, next))
    }

    /// The answers to `q`, `[tokens, heads, features]`, of the memories with these `states`. Those stay as they are, and each
    /// is for one of `spans`, which have one length.
    pub(super) fn recall(&self, w: &Weights, q: &Value, spans: &[Span], states: &[Value]) -> Result<Value> {
        let schedule = Schedule::new(spans, self.config.projections.heads, spans[0].own.len());
        let queries = schedule.cut(&autograd::upcast(q)?, 0)?;
        let starts = self.starts(w, &queries[0])?;
        let o = schedule.run(states, None, |index, states, _| {
            let matrices = self.matrices(&starts, states);
            Ok((self.network(w).answer(&queries[index], |index, x| matrices[index].apply(x))?, Vec::new()))
        })?;
        autograd::cast(&o, q.detached().dtype())
    }

    /// Drops the rows of `states` that are padding for every sequence, when the longest has had `length` tokens.
    pub(super) fn trim(&self, states: &mut States, length: usize) -> Result<()> {
        let count = network::shapes(&self.config).len();
        for (index, state) in states.iter_mut().enumerate() {
            // The keys come after a whole number of sets of matrices.
            if index % count < kernel_matrices(&self.config) {
                *state = resized(state, past_keys(&self.config, length).min(state.dims()[1]))?;
            }
        }
        Ok(())
    }
}
