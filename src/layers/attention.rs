//! Softmax attention with grouped heads. Its options are a window, rotary position encoding, FoX's forget gate, and a
//! selection of the tokens that get an output.

use super::cache::History;
use super::selection::{Seen, Selector};
use super::{Cache, Call, Declare, Init, Mixer, Peak, Stream, Weight};
use crate::Result;
use crate::config::AttentionConfig;
use crate::ops::{self, Attention, AttentionInputs, Rope, Value};

pub struct AttentionMixer {
    config: AttentionConfig,
    /// For `q`, `k` and `v`.
    projections: [Weight; 3],
    /// The projection and its bias.
    forget_gate: Option<[Weight; 2]>,
    selector: Option<Selector>,
}

impl AttentionMixer {
    pub fn new(config: &AttentionConfig, stream: Stream, declare: &mut Declare) -> Self {
        let AttentionConfig { heads, head_dim, kv_heads, value_dim, .. } = *config;
        let widths =
            [("q_proj", heads * head_dim), ("k_proj", kv_heads * head_dim), ("v_proj", kv_heads * value_dim)];
        Self {
            config: *config,
            projections: widths.map(|(name, width)| declare.matrix(name, width, stream.width)),
            forget_gate: config.forget_gate.then(|| {
                [
                    declare.matrix("f_proj", heads, stream.width),
                    declare.tensor("dt_bias", &[heads], Init::TimeStep),
                ]
            }),
            selector: config.selection.map(|(kind, share)| Selector::new(kind, share, stream, declare)),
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
        let AttentionConfig { heads, head_dim, kv_heads, value_dim, window, rope_base, .. } = self.config;
        let segments = call.segments;
        let ([q, k, v], [forget]) = ops::linears(
            x,
            self.projections.map(|weight| &call.w[weight]),
            [self.forget_gate.map(|[weight, _]| &call.w[weight])],
        )?;
        // The logarithm of a sigmoid is a decay gate with a rate of one.
        let log_sigmoid = |(x, [_, bias]): (Value, [Weight; 2])| {
            ops::decay_gate(
                ops::DecayGate::OF_LOGIT,
                x,
                &call.w[bias].detached().zeros_like()?.into(),
                &call.w[bias],
            )
        };
        let mut g = forget.zip(self.forget_gate).map(log_sigmoid).transpose()?;
        let mut q = q.reshape(((), heads, head_dim))?;
        let mut k = k.reshape(((), kv_heads, head_dim))?;
        let mut v = v.reshape(((), kv_heads, value_dim))?;
        if let Some(base) = rope_base {
            let starts = History::starts(history.as_deref(), segments);
            let rope = Rope { segments: segments.clone(), starts, dims: head_dim, base };
            q = ops::rope(rope.clone(), q)?;
            k = ops::rope(rope, k)?;
        }
        let mut op = Attention::within(segments, window, head_dim);
        if let Some(history) = history {
            history.append(
                &Vec::from_iter([&k, &v].into_iter().chain(&g).map(Value::detached)),
                segments,
                window.map(|window| window + spare),
            )?;
            (k, v) = (history.buffers[0].clone().into(), history.buffers[1].clone().into());
            g = history.buffers.get(2).cloned().map(Value::from);
            op.keys = history.spans.clone();
        }
        Ok((op, AttentionInputs { q, k, v, g }))
    }

    pub fn attend(&self, call: &mut Call, x: &Value, history: Option<&mut History>) -> Result<Value> {
        let (op, inputs) = self.prepare(call, x, history, 0)?;
        self.watched(call, op, &inputs)?.0.reshape(((), self.width()))
    }

    /// [`watched`], on the inputs from [`Self::prepare`]. Keys that several heads share are never scaled.
    pub fn watched(
        &self,
        call: &mut Call,
        op: Attention,
        inputs: &AttentionInputs<Value>,
    ) -> Result<(Value, Value)> {
        let (AttentionConfig { heads, kv_heads, head_dim, .. }, [q, k, _]) = (self.config, self.projections);
        watched(call, op, inputs, || match heads == kv_heads {
            true => vec![(q, vec![0.5; head_dim]), (k, vec![0.5; head_dim])],
            false => vec![(q, vec![1.0; head_dim])],
        })
    }
}

/// Attention's output and log-sums. If the call asks for it, this notes a [`Peak`] with those `powers`.
pub fn watched(
    call: &mut Call,
    op: Attention,
    inputs: &AttentionInputs<Value>,
    powers: impl FnOnce() -> Vec<(Weight, Vec<f64>)>,
) -> Result<(Value, Value)> {
    let outputs = ops::apply(Attention { peaks: call.wants_peaks, ..op }, inputs)?;
    if let Some(peaks) = outputs.get(2) {
        call.notes.peaks.push(Peak { scores: ops::maxima(peaks)?, powers: powers() });
    }
    Ok((outputs[0].clone(), outputs[1].clone()))
}

impl Mixer for AttentionMixer {
    fn forward(&self, call: &mut Call, x: &Value, cache: Option<&mut Cache>) -> Result<Value> {
        let (history, seen) = cache
            .map(Cache::get::<(History, Vec<Seen>)>)
            .transpose()?
            .map(|(history, seen)| (history, seen))
            .unzip();
        let o = self.attend(call, x, history)?;
        self.selector.as_ref().map_or(Ok(o.clone()), |selector| selector.apply(call, x, o, seen))
    }

    fn width(&self) -> usize {
        self.config.heads * self.config.value_dim
    }

    fn is_replayable(&self) -> bool {
        self.selector.is_none()
    }

    fn kv_cache<'a>(&self, cache: &'a mut Cache) -> Result<Option<&'a mut History>> {
        Ok(Some(&mut cache.get::<(History, Vec<Seen>)>()?.0))
    }

    fn activations(&self, length: usize) -> f64 {
        let AttentionConfig { heads, head_dim, kv_heads, value_dim, .. } = self.config;
        ((heads + kv_heads) * (2 * head_dim + value_dim)) as f64 * length as f64
    }

    fn flops(&self, length: usize) -> f64 {
        let AttentionConfig { heads, head_dim, value_dim, window, .. } = self.config;
        heads as f64 * Attention::flops(head_dim, value_dim, length, window)
    }

    fn state_size(&self, length: usize) -> usize {
        let AttentionConfig { heads, head_dim, kv_heads, value_dim, window, forget_gate, .. } = self.config;
        (kv_heads * (head_dim + value_dim) + heads * usize::from(forget_gate))
            * length.min(window.unwrap_or(length))
    }
}
