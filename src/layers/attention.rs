//! Softmax attention with grouped heads, an optional window and rotary position encoding.

use super::cache::History;
use super::{Cache, Declare, Mixer, Stream, Weight, Weights};
use crate::Result;
use crate::config::AttentionConfig;
use crate::ops::{self, Attention, Rope, Segments, Value};

pub struct AttentionMixer {
    config: AttentionConfig,
    /// For `q`, `k` and `v`.
    projections: [Weight; 3],
}

impl AttentionMixer {
    pub fn new(config: &AttentionConfig, stream: Stream, declare: &mut Declare) -> Self {
        let AttentionConfig { heads, head_dim, kv_heads, value_dim, .. } = *config;
        let widths =
            [("q_proj", heads * head_dim), ("k_proj", kv_heads * head_dim), ("v_proj", kv_heads * value_dim)];
        Self {
            config: config.clone(),
            projections: widths.map(|(name, width)| declare.matrix(name, width, stream.width)),
        }
    }
}

impl Mixer for AttentionMixer {
    fn forward(
        &self,
        w: &Weights,
        x: &Value,
        segments: &Segments,
        cache: Option<&mut Cache>,
    ) -> Result<Value> {
        let AttentionConfig { heads, head_dim, kv_heads, value_dim, window, rope_base } = self.config;
        let history = cache.map(Cache::get::<History>).transpose()?;
        let ([q, k, v], []) = ops::linears(x, self.projections.map(|weight| &w[weight]), [])?;
        let (mut q, mut k) = (q.reshape(((), heads, head_dim))?, k.reshape(((), kv_heads, head_dim))?);
        let mut v = v.reshape(((), kv_heads, value_dim))?;
        if let Some(base) = rope_base {
            let starts = History::starts(history.as_deref(), segments);
            let rope = Rope { segments: segments.clone(), starts, dims: head_dim, base };
            (q, k) = (ops::rope(rope.clone(), q)?, ops::rope(rope, k)?);
        }
        let mut op = Attention::within(segments, window, head_dim);
        if let Some(history) = history {
            history.append(&[k.detached(), v.detached()], segments, window)?;
            (k, v) = (history.buffers[0].clone().into(), history.buffers[1].clone().into());
            op.keys = history.spans.clone();
        }
        ops::attention(op, q, k, v)?.reshape(((), self.width()))
    }

    fn width(&self) -> usize {
        self.config.heads * self.config.value_dim
    }

    fn activations(&self, length: usize) -> f64 {
        let AttentionConfig { heads, head_dim, kv_heads, value_dim, .. } = self.config;
        ((heads + kv_heads) * (2 * head_dim + value_dim)) as f64 * length as f64
    }
}
