//! The six recurrent rules: one call of the recurrence between its [`Projections`].

use super::context_parallel::initial_states;
use super::projections::{ProjectionOptions, Projections, RecurrentState};
use crate::Result;
use crate::autograd::Value;
use crate::config::RuleConfig;
use crate::mixer::{Cache, Context, Mixer, ResidualStream, WeightBuilder};

pub struct RuleMixer(Projections);

impl RuleMixer {
    pub fn new(config: &RuleConfig, stream: ResidualStream, builder: &mut WeightBuilder) -> Self {
        Self(Projections::new(config, ProjectionOptions::PLAIN, stream, builder))
    }
}

impl Mixer for RuleMixer {
    fn forward(&self, context: &mut Context, x: &Value, cache: Option<&mut Cache>) -> Result<Value> {
        let mut memory = cache.map(Cache::get::<RecurrentState>).transpose()?;
        let (mut inputs, gate) =
            self.0.inputs(context, x, None, memory.as_mut().map(|memory| &mut memory.conv_state))?;
        if let Some(piece) = &context.piece {
            inputs.h0 = Some(initial_states(piece, self.0.config.rule, &inputs, context.segments)?);
        }
        self.0.output(context.w, &self.0.recur(inputs, context.segments, memory)?, gate)
    }

    fn width(&self) -> usize {
        self.0.width()
    }

    fn supports_cuda_graph(&self) -> bool {
        self.0.config.decay_lower_bound.is_none()
    }

    fn activations(&self, length: usize) -> f64 {
        self.0.activations(length)
    }

    fn flops(&self, _: usize) -> f64 {
        self.0.flops()
    }

    fn state_size(&self, _: usize) -> usize {
        self.0.config.head_dim * self.width() + self.0.conv_state_sizes().iter().sum::<usize>()
    }
}
