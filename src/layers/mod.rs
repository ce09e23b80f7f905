//! Mixers and the feed-forward layer, written in terms of ops only.
//!
//! A layer holds no numbers. It declares its weights, keeps a [`Weight`] handle to each, and is given
//! their values on every call. So a model can be sized before it is allocated, and one layer serves
//! for training, inference and the f64 reference.

mod attention;
mod cache;
mod mla;
mod rule;
mod swiglu;
mod weights;

use crate::Result;
use crate::config::MixerConfig;
use crate::ops::{Segments, Value};
pub use cache::Cache;
pub use swiglu::SwiGlu;
pub use weights::{Declare, Init, Weight, WeightSpec, Weights};

/// What all layers of a model have in common.
#[derive(Clone, Copy)]
pub struct Stream {
    pub width: usize,
    pub norm_eps: f64,
}

/// A layer that moves information between tokens.
pub trait Mixer: Send + Sync {
    /// From `[tokens, stream width]` to `[tokens, self.width()]`, which the block projects back.
    ///
    /// With a cache, each sequence continues the one in the same place of the previous call, and the
    /// output is what one call on the whole would give. No gradient flows through a cache.
    fn forward(
        &self,
        w: &Weights,
        x: &Value,
        segments: &Segments,
        cache: Option<&mut Cache>,
    ) -> Result<Value>;

    fn width(&self) -> usize;

    /// About how many numbers training keeps for one sequence of `length`.
    fn activations(&self, length: usize) -> f64;
}

pub fn mixer(config: &MixerConfig, stream: Stream, declare: &mut Declare) -> Box<dyn Mixer> {
    match config {
        MixerConfig::Rule(config) => Box::new(rule::RuleMixer::new(config, stream, declare)),
        MixerConfig::Attention(config) => Box::new(attention::AttentionMixer::new(config, stream, declare)),
        MixerConfig::Mla(config) => Box::new(mla::Mla::new(config, stream, declare)),
    }
}
