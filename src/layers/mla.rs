//! Multi-head latent attention (DeepSeek-V2), as in Kimi Linear.
//!
//! A token has one normalised latent. Each head's value, and the first part of its key, are projections
//! of that; the rest of the key is shared by all heads, and is the only part that RoPE would rotate.
//!
//! The cache holds the latent and the shared part. To attend to it, the projections move to the other
//! side of each matmul, `q . (W c) = (W^T q) . c`, so past tokens are never expanded again.

use candle_core::{DType, Tensor};

use super::attention::attend_and_report;
use super::short_conv::{ConvState, ShortConvs};
use crate::Result;
use crate::autograd::{self, Activation, Attention, AttentionInputs, Rope, Value};
use crate::config::{MlaConfig, RopeConfig};
use crate::mixer::KvCache;
use crate::mixer::{Cache, Context, Mixer, ResidualStream, Weight, WeightBuilder, Weights};

/// The latents' norms use this, whatever the model's others do.
const LATENT_EPS: f64 = 1e-6;

pub struct Mla {
    config: MlaConfig,
    query: Weight,
    /// With a `q_rank`: the norm and the projection that follow `query`.
    query_up: Option<[Weight; 2]>,
    down: Weight,
    /// For the query, and for what `down` gives.
    convolutions: Option<ShortConvs>,
    norm: Weight,
    up: Weight,
    output_gate: Option<Weight>,
}

#[derive(Default)]
struct MlaCache {
    kv_cache: KvCache,
    conv_state: ConvState,
    /// From [`Mla::absorb`].
    projections: Option<[Tensor; 2]>,
}

impl Mla {
    pub fn new(config: &MlaConfig, stream: ResidualStream, builder: &mut WeightBuilder) -> Self {
        let MlaConfig { heads, value_dim, nope_dim, shared_dim, kv_rank, q_rank, .. } = *config;
        let queries = heads * (nope_dim + shared_dim);
        let (name, width) = q_rank.map_or(("q_proj", queries), |rank| ("q_a_proj", rank));
        Self {
            config: *config,
            query: builder.matrix(name, width, stream.width),
            query_up: q_rank
                .map(|rank| [builder.norm("q_a_layernorm", rank), builder.matrix("q_b_proj", queries, rank)]),
            down: builder.matrix("kv_a_proj_with_mqa", kv_rank + shared_dim, stream.width),
            convolutions: ShortConvs::before_softmax(
                &[("q", queries), ("kv_a", kv_rank + shared_dim)],
                config.conv_size,
                builder,
            ),
            norm: builder.norm("kv_a_layernorm", kv_rank),
            up: builder.matrix("kv_b_proj", heads * (nope_dim + value_dim), kv_rank),
            output_gate: config.output_gate.then(|| builder.matrix("g_proj", heads, stream.width)),
        }
    }

    /// Attends within this call, with keys and values made from `latent`.
    fn expanded(
        &self,
        context: &mut Context,
        mut op: Attention,
        q: Value,
        latent: &Value,
        shared: &Value,
    ) -> Result<Value> {
        let w = context.w;
        let MlaConfig { heads, value_dim, nope_dim, shared_dim, kv_rank, .. } = self.config;
        let up = autograd::merged(&w[self.up])?.reshape((heads, (), kv_rank))?;
        let (to_key, to_value) = autograd::split(&up, 1, nope_dim)?;
        let (to_key, to_value) = (to_key.reshape(((), kv_rank))?, to_value.reshape(((), kv_rank))?);
        let keys = move |own: Value, shared: &Value| {
            autograd::concat(
                &[&own.reshape(((), heads, nope_dim))?, &autograd::repeat_heads(shared, heads)?],
                2,
            )
        };
        let (k, v) = match &context.piece {
            None => {
                let ([own, v], []) = autograd::linears(latent, [&to_key, &to_value], [])?;
                (keys(own, shared)?, v)
            }
            // Only the latents of other ranks' tokens are sent and kept. The backward pass expands them again.
            Some(piece) => {
                let (latent, shared) = (piece.extend(latent, usize::MAX)?, piece.extend(shared, usize::MAX)?);
                op.keys = piece.extended(context.segments, usize::MAX).iter().collect();
                let k = move |x: &[Value]| keys(autograd::linear(&x[0], &x[1])?, &x[2]);
                (
                    autograd::recomputed(&[&latent, &to_key, &shared], k)?,
                    autograd::recomputed(&[&latent, &to_value], |x| autograd::linear(&x[0], &x[1]))?,
                )
            }
        };
        // As in Kimi K2: a head's own parts share the factor, and the part that all heads have stays as it is.
        let powers = || {
            let rows = |rest| [vec![0.5; nope_dim], rest].concat();
            vec![
                (self.query_up.map_or(self.query, |[_, up]| up), rows(vec![1.0; shared_dim])),
                (self.up, rows(vec![0.0; value_dim])),
            ]
        };
        Ok(attend_and_report(
            context,
            op,
            &AttentionInputs { q, k, v: v.reshape(((), heads, value_dim))?, g: None },
            powers,
        )?
        .0)
    }

