//! MLP memories, momentum and Newton-Schulz: one [`Step`] for each chunk, on every sequence at once.

use candle_core::Tensor;

use super::step::Step;
use super::{Span, Tokens};
use crate::Result;
use crate::autograd::{self, Activation, NO_ROW, Value};
use crate::config::{InnerOptimizer, MemoryKind, OmegaConfig};
use crate::mixer::{Init, ResidualStream, Weight, WeightBuilder, Weights};

/// The matrices of one head's memory, each `[inputs, outputs]`. The last one gives the output.
fn matrices(config: &OmegaConfig) -> Vec<[usize; 2]> {
    let features = config.features();
    let inner = config.memory_size;
    let values = config.projections.value_dim;
    match config.memory {
        MemoryKind::Matrix => vec![[features, values]],
        MemoryKind::Mlp => vec![[features, inner], [inner, values]],
        MemoryKind::GatedMlp => vec![[features, inner], [features, inner], [inner, values]],
    }
}

/// How far each matrix is from its learned start, and then each one's momentum.
pub fn state_shapes(config: &OmegaConfig) -> Vec<[usize; 2]> {
    matrices(config).repeat(if config.optimizer == InnerOptimizer::Descent { 1 } else { 2 })
}

pub struct Deep {
    config: OmegaConfig,
    /// Where each matrix of an MLP starts, and what it decays to.
    pub(super) starts: Vec<Weight>,
    /// For the momentum's decay, and for the length of an orthogonalised step.
    gates: Option<Weight>,
}

impl Deep {
    pub fn new(config: &OmegaConfig, stream: ResidualStream, builder: &mut WeightBuilder) -> Self {
        let heads = config.projections.heads;
        let shapes = matrices(config);
        let start = |(index, &[inputs, outputs]): (usize, &[usize; 2])| {
            // Keys have length one, so the first layers' outputs start with a deviation of a half.
            let spread = if index + 1 < shapes.len() { 0.5 } else { 0.1 / (inputs as f64).sqrt() };
            builder.tensor(
                &format!("memory.{index}.weight"),
                &[heads, inputs, outputs],
                Init::NormalWithStd(spread),
            )
        };
        let starts =
            shapes.iter().enumerate().filter(|_| config.memory != MemoryKind::Matrix).map(start).collect();
        let gates = heads
            * match config.optimizer {
                InnerOptimizer::Descent => 0,
                InnerOptimizer::Momentum => 1,
                InnerOptimizer::NewtonSchulz => 2,
            };
        Self {
            config: *config,
            starts,
            gates: (gates > 0).then(|| builder.matrix("optimizer_proj", gates, stream.width)),
        }
    }

    pub fn gates(&self, w: &Weights, x: &Value) -> Result<Option<Value>> {
        let gates = |weight| autograd::activate(Activation::Sigmoid, 1.0, autograd::linear(x, &w[weight])?);
        self.gates
            .map(|weight| gates(weight)?.reshape((x.dims()[0], self.config.projections.heads, ())))
            .transpose()
    }

    pub(super) fn run(
        &self,
        w: &Weights,
        x: &Tokens,
        stretches: &[Span],
        settled: &mut Vec<Tensor>,
    ) -> Result<Value> {
        let OmegaConfig { chunk, window, projections, .. } = self.config;
        let like = autograd::upcast(&x.gamma)?;
        // With the longest first, the sequences that have any given chunk are the first few.
        let mut order: Vec<usize> = (0..stretches.len()).collect();
        order.sort_by_key(|&sequence| std::cmp::Reverse(stretches[sequence].own.len()));
        let having =
            |tokens: usize| order.partition_point(|&sequence| stretches[sequence].own.len() >= tokens);
        let active: Vec<usize> =
            (0..).map(|index| having(index * chunk + 1)).take_while(|&count| count > 0).collect();
        let chunks = || {
            active
                .iter()
                .enumerate()
                .flat_map(|(index, &count)| order[..count].iter().map(move |&sequence| (index, sequence)))
        };
        let by_chunk = |x: &Value, lead: usize| {
            let rows: Vec<u32> =
                chunks().flat_map(|(index, sequence)| stretches[sequence].rows(index, chunk, lead)).collect();
            autograd::pieces(
                &autograd::gather(x, &rows)?.reshape((
                    chunks().count(),
                    chunk + lead,
                    projections.heads,
                    (),
                ))?,
                0,
                active.clone(),
            )
        };
        let is_main_process = [0, window - 1, window - 1].into_iter().chain(std::iter::repeat(0));
        let pieces = x
            .list()
            .into_iter()
            .zip(is_main_process)
            .map(|(x, lead)| by_chunk(x, lead))
            .collect::<Result<Vec<_>>>()?;

        if settled.is_empty() {
            let zeros = |&[rows, cols]: &[usize; 2]| {
                Tensor::zeros(
                    (stretches.len(), projections.heads, rows, cols),
                    like.detached().dtype(),
                    like.detached().device(),
                )
            };
            *settled = state_shapes(&self.config).iter().map(zeros).collect::<Result<_, _>>()?;
        }
        let ids: Vec<u32> = order.iter().map(|&sequence| sequence as u32).collect();
        let copy = |state: &Tensor| autograd::gather(&state.copy()?.into(), &ids);
        let mut states = settled.iter().map(copy).collect::<Result<Vec<_>>>()?;
        let mut outputs = Vec::new();
        let step = Step::new(&self.config, like.detached())?;
        for (index, &count) in active.iter().enumerate() {
            let first: Vec<u32> = (0..count as u32).collect();
            states = states.iter().map(|state| autograd::gather(state, &first)).collect::<Result<_>>()?;
            let inputs = pieces
                .iter()
                .map(|pieces| &pieces[index])
                .chain(&states)
                .chain(self.starts.iter().map(|&start| &w[start]));
            let step = step.clone();
            states = autograd::compose_all(&inputs.collect::<Vec<_>>(), move |inputs| step.evaluate(inputs))?;
            outputs.push(states.remove(0));
            for (place, &sequence) in
                order[..having((index + 1) * chunk)].iter().enumerate().skip(having((index + 2) * chunk))
            {
                for (settled, state) in settled.iter().zip(&states) {
                    settled.slice_set(&state.detached().narrow(0, place, 1)?, 0, sequence)?;
                }
            }
        }

        let mut places = vec![Vec::new(); stretches.len()];
        for (number, (index, sequence)) in chunks().enumerate() {
            let rows = (number as u32 * chunk as u32..).zip(stretches[sequence].rows(index, chunk, 0));
            places[sequence].extend(rows.filter(|&(_, row)| row != NO_ROW).map(|(place, _)| place));
        }
        let outputs = autograd::concat(&outputs.iter().collect::<Vec<_>>(), 0)?.reshape((
            (),
            projections.heads,
            projections.value_dim,
        ))?;
        autograd::cast(&autograd::gather(&outputs, &places.concat())?, x.v.detached().dtype())
    }
}
