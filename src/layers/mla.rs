//! Multi-head latent attention (DeepSeek-V2), as in Kimi Linear.
//!
//! A token has one normalised latent. Each head's value, and the first part of its key, are projections
//! of that; the rest of the key is shared by all heads, and is the only part that RoPE would turn.
//!
//! The cache holds the latent and the shared part. To attend to it, the projections move to the other
//! side of each product, `q . (W c) = (W^T q) . c`, so past tokens are never expanded again.

use super::attention::watched;
use super::cache::History;
use super::{Cache, Call, Declare, Mixer, Stream, Weight, Weights};
use crate::Result;
use crate::config::MlaConfig;
use crate::ops::{self, Attention, AttentionInputs, Rope, Value};

/// The latents' norms use this, whatever the model's others do.
const LATENT_EPS: f64 = 1e-6;

pub struct Mla {
    config: MlaConfig,
    query: Weight,
    /// With a `q_rank`: the norm and the projection that follow `query`.
    query_up: Option<[Weight; 2]>,
    down: Weight,
    norm: Weight,
    up: Weight,
}

impl Mla {
    pub fn new(config: &MlaConfig, stream: Stream, declare: &mut Declare) -> Self {
        let MlaConfig { heads, value_dim, nope_dim, shared_dim, kv_rank, q_rank, .. } = *config;
        let queries = heads * (nope_dim + shared_dim);
        let (name, width) = q_rank.map_or(("q_proj", queries), |rank| ("q_a_proj", rank));
        Self {
            config: *config,
            query: declare.matrix(name, width, stream.width),
            query_up: q_rank
                .map(|rank| [declare.norm("q_a_layernorm", rank), declare.matrix("q_b_proj", queries, rank)]),
            down: declare.matrix("kv_a_proj_with_mqa", kv_rank + shared_dim, stream.width),
            norm: declare.norm("kv_a_layernorm", kv_rank),
            up: declare.matrix("kv_b_proj", heads * (nope_dim + value_dim), kv_rank),
        }
    }

    /// Attends within this call, with keys and values made from `latent`.
    fn expanded(
        &self,
        call: &mut Call,
        op: Attention,
        q: Value,
        latent: &Value,
        shared: &Value,
    ) -> Result<Value> {
        let (w, MlaConfig { heads, value_dim, nope_dim, shared_dim, kv_rank, .. }) = (call.w, self.config);
        let (to_key, to_value) = ops::split(&w[self.up].reshape((heads, (), kv_rank))?, 1, nope_dim)?;
        let ([own, v], []) =
            ops::linears(latent, [&to_key.reshape(((), kv_rank))?, &to_value.reshape(((), kv_rank))?], [])?;
        let k = ops::concat(&[&own.reshape(((), heads, nope_dim))?, &ops::repeat_heads(shared, heads)?], 2)?;
        // As in Kimi K2: a head's own parts share the factor, and the part that all heads have stays as it is.
        let powers = || {
            let rows = |rest| [vec![0.5; nope_dim], rest].concat();
            vec![
                (self.query_up.map_or(self.query, |[_, up]| up), rows(vec![1.0; shared_dim])),
                (self.up, rows(vec![0.0; value_dim])),
            ]
        };
        Ok(watched(
            call,
            op,
            &AttentionInputs { q, k, v: v.reshape(((), heads, value_dim))?, g: None },
            powers,
        )?
        .0)
    }

    /// Attends to the cached rows, which serve as one head of keys and of values at once.
    fn absorbed(&self, w: &Weights, op: Attention, q: &Value, history: &History) -> Result<Value> {
        let MlaConfig { heads, value_dim, nope_dim, kv_rank, .. } = self.config;
        // Both products take all of `up`, since to cut it would be to copy it.
        let up = ops::cast(&w[self.up], q.detached().dtype())?.detached().reshape((heads, (), kv_rank))?;
        let (own, shared) = ops::split(q, 2, nope_dim)?;
        let own = ops::project_heads(&own.detached().pad_with_zeros(2, 0, value_dim)?, &up)?;
        let (q, rows) = (ops::concat(&[&own.into(), &shared], 2)?, Value::from(history.buffers[0].clone()));
        let mixed = ops::attention(Attention { keys: history.spans.clone(), ..op }, q, rows.clone(), rows)?;
        let both = ops::project_heads(&mixed.detached().narrow(2, 0, kv_rank)?, &up.t()?)?;
        Ok(both.narrow(2, nope_dim, value_dim)?.contiguous()?.into())
    }
}

impl Mixer for Mla {
    fn forward(&self, call: &mut Call, x: &Value, cache: Option<&mut Cache>) -> Result<Value> {
        let MlaConfig { heads, nope_dim, shared_dim, kv_rank, rope_base, .. } = self.config;
        let Call { w, segments, .. } = *call;
        let history = cache.map(Cache::get::<History>).transpose()?;
        let ([mut q, down], []) = ops::linears(x, [&w[self.query], &w[self.down]], [])?;
        if let Some([norm, up]) = self.query_up {
            q = ops::linear(&ops::rms_norm(&q, &w[norm], LATENT_EPS)?, &w[up])?;
        }
        let (latent, shared) = ops::split(&down, 1, kv_rank)?;
        let latent = ops::rms_norm(&latent, &w[self.norm], LATENT_EPS)?;
        let (mut q, mut shared) =
            (q.reshape(((), heads, nope_dim + shared_dim))?, shared.reshape(((), 1, shared_dim))?);
        if let Some(base) = rope_base {
            let starts = History::starts(history.as_deref(), segments);
            let rope = Rope { segments: segments.clone(), starts, dims: shared_dim, base };
            (q, shared) = (ops::rope(rope.clone(), q)?, ops::rope(rope, shared)?);
        }

        let op = Attention::within(segments, None, nope_dim + shared_dim);
        let mut past = None;
        if let Some(history) = history {
            let continues = !history.is_empty();
            let rows = ops::concat(&[&latent.reshape(((), 1, kv_rank))?, &shared], 2)?;
            history.append(&[rows.detached()], segments, None)?;
            past = continues.then_some(history);
        }
        let o = match past {
            Some(history) => self.absorbed(w, op, &q, history)?,
            None => self.expanded(call, op, q, &latent, &shared)?,
        };
        o.reshape(((), self.width()))
    }

    fn width(&self) -> usize {
        self.config.heads * self.config.value_dim
    }

    fn activations(&self, length: usize) -> f64 {
        let MlaConfig { heads, value_dim, nope_dim, shared_dim, kv_rank, q_rank, .. } = self.config;
        (2 * (heads * (nope_dim + shared_dim + value_dim) + kv_rank + q_rank.unwrap_or(0))) as f64
            * length as f64
    }

    fn flops(&self, length: usize) -> f64 {
        let MlaConfig { heads, value_dim, nope_dim, shared_dim, .. } = self.config;
        heads as f64 * Attention::flops(nope_dim + shared_dim, value_dim, length, None)
    }

    fn state_size(&self, length: usize) -> usize {
        (self.config.kv_rank + self.config.shared_dim) * length
    }
}
