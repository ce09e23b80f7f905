//! Softmax attention with grouped heads, an optional window and rotary position encoding.

use super::cache::History;
use super::{Cache, Call, Declare, Mixer, Stream, Weight};
use crate::Result;
use crate::config::AttentionConfig;
use crate::ops::{self, Attention, AttentionInputs, Rope, Value};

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
            config: *config,
            projections: widths.map(|(name, width)| declare.matrix(name, width, stream.width)),
        }
    }

    /// The op and its inputs. The history keeps `spare` rows more than the window needs.
    pub fn prepare(
        &self,
        call: &Call,
        x: &Value,
        history: Option<&mut History>,
        spare: usize,
    ) -> Result<(Attention, AttentionInputs<Value>)> {
        let (AttentionConfig { heads, head_dim, kv_heads, value_dim, window, rope_base }, segments) =
            (self.config, call.segments);
        let ([q, k, v], []) = ops::linears(x, self.projections.map(|weight| &call.w[weight]), [])?;
        let (mut q, mut k) = (q.reshape(((), heads, head_dim))?, k.reshape(((), kv_heads, head_dim))?);
        let mut v = v.reshape(((), kv_heads, value_dim))?;
        if let Some(base) = rope_base {
            let starts = History::starts(history.as_deref(), segments);
            let rope = Rope { segments: segments.clone(), starts, dims: head_dim, base };
            (q, k) = (ops::rope(rope.clone(), q)?, ops::rope(rope, k)?);
        }
        let mut op = Attention::within(segments, window, head_dim);
        if let Some(history) = history {
            history.append(&[k.detached(), v.detached()], segments, window.map(|window| window + spare))?;
            (k, v) = (history.buffers[0].clone().into(), history.buffers[1].clone().into());
            op.keys = history.spans.clone();
        }
        Ok((op, AttentionInputs { q, k, v }))
    }

    pub fn attend(&self, call: &Call, x: &Value, history: Option<&mut History>) -> Result<Value> {
        let (op, AttentionInputs { q, k, v }) = self.prepare(call, x, history, 0)?;
        ops::attention(op, q, k, v)?.reshape(((), self.width()))
    }
}

impl Mixer for AttentionMixer {
    fn forward(&self, call: &mut Call, x: &Value, cache: Option<&mut Cache>) -> Result<Value> {
        self.attend(call, x, cache.map(Cache::get).transpose()?)
    }

    fn width(&self) -> usize {
        self.config.heads * self.config.value_dim
    }

    fn activations(&self, length: usize) -> f64 {
        let AttentionConfig { heads, head_dim, kv_heads, value_dim, .. } = self.config;
        ((heads + kv_heads) * (2 * head_dim + value_dim)) as f64 * length as f64
    }

    fn state_size(&self, length: usize) -> usize {
        let AttentionConfig { head_dim, kv_heads, value_dim, window, .. } = self.config;
        kv_heads * (head_dim + value_dim) * length.min(window.unwrap_or(length))
    }
}
