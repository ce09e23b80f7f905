//! Softmax attention with grouped heads. Its options are a window, a short convolution, rotary position encoding, biases, a
//! norm of queries and keys, an output gate, FoX's forget gate, and a selection of the tokens that get an output.

use super::linear::Linear;
use super::selection::{Seen, Selector};
use super::short_conv::{ConvState, ShortConvs};
use crate::Result;
use crate::autograd::{self, Activation, Attention, AttentionInputs, Rope, Value};
use crate::config::{AttentionConfig, QkNorm, RopeConfig};
use crate::mixer::KvCache;
use crate::mixer::{Cache, Context, Init, MaxLogits, Mixer, ResidualStream, Weight, WeightBuilder};

pub struct AttentionMixer {
    config: AttentionConfig,
    /// For `q`, `k` and `v`.
    projections: [Linear; 3],
    convolutions: Option<ShortConvs>,
    /// For `q` and `k`.
    norms: Option<[Weight; 2]>,
    norm_eps: f64,
    output_gate: Option<Linear>,
    /// The projection and its bias.
    forget_gate: Option<[Weight; 2]>,
    selector: Option<Selector>,
}

/// What attention keeps for decoding.
#[derive(Default)]
pub struct AttentionCache {
    kv_cache: KvCache,
    conv_state: ConvState,
}

impl AttentionMixer {
    pub fn new(config: &AttentionConfig, stream: ResidualStream, builder: &mut WeightBuilder) -> Self {
        let AttentionConfig { heads, head_dim, kv_heads, value_dim, .. } = *config;
        let branches = [("q", heads * head_dim), ("k", kv_heads * head_dim), ("v", kv_heads * value_dim)];
        Self {
            config: *config,
            projections: branches.map(|(name, width)| {
                Linear::new(builder, &format!("{name}_proj"), width, stream.width, config.bias)
            }),
            convolutions: ShortConvs::before_softmax(&branches, config.conv_size, builder),
            norms: config.qk_norm.map(|span| {
                let norms = [("q_norm", heads), ("k_norm", kv_heads)];
                norms.map(|(name, heads)| {
                    builder.norm(name, head_dim * if span == QkNorm::Head { 1 } else { heads })
                })
            }),
            norm_eps: stream.norm_eps,
            output_gate: config
                .output_gate
                .then(|| Linear::new(builder, "g_proj", heads * value_dim, stream.width, config.bias)),
            forget_gate: config.forget_gate.then(|| {
                [
                    builder.matrix("f_proj", heads, stream.width),
                    builder.tensor("dt_bias", &[heads], Init::TimeStep),
                ]
            }),
            selector: config.selection.map(|(kind, share)| Selector::new(kind, share, stream, builder)),
        }
    }

    /// The op and its inputs. The KV cache keeps `spare` rows more than the window needs.
    pub fn prepare(
        &self,
        context: &Context,
        x: &Value,
        cache: Option<&mut AttentionCache>,
        spare: usize,
    ) -> Result<(Attention, AttentionInputs<Value>)> {
        let AttentionConfig { head_dim, window, rope, .. } = self.config;
        let segments = context.segments;
        let (kv_cache, conv_state) = cache.map(|cache| (&mut cache.kv_cache, &mut cache.conv_state)).unzip();
        let AttentionInputs { mut q, mut k, mut v, mut g } = self.project(context, x, conv_state)?;
        if let Some(RopeConfig { dims, base, scaling }) = rope {
            let starts = context.starts(kv_cache.as_deref());
            let rope = Rope { segments: segments.clone(), starts, dims, base, scaling };
            q = autograd::rope(rope.clone(), q)?;
            k = autograd::rope(rope, k)?;
        }
        let mut op = Attention::within(segments, window, head_dim);
        if let Some(kv_cache) = kv_cache {
            kv_cache.append(
                &Vec::from_iter([&k, &v].into_iter().chain(&g).map(Value::detached)),
                segments,
                window.map(|window| window + spare),
            )?;
            (k, v) = (kv_cache.buffers[0].clone().into(), kv_cache.buffers[1].clone().into());
            g = kv_cache.buffers.get(2).cloned().map(Value::from);
            op.keys = kv_cache.spans.clone();
        }
        if let Some(piece) = &context.piece {
            let limit = window.map_or(usize::MAX, |window| window - 1);
            // The backward pass gathers them again, so only one layer at a time holds other ranks' keys.
            let extended = |x: &Value| {
                let piece = piece.clone();
                autograd::recomputed(&[x], move |x| piece.extend(&x[0], limit))
            };
            (k, v) = (extended(&k)?, extended(&v)?);
            op.keys = piece.extended(segments, limit).iter().collect();
        }
        Ok((op, AttentionInputs { q, k, v, g }))
    }

