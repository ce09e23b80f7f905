//! Mixture-of-Memories (Du et al., 2025). docs/mom.md describes it.
//!
//! Each memory of each sequence is one packed sequence of the tokens that were routed to it. So a memory that
//! a token skips is neither decayed nor read, and the cost follows `top_k`, not the number of memories.

use super::frame::{Frame, Memory, Variant, Writers};
use super::{Cache, Call, Declare, Init, Load, Mixer, Purpose, Stream, Weight};
use crate::Result;
use crate::config::MomConfig;
use crate::ops::{self, Router, Segments, Value, Weighting};

pub struct Mom {
    config: MomConfig,
    frame: Frame,
    router: Weight,
}

impl Mom {
    pub fn new(config: &MomConfig, stream: Stream, declare: &mut Declare) -> Self {
        let [visits, all] = Self::counts(config);
        let variant = Variant { memories: Some(all), share: visits as f64 / all as f64, ..Variant::PLAIN };
        Self {
            config: *config,
            frame: Frame::new(&config.memory, variant, stream, declare),
            router: declare.tensor("router.weight", &[config.memories, stream.width], Init::Normal),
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
        let shares = ops::constant(shares.collect(), logits)?.reshape((1, ()))?;
        ops::linear(&ops::route_weights(logits, None, Weighting::Softmax, 1.0)?.reshape((1, ()))?, &shares)
    }
}

impl Mixer for Mom {
    fn forward(&self, call: &mut Call, x: &Value, cache: Option<&mut Cache>) -> Result<Value> {
        let MomConfig { memories, top_k, shared, normalise, .. } = self.config;
        let logits = ops::linear(&ops::widen(x)?, &call.w[self.router])?;
        let router = Router { top_k, always: shared.into(), groups: 1, top_groups: 1 };
        let routing = ops::route(&router, &logits, None)?;
        let parts = ops::routed_sequences(&routing, call.segments)?;
        if call.purpose == Purpose::Train {
            call.notes.loads.push(Load {
                router: self.router,
                bias: None,
                counts: routing.loads.narrow(0, 0, memories)?,
            });
            call.losses.push(self.imbalance(&logits, call.segments, &parts)?);
        }

        let mut memory = cache.map(Cache::get::<Memory>).transpose()?;
        let writers =
            Writers { x: &ops::dispatch(x, &routing)?, offsets: &routing.offsets, segments: &parts };
        let recent = memory.as_mut().map(|memory| &mut memory.recent);
        let (mut inputs, gate) = self.frame.inputs(call, x, Some(writers), recent)?;
        inputs.q = ops::dispatch(&inputs.q, &routing)?;
        let o = self.frame.recur(inputs, &parts, memory)?.reshape(((), self.width()))?;
        let shares = || ops::route_weights(&logits, Some(&routing), Weighting::Softmax, 1.0);
        let weights = if normalise {
            shares()?
        } else {
            let probabilities = ops::route_weights(&logits, None, Weighting::Softmax, 1.0)?;
            ops::route_weights(&probabilities, Some(&routing), Weighting::AsScored, 1.0)?
        };
        if normalise || shared {
            return self.frame.output(call.w, &ops::collect(None, o, weights, &routing)?, gate);
        }
        // The output norm would cancel the sum of the weights, and with it all that a single choice has.
        let y = self.frame.output(call.w, &ops::collect(None, o, shares()?, &routing)?, gate)?;
        let total = ops::linear(&weights, &ops::constant(vec![1.0; top_k], &weights)?.reshape((1, top_k))?)?;
        ops::combine(y, total, (0..x.dims()[0] as u32).collect())
    }

    fn width(&self) -> usize {
        self.frame.width()
    }

    fn activations(&self, length: usize) -> f64 {
        let [visits, all] = Self::counts(&self.config);
        all as f64 * self.frame.activations((visits * length).div_ceil(all))
            + (2 * visits * self.width()) as f64 * length as f64
    }

    fn flops(&self, _: usize) -> f64 {
        Self::counts(&self.config)[0] as f64 * self.frame.flops()
    }

    fn state_size(&self, _: usize) -> usize {
        let [queries, writers] = self.frame.recent_sizes();
        queries + Self::counts(&self.config)[1] * (writers + self.frame.config.head_dim * self.width())
    }
}
