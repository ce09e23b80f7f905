//! Mixers and the feed-forward layers, written in terms of ops only.
//!
//! A layer holds no numbers. It declares its weights, keeps a [`Weight`] handle to each, and is given
//! their values on every call. So a model can be sized before it is allocated, and one layer serves
//! for training, inference and the f64 reference.

mod attention;
mod aux_outputs;
mod base_conv;
mod cache;
mod experts;
mod lola;
mod mla;
mod mom;
mod omega;
mod path;
mod projections;
mod rosa;
mod rsa;
mod rule;
mod selection;
mod swiglu;
mod weights;

use candle_core::Tensor;

use crate::Result;
use crate::autograd::{Segments, Value};
use crate::config::{FeedForwardConfig, MixerConfig};
pub use aux_outputs::{AuxOutputs, MaxLogits, RouterLoad};
pub use cache::{Cache, KvCache};
pub use rosa::Rosa;
pub use weights::{Init, Role, Weight, WeightBuilder, WeightSpec, Weights, as_stored};

/// What all layers of a model have in common.
#[derive(Clone, Copy)]
pub struct ResidualStream {
    pub width: usize,
    pub norm_eps: f64,
}

/// What a pass through the model is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// The next-token loss alone, or no loss.
    Predict,
    /// That loss, with the layers' own.
    Train,
    /// LoLA's layers pass on softmax attention, and their distance from it is the only loss.
    Distil,
}

/// One pass through the model: what every layer is given, and what they report.
pub struct Context<'a> {
    pub w: &'a Weights,
    pub ids: &'a [u32],
    pub segments: &'a Segments,
    pub mode: Mode,
    /// The layers' own losses: each a scalar, and a mean over tokens.
    pub losses: Vec<Value>,
    /// Asks attention layers to report their max logits.
    pub wants_max_logits: bool,
    pub aux: AuxOutputs<Tensor>,
}

impl<'a> Context<'a> {
    pub fn new(w: &'a Weights, ids: &'a [u32], segments: &'a Segments, mode: Mode) -> Self {
        Self {
            w,
            ids,
            segments,
            mode,
            losses: Vec::new(),
            wants_max_logits: false,
            aux: AuxOutputs::default(),
        }
    }
}

/// A layer that moves information between tokens.
pub trait Mixer: Send + Sync {
    /// From `[tokens, stream width]` to `[tokens, self.width()]`, which the block projects back.
    ///
    /// With a cache, each sequence continues the one in the same place of the previous call, and the
    /// output is what one call on the whole would give. No gradient flows through a cache.
    fn forward(&self, context: &mut Context, x: &Value, cache: Option<&mut Cache>) -> Result<Value>;

    fn width(&self) -> usize;

    /// Whether a step of decoding may be captured as a graph: its kernels are the backend's own, the host decides nothing
    /// from the token or its position, and the cache changes in place.
    fn supports_cuda_graph(&self) -> bool {
        false
    }

    /// The KV cache of such a mixer, if it has one. That needs room for a graph's steps before they are made.
    fn kv_cache<'a>(&self, _cache: &'a mut Cache) -> Result<Option<&'a mut KvCache>> {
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
    fn forward(&self, context: &mut Context, x: &Value, residual: &Value) -> Result<Value>;

    /// As for a [`Mixer`].
    fn activations(&self, length: usize) -> f64;
}

pub fn feed_forward(
    config: &FeedForwardConfig,
    layer: usize,
    stream: ResidualStream,
    builder: &mut WeightBuilder,
) -> Box<dyn FeedForward> {
    match config.experts.filter(|experts| layer >= experts.dense_layers) {
        Some(experts) => Box::new(experts::Experts::new(&experts, stream, builder)),
        None => Box::new(swiglu::SwiGlu::new(config.size, stream, builder)),
    }
}

pub fn mixer(config: &MixerConfig, stream: ResidualStream, builder: &mut WeightBuilder) -> Box<dyn Mixer> {
    match config {
        MixerConfig::Rule(config) => Box::new(rule::RuleMixer::new(config, stream, builder)),
        MixerConfig::Attention(config) => Box::new(attention::AttentionMixer::new(config, stream, builder)),
        MixerConfig::Mla(config) => Box::new(mla::Mla::new(config, stream, builder)),
        MixerConfig::Mom(config) => Box::new(mom::Mom::new(config, stream, builder)),
        MixerConfig::Omega(config) => Box::new(omega::OmegaMixer::new(config, stream, builder)),
        MixerConfig::Lola(config) => Box::new(lola::Lola::new(config, stream, builder)),
        MixerConfig::Path(config) => Box::new(path::Path::new(config, stream, builder)),
        MixerConfig::Rsa(config) => Box::new(rsa::Rsa::new(config, stream, builder)),
        MixerConfig::BaseConv(size) => Box::new(base_conv::BaseConv::new(*size, stream, builder)),
    }
}
