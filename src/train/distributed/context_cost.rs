//! What context parallelism adds to one batch on one rank, when a single sequence crosses all the cuts.

use crate::Runtime;
use crate::backend::Write;
use crate::config::{AnyMixerConfig, Config};

pub struct ContextCost {
    /// For other ranks' keys and latents.
    pub held_bytes: f64,
    /// Forward and backward, if the collectives go round a ring.
    pub sent_bytes: f64,
}

impl ContextCost {
    pub fn new(config: &Config, runtime: &Runtime) -> Self {
        let (ranks, recomputes) = (config.train.context_parallel, config.train.activation_checkpointing);
        let (others, piece) = ((ranks - 1) as f64, config.data.seq_len.div_ceil(ranks));
        let size = runtime.dtype.size_in_bytes() as f64;
        let forward = if recomputes { 2.0 } else { 1.0 };
        // For one number from each rank, which is gathered so many `times`. Its gradient comes back in f32.
        let trip = |size: f64, times: f64| others * (times * size + 4.0);
        let conv = |taps: usize, width: usize| (taps.saturating_sub(1) * width) as f64 * trip(size, forward);
        let [mut sent_bytes, mut kept, mut at_once] = [0.0_f64; 3];
        for mixer in &config.model.layers {
            let (keys, latents) = match mixer {
                AnyMixerConfig::Rule(rule) => {
                    let transition = if rule.rule.write == Write::Delta { rule.head_dim } else { 1 };
                    let effect = rule.value_heads * rule.head_dim * (rule.value_dim + transition);
                    let width = 2 * rule.heads * rule.head_dim + rule.value_heads * rule.value_dim;
                    sent_bytes += effect as f64 * trip(4.0, forward) + conv(rule.conv_size, width);
                    (0, 0)
                }
                AnyMixerConfig::Attention(attention) => {
                    let width = attention.kv_heads * (attention.head_dim + attention.value_dim);
                    let keys = width * piece.min(attention.window.unwrap_or(piece));
                    sent_bytes += keys as f64 * trip(size, forward + 1.0)
                        + conv(attention.conv_size, width + attention.heads * attention.head_dim);
                    (keys, 0)
                }
                AnyMixerConfig::Mla(mla) => {
                    let (width, queries) =
                        (mla.kv_rank + mla.shared_dim, mla.heads * (mla.nope_dim + mla.shared_dim));
                    sent_bytes +=
                        (width * piece) as f64 * trip(size, forward) + conv(mla.conv_size, width + queries);
                    ((queries + mla.heads * mla.value_dim) * piece, width * piece)
                }
                _ => (0, 0),
            };
            kept = if recomputes { kept.max(latents as f64) } else { kept + latents as f64 };
            // One layer's keys and values, and their gradients.
            at_once = at_once.max(2.0 * keys as f64);
        }
        Self { held_bytes: others * size * (kept + at_once), sent_bytes }
    }
}