    /// `q`, `k`, `v` and any forget gate, before rotation.
    pub fn project(
        &self,
        context: &Context,
        x: &Value,
        conv_state: Option<&mut ConvState>,
    ) -> Result<AttentionInputs<Value>> {
        let AttentionConfig { heads, head_dim, kv_heads, value_dim, .. } = self.config;
        let (qkv, [forget]) = autograd::linears(
            x,
            self.projections.map(|linear| &context.w[linear.weight]),
            [self.forget_gate.map(|[weight, _]| &context.w[weight])],
        )?;
        let [mut q, mut k, mut v] = Linear::add_biases(self.projections, context.w, qkv)?;
        if let Some(convolutions) = &self.convolutions {
            convolutions.apply_all(context, [&mut q, &mut k, &mut v], conv_state)?;
        }
        for (x, norm) in [&mut q, &mut k].into_iter().zip(self.norms.into_iter().flatten()) {
            let weight = context.weight(norm);
            *x = autograd::rms_norm(&x.reshape(((), weight.dims()[0]))?, weight, self.norm_eps)?;
        }
        // The logarithm of a sigmoid is a decay gate with a rate of one.
        let log_sigmoid = |(x, [_, bias]): (Value, [Weight; 2])| {
            autograd::decay_gate(
                autograd::DecayGate::OF_LOGIT,
                x,
                &context.w[bias].detached().zeros_like()?.into(),
                &context.w[bias],
            )
        };
        Ok(AttentionInputs {
            q: q.reshape(((), heads, head_dim))?,
            k: k.reshape(((), kv_heads, head_dim))?,
            v: v.reshape(((), kv_heads, value_dim))?,
            g: forget.zip(self.forget_gate).map(log_sigmoid).transpose()?,
        })
    }

    pub fn attend(
        &self,
        context: &mut Context,
        x: &Value,
        cache: Option<&mut AttentionCache>,
    ) -> Result<Value> {
        let (op, inputs) = self.prepare(context, x, cache, 0)?;
        self.attend_and_report(context, op, &inputs)?.0.reshape(((), self.width()))
    }

    /// [`attend_and_report`], on the inputs from [`Self::prepare`]. Keys that several heads share are never scaled, and nothing is
    /// before a norm, which would undo it.
    pub fn attend_and_report(
        &self,
        context: &mut Context,
        op: Attention,
        inputs: &AttentionInputs<Value>,
    ) -> Result<(Value, Value)> {
        let (AttentionConfig { heads, kv_heads, head_dim, .. }, [q, k, _]) =
            (self.config, self.projections.map(|linear| linear.weight));
        attend_and_report(context, op, inputs, || match heads == kv_heads {
            _ if self.norms.is_some() => Vec::new(),
            true => vec![(q, vec![0.5; head_dim]), (k, vec![0.5; head_dim])],
            false => vec![(q, vec![1.0; head_dim])],
        })
    }
}

/// Attention's output and log-sums. If the call asks for it, this reports its [`MaxLogits`] with those `powers`.
pub fn attend_and_report(
    context: &mut Context,
    op: Attention,
    inputs: &AttentionInputs<Value>,
    powers: impl FnOnce() -> Vec<(Weight, Vec<f64>)>,
) -> Result<(Value, Value)> {
    let outputs = autograd::apply(Attention { max_logits: context.wants_max_logits, ..op }, inputs)?;
    if let Some(max_logits) = outputs.get(2) {
        context.aux.max_logits.push(MaxLogits { scores: autograd::maxima(max_logits)?, powers: powers() });
    }
    Ok((outputs[0].clone(), outputs[1].clone()))
}

impl Mixer for AttentionMixer {
    fn forward(&self, context: &mut Context, x: &Value, cache: Option<&mut Cache>) -> Result<Value> {
        let (cache, seen) = cache
            .map(Cache::get::<(AttentionCache, Vec<Seen>)>)
            .transpose()?
            .map(|(cache, seen)| (cache, seen))
            .unzip();
        let mut o = self.attend(context, x, cache)?;
        if let Some(gate) = self.output_gate {
            o = autograd::gate(Activation::Sigmoid, 1.0, gate.apply(context.w, x, None)?, o)?;
        }
        self.selector.as_ref().map_or(Ok(o.clone()), |selector| selector.apply(context, x, o, seen))
    }

    fn width(&self) -> usize {
        self.config.heads * self.config.value_dim
    }

    fn supports_cuda_graph(&self) -> bool {
        self.selector.is_none() && !self.config.bias
    }

    fn kv_cache<'a>(&self, cache: &'a mut Cache) -> Result<Option<&'a mut KvCache>> {
        Ok(Some(&mut cache.get::<(AttentionCache, Vec<Seen>)>()?.0.kv_cache))
    }

    fn activations(&self, length: usize) -> f64 {
        let AttentionConfig { heads, head_dim, kv_heads, value_dim, .. } = self.config;
        let convolved =
            self.convolutions.as_ref().map_or(0, |_| heads * head_dim + kv_heads * (head_dim + value_dim));
        ((heads + kv_heads) * (2 * head_dim + value_dim) + convolved) as f64 * length as f64
    }

    fn flops(&self, length: usize) -> f64 {
        let AttentionConfig { heads, head_dim, value_dim, window, .. } = self.config;
        heads as f64 * Attention::flops(head_dim, value_dim, length, window)
    }

    fn state_size(&self, length: usize) -> usize {
        let AttentionConfig { heads, head_dim, kv_heads, value_dim, window, forget_gate, .. } = self.config;
        (kv_heads * (head_dim + value_dim) + heads * usize::from(forget_gate))
            * length.min(window.unwrap_or(length))
            + ShortConvs::state_size(&self.convolutions)
    }
}
