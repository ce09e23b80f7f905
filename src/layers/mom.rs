//! Mixture-of-Memories (Du et al., 2025). docs/mom.md describes it.
//!
//! Each memory of each sequence is one packed sequence of the tokens that were routed to it. So a memory that
//! a token skips is neither decayed nor read, and the cost follows `top_k`, not the number of memories.

use candle_core::Tensor;

use super::frame::{Frame, Memory, Variant, Writers};
use super::routing::{self, Routing};
use super::{Cache, Call, Declare, Init, Load, Mixer, Purpose, Stream, Weight};
use crate::Result;
use crate::config::MomConfig;
use crate::ops::{self, Segments, Value, softmax};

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

    /// Each token's weights for the memories that it visits.
    fn weights(&self, logits: &Value, chosen: &[Vec<u32>]) -> Result<Value> {
        let (MomConfig { top_k, shared, .. }, device) = (self.config, logits.detached().device());
        let chosen = Tensor::from_vec(chosen.concat(), (chosen.len(), top_k), device)?;
        let [weights] = ops::compose([logits], move |[logits]| {
            let weights = softmax(&logits.gather(&chosen, 1)?)?;
            Ok([if shared {
                Tensor::cat(&[&weights, &weights.narrow(1, 0, 1)?.ones_like()?], 1)?
            } else {
                weights
            }])
        })?;
        Ok(weights)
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
        let [loss] =
            ops::compose([logits, &ops::constant(shares.collect(), logits)?], |[logits, shares]| {
                Ok([(softmax(logits)? * shares)?.sum_all()?])
            })?;
        Ok(loss)
    }
}

impl Mixer for Mom {
    fn forward(&self, call: &mut Call, x: &Value, cache: Option<&mut Cache>) -> Result<Value> {
        let (MomConfig { memories, top_k, .. }, [visits, all]) = (self.config, Self::counts(&self.config));
        let logits = ops::linear(&ops::widen(x)?, &call.w[self.router])?;
        let chosen: Vec<Vec<u32>> =
            routing::on_host(&logits)?.iter().map(|logits| routing::top(logits, top_k)).collect();
        let choices =
            chosen.iter().flat_map(|chosen| chosen.iter().copied().chain(memories as u32..all as u32));
        let routing = Routing::new(&choices.collect::<Vec<_>>(), visits, all);
        let parts = Segments::from_lengths(routing.groups.iter().flat_map(|rows| {
            let before =
                |end: usize| routing.tokens[rows.clone()].partition_point(|&token| (token as usize) < end);
            call.segments.iter().map(|tokens| before(tokens.end) - before(tokens.start)).collect::<Vec<_>>()
        }));
        if call.purpose == Purpose::Train {
            call.notes.loads.push(Load {
                router: self.router,
                bias: None,
                counts: routing.loads().take(memories).collect(),
            });
            call.losses.push(self.imbalance(&logits, call.segments, &parts)?);
        }

        let mut memory = cache.map(Cache::get::<Memory>).transpose()?;
        let writers =
            Writers { x: &ops::gather(x, &routing.tokens)?, groups: &routing.groups, segments: &parts };
        let recent = memory.as_mut().map(|memory| &mut memory.recent);
        let (mut inputs, gate) = self.frame.inputs(call, x, Some(writers), recent)?;
        inputs.q = ops::gather(&inputs.q, &routing.tokens)?;
        let o = self.frame.recur(inputs, &parts, memory)?.reshape(((), self.width()))?;
        self.frame.output(call.w, &ops::combine(o, self.weights(&logits, &chosen)?, routing.places)?, gate)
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
