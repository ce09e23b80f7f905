//! PaTH attention (Yang et al., 2025), with `w = l2norm(silu(conv(W x)))` and `beta = 2 sigmoid(W x)` for each key head.

use candle_core::Tensor;

use super::attention::AttentionMixer;
use super::cache::continued;
use super::{Cache, Call, Declare, Init, Mixer, Stream, Weight};
use crate::Result;
use crate::config::{AttentionConfig, PathConfig};
use crate::ops::{self, Activation, PathInputs, PathPast, Value};

pub struct Path {
    config: PathConfig,
    attention: AttentionMixer,
    /// For `w` and `beta`.
    projections: [Weight; 2],
    convolution: Weight,
}

impl Path {
    pub fn new(config: &PathConfig, stream: Stream, declare: &mut Declare) -> Self {
        let AttentionConfig { kv_heads, head_dim, .. } = config.attention;
        Self {
            config: *config,
            attention: AttentionMixer::new(&config.attention, stream, declare),
            projections: [("w_proj", kv_heads * head_dim), ("b_proj", kv_heads)]
                .map(|(name, width)| declare.matrix(name, width, stream.width)),
            convolution: declare.tensor(
                "w_conv1d.weight",
                &[kv_heads * head_dim, config.conv_size],
                Init::Normal,
            ),
        }
    }
}

impl Mixer for Path {
    fn forward(&self, call: &mut Call, x: &Value, cache: Option<&mut Cache>) -> Result<Value> {
        let (recent, past) = cache
            .map(Cache::get::<(Option<Tensor>, Option<PathPast>)>)
            .transpose()?
            .map(|(recent, past)| (recent, past))
            .unzip();
        let (_, attention) = self.attention.prepare(call, x, None, 0)?;
        let taps = &call.w[self.convolution];
        let ([w, beta], []) = ops::linears(x, self.projections.map(|weight| &call.w[weight]), [])?;
        let w = ops::short_conv(continued(&w, taps, call.segments, recent)?, &w, taps)?
            .reshape(attention.k.dims())?;
        // Rounded to bf16, a reflection would stretch the keys a little at every token.
        let inputs = PathInputs {
            attention,
            w: ops::l2_norm(ops::widen(&w)?)?,
            beta: ops::activate(Activation::Sigmoid, 2.0, beta)?,
        };
        ops::path(&inputs, call.segments, past)?.reshape(((), self.width()))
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
