//! The built-in mixers and the feed-forward layers, written in terms of ops only.

mod attention;
mod base_conv;
mod context_parallel;
mod experts;
mod linear;
mod lola;
mod mla;
mod mlp;
mod mom;
mod norm;
mod omega;
mod path;
mod projections;
mod rosa;
mod rsa;
mod rule;
mod selection;
mod short_conv;

use crate::Result;
use crate::autograd::{self, Value};
use crate::config::{AnyMixerConfig, FeedForwardConfig};
use crate::mixer::{Cache, Context, Mixer, ResidualStream, WeightBuilder};
use linear::Linear;
pub use norm::Norm;
pub use rosa::Rosa;

/// A layer that works on each token alone.
pub trait FeedForward: Send + Sync {
    /// Adds its output to any `residual`.
    fn forward(&self, context: &mut Context, x: &Value, residual: Option<&Value>) -> Result<Value>;

    /// As for a [`Mixer`].
    fn activations(&self, length: usize) -> f64;

    /// As for a [`Mixer`].
    fn supports_cuda_graph(&self) -> bool;
}

/// A mixer with the projection back to the residual stream.
pub struct ProjectedMixer {
    pub mixer: Box<dyn Mixer>,
    output: Linear,
}

impl ProjectedMixer {
    pub fn new(config: &AnyMixerConfig, stream: ResidualStream, builder: &mut WeightBuilder) -> Self {
        let mixer = mixer(config, stream, builder);
        Self { output: Linear::new(builder, "o_proj", stream.width, mixer.width(), config.has_bias()), mixer }
    }

    pub fn forward(
        &self,
        context: &mut Context,
        x: &Value,
        residual: Option<&Value>,
        cache: Option<&mut Cache>,
    ) -> Result<Value> {
        // A formula gives f32.
        let mixed = autograd::cast(&self.mixer.forward(context, x, cache)?, x.detached().dtype())?;
        self.output.apply(context.w, &mixed, residual)
    }
}

pub fn feed_forward(
    config: &FeedForwardConfig,
    layer: usize,
    stream: ResidualStream,
    builder: &mut WeightBuilder,
) -> Box<dyn FeedForward> {
    match config.experts.filter(|experts| layer >= experts.dense_layers) {
        Some(experts) => Box::new(experts::Experts::new(&experts, stream, builder)),
        None => Box::new(mlp::Mlp::new(config, stream, builder)),
    }
}

fn mixer(config: &AnyMixerConfig, stream: ResidualStream, builder: &mut WeightBuilder) -> Box<dyn Mixer> {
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
