//! Mixers and the feed-forward layers, written in terms of ops only.
//!
//! A layer holds no numbers. It declares its weights, keeps a [`Weight`] handle to each, and is given
//! their values on every call. So a model can be sized before it is allocated, and one layer serves
//! for training, inference and the f64 reference.

mod attention;
mod base_conv;
mod cache;
mod experts;
mod frame;
mod lola;
mod mla;
mod mom;
mod notes;
mod omega;
mod path;
mod rosa;
mod rsa;
mod rule;
mod selection;
mod swiglu;
mod weights;

use candle_core::Tensor;

use crate::Result;
use crate::config::{FeedForwardConfig, MixerConfig};
use crate::ops::{Segments, Value};
pub use cache::{Cache, History};
pub use notes::{Load, Notes, Peak};
pub use rosa::Rosa;
pub use weights::{Declare, Init, Role, Weight, WeightSpec, Weights, as_stored};

/// What all layers of a model have in common.
#[derive(Clone, Copy)]
pub struct Stream {
    pub width: usize,
    pub norm_eps: f64,
}

/// What a pass through the model is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// The next-token loss alone, or no loss.
    Predict,
    /// That loss, with the layers' own.
    Train,
    /// LoLA's layers pass on softmax attention, and their distance from it is the only loss.
    Distil,
}

/// One pass through the model: what every layer is given, and what they report.
pub struct Call<'a> {
    pub w: &'a Weights,
    pub ids: &'a [u32],
    pub segments: &'a Segments,
    pub purpose: Purpose,
    /// The layers' own losses: each a scalar, and a mean over tokens.
    pub losses: Vec<Value>,
    /// Asks attention layers to note their largest scores.
    pub wants_peaks: bool,
    pub notes: Notes<Tensor>,
}

impl<'a> Call<'a> {
    pub fn new(w: &'a Weights, ids: &'a [u32], segments: &'a Segments, purpose: Purpose) -> Self {
        Self { w, ids, segments, purpose, losses: Vec::new(), wants_peaks: false, notes: Notes::default() }
    }
}

/// A layer that moves information between tokens.
pub trait Mixer: Send + Sync {
    /// From `[tokens, stream width]` to `[tokens, self.width()]`, which the block projects back.
    ///
    /// With a cache, each sequence continues the one in the same place of the previous call, and the
    /// output is what one call on the whole would give. No gradient flows through a cache.
    fn forward(&self, call: &mut Call, x: &Value, cache: Option<&mut Cache>) -> Result<Value>;

    fn width(&self) -> usize;

    /// Whether a step of decoding may be captured as a graph: its kernels are the backend's own, the host decides nothing
    /// from the token or its position, and the cache changes in place.
    fn is_replayable(&self) -> bool {
        false
    }

    /// The KV cache of such a mixer, if it has one. That needs room for a graph's steps before they are made.
    fn kv_cache<'a>(&self, _cache: &'a mut Cache) -> Result<Option<&'a mut History>> {
        Ok(None)
    }

    /// About how many numbers training keeps for one sequence of `length`.
    fn activations(&self, length: usize) -> f64;

    /// How many numbers decoding must remember of one sequence of `length`.
    fn state_size(&self, length: usize) -> usize;

    /// About how many operations a token's forward pass takes in a sequence of `length`, besides the projections.
    fn flops(&self, length: usize) -> f64;
}

/// A layer that works on each token alone.
pub trait FeedForward: Send + Sync {
    /// Adds its output to `residual`.
    fn forward(&self, call: &mut Call, x: &Value, residual: &Value) -> Result<Value>;

    /// As for a [`Mixer`].
    fn activations(&self, length: usize) -> f64;
}

pub fn feed_forward(
    config: &FeedForwardConfig,
    layer: usize,
    stream: Stream,
    declare: &mut Declare,
) -> Box<dyn FeedForward> {
    match config.experts.filter(|experts| layer >= experts.dense_layers) {
        Some(experts) => Box::new(experts::Experts::new(&experts, stream, declare)),
        None => Box::new(swiglu::SwiGlu::new(config.size, stream, declare)),
    }
}

pub fn mixer(config: &MixerConfig, stream: Stream, declare: &mut Declare) -> Box<dyn Mixer> {
    match config {
        MixerConfig::Rule(config) => Box::new(rule::RuleMixer::new(config, stream, declare)),
        MixerConfig::Attention(config) => Box::new(attention::AttentionMixer::new(config, stream, declare)),
        MixerConfig::Mla(config) => Box::new(mla::Mla::new(config, stream, declare)),
        MixerConfig::Mom(config) => Box::new(mom::Mom::new(config, stream, declare)),
        MixerConfig::Omega(config) => Box::new(omega::OmegaMixer::new(config, stream, declare)),
        MixerConfig::Lola(config) => Box::new(lola::Lola::new(config, stream, declare)),
        MixerConfig::Path(config) => Box::new(path::Path::new(config, stream, declare)),
        MixerConfig::Rsa(config) => Box::new(rsa::Rsa::new(config, stream, declare)),
        MixerConfig::BaseConv(size) => Box::new(base_conv::BaseConv::new(*size, stream, declare)),
    }
}
