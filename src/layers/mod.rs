//! The built-in mixers and the feed-forward layers, written in terms of ops only.

mod attention;
mod base_conv;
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

use crate::Result;
use crate::autograd::Value;
use crate::config::{AnyMixerConfig, FeedForwardConfig};
use crate::mixer::{Context, Mixer, ResidualStream, WeightBuilder};
pub use rosa::Rosa;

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

pub fn mixer(config: &AnyMixerConfig, stream: ResidualStream, builder: &mut WeightBuilder) -> Box<dyn Mixer> {
    match config {
        AnyMixerConfig::Rule(config) => Box::new(rule::RuleMixer::new(config, stream, builder)),
        AnyMixerConfig::Attention(config) => {
            Box::new(attention::AttentionMixer::new(config, stream, builder))
        }
        AnyMixerConfig::Mla(config) => Box::new(mla::Mla::new(config, stream, builder)),
        AnyMixerConfig::Mom(config) => Box::new(mom::Mom::new(config, stream, builder)),
        AnyMixerConfig::Omega(config) => Box::new(omega::OmegaMixer::new(config, stream, builder)),
        AnyMixerConfig::Lola(config) => Box::new(lola::Lola::new(config, stream, builder)),
        AnyMixerConfig::Path(config) => Box::new(path::Path::new(config, stream, builder)),
        AnyMixerConfig::Rsa(config) => Box::new(rsa::Rsa::new(config, stream, builder)),
        AnyMixerConfig::BaseConv(size) => Box::new(base_conv::BaseConv::new(*size, stream, builder)),
        AnyMixerConfig::Registered(config) => config.build_boxed(stream, builder),
    }
}
