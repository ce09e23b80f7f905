//! Mixture-of-Memories (Du et al., 2025). docs/mom.md describes it.
//!
//! Each memory of each sequence is one packed sequence of the tokens that were routed to it. So a memory that
//! a token skips is neither decayed nor read, and the cost follows `top_k`, not the number of memories.

use super::projections::{ProjectionOptions, Projections, RecurrentState, RoutedTokens};
use crate::Result;
use crate::autograd::{self, Router, Segments, Value, Weighting};
use crate::config::MomConfig;
use crate::mixer::{Cache, Context, Init, Mixer, Mode, ResidualStream, RouterLoad, Weight, WeightBuilder};

pub struct Mom {
    config: MomConfig,
    projections: Projections,
    router: Weight,
}

impl Mom {
    pub fn new(config: &MomConfig, stream: ResidualStream, builder: &mut WeightBuilder) -> Self {
        let [visits, all] = Self::counts(config);
        let variant = ProjectionOptions {
            memories: Some(all),
            share: visits as f64 / all as f64,
            ..ProjectionOptions::PLAIN
        };
        Self {
            config: *config,
            projections: Projections::new(&config.memory, variant, stream, builder),
            router: builder.tensor("router.weight", &[config.memories, stream.width], Init::Normal),
        }
    }

    /// How many memories each token visits, and how many there are. The shared one comes last.
    fn counts(config: &MomConfig) -> [usize; 2] {
        [config.top_k, config.memories].map(|count| count + usize::from(config.shared))
    }

    /// The Switch Transformer's loss for each sequence: `M sum_m (share of choices) (mean probability)`.
    fn imbalance(&self, logits: &Value, sequences: &Segments, parts: &Segments) -> Result<Value> {
        let MomConfig { memories, top_k, balance_loss, .. } = self.config;
        let scale = balance_loss * memories as f64 / (top_k * sequences.tokens()) as f64;
        let shares = sequences.iter().enumerate().flat_map(|(sequence, rows)| {
            let share =
                |memory| parts.rows(memory * sequences.count() + sequence).len() as f64 / rows.len() as f64;
            (0..memories).map(|memory| scale * share(memory)).collect::<Vec<_>>().repeat(rows.len())
        });
        let shares = autograd::constant(shares.collect(), logits)?.reshape((1, ()))?;
        autograd::linear(
            &autograd::route_weights(logits, None, Weighting::Softmax, 1.0)?.reshape((1, ()))?,
            &shares,
        )
    }
}

impl Mixer for Mom {
    fn forward(&self, context: &mut Context, x: &Value, cache: Option<&mut Cache>) -> Result<Value> {
        let MomConfig { memories, top_k, shared, normalise, .. } = self.config;
        let logits = autograd::linear(&autograd::upcast(x)?, &context.w[self.router])?;
        let router = Router { top_k, always: shared.into(), groups: 1, top_groups: 1 };
        let routing = autograd::route(&router, &logits, None)?;
        let parts = autograd::routed_sequences(&routing, context.segments)?;
        if context.mode == Mode::Train {
            context.aux.loads.push(RouterLoad {
                router: self.router,
                bias: None,
                counts: routing.loads.narrow(0, 0, memories)?,
            });
            context.losses.push(self.imbalance(&logits, context.segments, &parts)?);
        }

        let mut memory = cache.map(Cache::get::<RecurrentState>).transpose()?;
        let routed = RoutedTokens {
            x: &autograd::dispatch(x, &routing)?,
            offsets: &routing.offsets,
            segments: &parts,
        };
        let conv_state = memory.as_mut().map(|memory| &mut memory.conv_state);
        let (mut inputs, gate) = self.projections.inputs(context, x, Some(routed), conv_state)?;
        inputs.q = autograd::dispatch(&inputs.q, &routing)?;
        let o = self.projections.recur(inputs, &parts, memory)?.reshape(((), self.width()))?;
        let shares = || autograd::route_weights(&logits, Some(&routing), Weighting::Softmax, 1.0);
        let weights = if normalise {
            shares()?
        } else {
            let probabilities = autograd::route_weights(&logits, None, Weighting::Softmax, 1.0)?;
            autograd::route_weights(&probabilities, Some(&routing), Weighting::AsScored, 1.0)?
        };
        if normalise || shared {
            return self.projections.output(context.w, &autograd::collect(None, o, weights, &routing)?, gate);
        }
        // The output norm would cancel the sum of the weights, and with it all that a single choice has.
        let y =
            self.projections.output(context.w, &autograd::collect(None, o, shares()?, &routing)?, gate)?;
        let total = autograd::linear(
            &weights,
            &autograd::constant_of(vec![1.0; top_k], (1, top_k), weights.detached())?.into(),
        )?;
        autograd::scale_rows(None, &y, &total)
    }

    fn width(&self) -> usize {
        self.projections.width()
    }

    fn activations(&self, length: usize) -> f64 {
        let [visits, all] = Self::counts(&self.config);
        all as f64 * self.projections.activations((visits * length).div_ceil(all))
            + (2 * visits * self.width()) as f64 * length as f64
    }

    fn flops(&self, _: usize) -> f64 {
        Self::counts(&self.config)[0] as f64 * self.projections.flops()
    }

    fn state_size(&self, _: usize) -> usize {
        let [queries, routed] = self.projections.conv_state_sizes();
        queries + Self::counts(&self.config)[1] * (routed + self.projections.config.head_dim * self.width())
    }
}
