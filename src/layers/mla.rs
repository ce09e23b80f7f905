//! Multi-head latent attention (DeepSeek-V2), as in Kimi Linear.
//!
//! A token has one normalised latent. Each head's value, and the first part of its key, are projections
//! of that; the rest of the key is shared by all heads, and is the only part that RoPE would turn.
//!
//! The cache holds the latent and the shared part. To attend to it, the projections move to the other
//! side of each product, `q . (W c) = (W^T q) . c`, so past tokens are never expanded again.

use candle_core::{DType, Tensor};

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

#[derive(Default)]
struct MlaCache {
    history: History,
    /// From [`Mla::absorb`].
    projections: Option<[Tensor; 2]>,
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
        let w = call.w;
        let MlaConfig { heads, value_dim, nope_dim, shared_dim, kv_rank, .. } = self.config;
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

    /// The two parts of `up`, as each head takes them in decoding: from a query to the latent, and from there to a value.
    fn absorb(&self, w: &Weights, dtype: DType) -> Result<[Tensor; 2]> {
        let MlaConfig { heads, nope_dim, kv_rank, .. } = self.config;
        let up = ops::cast(&w[self.up], dtype)?.reshape((heads, (), kv_rank))?;
        let (to_key, to_value) = ops::split(&up, 1, nope_dim)?;
        Ok([to_key.detached().t()?.contiguous()?, to_value.detached().clone()])
    }

    /// Attends to the cached rows, which serve as one head of keys and of values at once.
    fn absorbed(
        &self,
        [to_latent, to_value]: &[Tensor; 2],
        op: Attention,
        q: &Value,
        history: &History,
    ) -> Result<Value> {
        let (own, shared) = ops::split(q, 2, self.config.nope_dim)?;
        let q = ops::concat(&[&ops::project_heads(&own, to_latent)?, &shared], 2)?;
        let rows = Value::from(history.buffers[0].clone());
        let mixed = ops::attention(Attention { keys: history.spans.clone(), ..op }, q, rows.clone(), rows)?;
        ops::project_heads(&ops::split(&mixed, 2, self.config.kv_rank)?.0, to_value)
    }
}

impl Mixer for Mla {
    fn forward(&self, call: &mut Call, x: &Value, cache: Option<&mut Cache>) -> Result<Value> {
        let MlaConfig { heads, nope_dim, shared_dim, kv_rank, rope_base, .. } = self.config;
        let Call { w, segments, .. } = *call;
        let cache = cache.map(Cache::get::<MlaCache>).transpose()?;
        let ([mut q, down], []) = ops::linears(x, [&w[self.query], &w[self.down]], [])?;
        if let Some([norm, up]) = self.query_up {
            q = ops::linear(&ops::rms_norm(&q, &w[norm], LATENT_EPS)?, &w[up])?;
        }
        let (latent, shared) = ops::split(&down, 1, kv_rank)?;
        let latent = ops::rms_norm(&latent, &w[self.norm], LATENT_EPS)?;
        let mut q = q.reshape(((), heads, nope_dim + shared_dim))?;
        let mut shared = shared.reshape(((), 1, shared_dim))?;
        if let Some(base) = rope_base {
            let starts = History::starts(cache.as_ref().map(|cache| &cache.history), segments);
            let rope = Rope { segments: segments.clone(), starts, dims: shared_dim, base };
            q = ops::rope(rope.clone(), q)?;
            shared = ops::rope(rope, shared)?;
        }

        let op = Attention::within(segments, None, nope_dim + shared_dim);
        let mut past = None;
        if let Some(MlaCache { history, projections }) = cache {
            if projections.is_none() {
                *projections = Some(self.absorb(w, x.detached().dtype())?);
            }
            let continues = !history.is_empty();
            let rows = ops::concat(&[&latent.reshape(((), 1, kv_rank))?, &shared], 2)?;
            history.append(&[rows.detached()], segments, None)?;
            past = projections.as_ref().zip(continues.then_some(history));
        }
        let o = match past {
            Some((projections, history)) => self.absorbed(projections, op, &q, history)?,
            None => self.expanded(call, op, q, &latent, &shared)?,
        };
        o.reshape(((), self.width()))
    }

    fn width(&self) -> usize {
        self.config.heads * self.config.value_dim
    }

    fn is_replayable(&self) -> bool {
        true
    }

    fn kv_cache<'a>(&self, cache: &'a mut Cache) -> Result<Option<&'a mut History>> {
        Ok(Some(&mut cache.get::<MlaCache>()?.history))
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
