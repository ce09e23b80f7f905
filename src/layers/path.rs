//! PaTH attention (Yang et al., 2025), with `w = l2norm(silu(conv(W x)))` and `beta = 2 sigmoid(W x)` for each key head.

use candle_core::Tensor;

use super::attention::AttentionMixer;
use super::short_conv::ConvState;
use crate::Result;
use crate::autograd::{self, Activation, PathInputs, PathPast, Value};
use crate::config::{AttentionConfig, PathConfig};
use crate::mixer::continued;
use crate::mixer::{Cache, Context, Init, Mixer, ResidualStream, Weight, WeightBuilder};

pub struct Path {
    config: PathConfig,
    attention: AttentionMixer,
    /// For `w` and `beta`.
    projections: [Weight; 2],
    convolution: Weight,
}

#[derive(Default)]
struct PathCache {
    qkv_conv_state: ConvState,
    conv_state: Option<Tensor>,
    past: Option<PathPast>,
}

impl Path {
    pub fn new(config: &PathConfig, stream: ResidualStream, builder: &mut WeightBuilder) -> Self {
        let AttentionConfig { kv_heads, head_dim, .. } = config.attention;
        Self {
            config: *config,
            attention: AttentionMixer::new(&config.attention, stream, builder),
            projections: [("w_proj", kv_heads * head_dim), ("b_proj", kv_heads)]
                .map(|(name, width)| builder.matrix(name, width, stream.width)),
            convolution: builder.tensor(
                "w_conv1d.weight",
                &[kv_heads * head_dim, config.conv_size],
                Init::Normal,
            ),
        }
    }
}

impl Mixer for Path {
    fn forward(&self, context: &mut Context, x: &Value, cache: Option<&mut Cache>) -> Result<Value> {
        let mut cache = cache.map(Cache::get::<PathCache>).transpose()?;
        let attention =
            self.attention.project(context, x, cache.as_mut().map(|cache| &mut cache.qkv_conv_state))?;
        let (conv_state, past) = cache.map(|cache| (&mut cache.conv_state, &mut cache.past)).unzip();
        let taps = &context.w[self.convolution];
        let ([w, beta], []) = autograd::linears(x, self.projections.map(|weight| &context.w[weight]), [])?;
        let w = autograd::short_conv(continued(&w, taps, context.segments, conv_state)?, &w, taps)?
            .reshape(attention.k.dims())?;
        // Rounded to bf16, a reflection would stretch the keys a little at every token.
        let inputs = PathInputs {
            attention,
            w: autograd::l2_norm(autograd::upcast(&w)?)?,
            beta: autograd::activate(Activation::Sigmoid, 2.0, beta)?,
        };
        autograd::path(&inputs, context.segments, past)?.reshape(((), self.width()))
    }

    fn width(&self) -> usize {
        self.attention.width()
    }

    fn activations(&self, length: usize) -> f64 {
        self.attention.activations(length) * (4.0 + (length as f64 / 64.0).max(1.0).log2())
    }

    fn flops(&self, length: usize) -> f64 {
        let AttentionConfig { heads, head_dim, .. } = self.config.attention;
        self.attention.flops(length)
            + (2 * heads * head_dim * (6 * 64 + head_dim * (1 + length.div_ceil(64).ilog2() as usize))) as f64
    }

    fn state_size(&self, length: usize) -> usize {
        self.attention.state_size(length)
            + self.config.attention.kv_heads * self.config.attention.head_dim * (self.config.conv_size - 1)
    }
}