    /// The two parts of `up`, as each head takes them in decoding: from a query to the latent, and from there to a value.
    fn absorb(&self, w: &Weights, dtype: DType) -> Result<[Tensor; 2]> {
        let MlaConfig { heads, nope_dim, kv_rank, .. } = self.config;
        let up = autograd::cast(&autograd::merged(&w[self.up])?, dtype)?.reshape((heads, (), kv_rank))?;
        let (to_key, to_value) = autograd::split(&up, 1, nope_dim)?;
        Ok([to_key.detached().t()?.contiguous()?, to_value.detached().clone()])
    }

    /// Attends to the cached rows, which serve as one head of keys and of values at once.
    fn absorbed(
        &self,
        [to_latent, to_value]: &[Tensor; 2],
        op: Attention,
        q: &Value,
        kv_cache: &KvCache,
    ) -> Result<Value> {
        let (own, shared) = autograd::split(q, 2, self.config.nope_dim)?;
        let q = autograd::concat(&[&autograd::project_heads(&own, to_latent)?, &shared], 2)?;
        let rows = Value::from(kv_cache.buffers[0].clone());
        let mixed =
            autograd::attention(Attention { keys: kv_cache.spans.clone(), ..op }, q, rows.clone(), rows)?;
        autograd::project_heads(&autograd::split(&mixed, 2, self.config.kv_rank)?.0, to_value)
    }
}

impl Mixer for Mla {
    fn forward(&self, context: &mut Context, x: &Value, cache: Option<&mut Cache>) -> Result<Value> {
        let MlaConfig { heads, nope_dim, shared_dim, kv_rank, rope, .. } = self.config;
        let Context { w, segments, .. } = *context;
        let mut cache = cache.map(Cache::get::<MlaCache>).transpose()?;
        let ([mut q, mut down], []) = autograd::linears(x, [&w[self.query], &w[self.down]], [])?;
        if let Some([norm, up]) = self.query_up {
            q = autograd::linear(&autograd::rms_norm(&q, &w[norm], LATENT_EPS)?, &w[up])?;
        }
        if let Some(convolutions) = &self.convolutions {
            let conv_state = cache.as_mut().map(|cache| &mut cache.conv_state);
            convolutions.apply_all(context, [&mut q, &mut down], conv_state)?;
        }
        let (latent, shared) = autograd::split(&down, 1, kv_rank)?;
        let latent = autograd::rms_norm(&latent, &w[self.norm], LATENT_EPS)?;
        let mut q = q.reshape(((), heads, nope_dim + shared_dim))?;
        let mut shared = shared.reshape(((), 1, shared_dim))?;
        if let Some(RopeConfig { dims, base, scaling }) = rope {
            let starts = context.starts(cache.as_ref().map(|cache| &cache.kv_cache));
            let rope = Rope { segments: segments.clone(), starts, dims, base, scaling };
            q = autograd::rope(rope.clone(), q)?;
            shared = autograd::rope(rope, shared)?;
        }

        let op = Attention::within(segments, None, nope_dim + shared_dim);
        let mut past = None;
        if let Some(MlaCache { kv_cache, projections, .. }) = cache {
            if projections.is_none() {
                *projections = Some(self.absorb(w, x.detached().dtype())?);
            }
            let continues = !kv_cache.is_empty();
            let rows = autograd::concat(&[&latent.reshape(((), 1, kv_rank))?, &shared], 2)?;
            kv_cache.append(&[rows.detached()], segments, None)?;
            past = projections.as_ref().zip(continues.then_some(kv_cache));
        }
        let o = match past {
            Some((projections, kv_cache)) => self.absorbed(projections, op, &q, kv_cache)?,
            None => self.expanded(context, op, q, &latent, &shared)?,
        };
        let Some(gate) = self.output_gate else { return o.reshape(((), self.width())) };
        let gate = autograd::activate(Activation::Sigmoid, 1.0, context.linear(x, gate)?)?;
        autograd::scale_rows(None, &o, &gate)?.reshape(((), self.width()))
    }

    fn width(&self) -> usize {
        self.config.heads * self.config.value_dim
    }

    fn supports_cuda_graph(&self) -> bool {
        self.output_gate.is_none()
    }

    fn kv_cache<'a>(&self, cache: &'a mut Cache) -> Result<Option<&'a mut KvCache>> {
        Ok(Some(&mut cache.get::<MlaCache>()?.kv_cache))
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
        (self.config.kv_rank + self.config.shared_dim) * length + ShortConvs::state_size(&self.convolutions)
    }
}
