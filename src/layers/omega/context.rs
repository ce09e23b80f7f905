//! Memory as a context (MAC; Behrouz et al., Titans, 2024). For each segment in turn:
//!
//! ```text
//! h = M(W x)                         what the memory held before the segment
//! a = attention(h_1 x_1 h_2 x_2 ..)  causal, within the segment, and kept at each x
//! o = a * 2 sigmoid(memory(x + W a))  which writes the segment
//! ```

use super::deep::Deep;
use super::schedule::{Schedule, Span, States};
use super::{OmegaMixer, attention_for};
use crate::Result;
use crate::autograd::{self, Activation, Segments, Value};
use crate::config::{OmegaConfig, RuleConfig};
use crate::layers::attention::AttentionMixer;
use crate::mixer::{Context, Mixer, ResidualStream, Weight, WeightBuilder};

pub struct ContextAttention {
    pub segment: usize,
    pub stream: ResidualStream,
    pub attention: AttentionMixer,
    query: Weight,
    /// For what the memory answers, and from there to the width of a token.
    norm: Weight,
    recalled: Weight,
    /// From attention's output to what is written.
    written: Weight,
}

impl ContextAttention {
    pub fn new(
        config: &OmegaConfig,
        segment: usize,
        stream: ResidualStream,
        builder: &mut WeightBuilder,
    ) -> Self {
        let RuleConfig { heads, head_dim, value_dim, .. } = config.projections;
        Self {
            segment,
            stream,
            attention: attention_for(config, None, stream, builder),
            query: builder.matrix("recall_q_proj", heads * head_dim, stream.width),
            norm: builder.norm("recall_norm", value_dim),
            recalled: builder.matrix("recall_o_proj", stream.width, heads * value_dim),
            written: builder.matrix("write_proj", stream.width, heads * value_dim),
        }
    }

    /// The output for the own rows of `spans`. The states are as for [`Deep::run`], and move by whole segments.
    pub fn run(
        &self,
        (mixer, deep): (&OmegaMixer, &Deep),
        context: &Context,
        x: &Value,
        spans: &[Span],
        start: &[Value],
        settled: Option<&mut States>,
    ) -> Result<Value> {
        let w = context.w;
        let RuleConfig { heads, head_dim, .. } = mixer.config.projections;
        let width = x.dims()[1];
        let schedule = Schedule::new(spans, 1, self.segment);
        let pieces = schedule.cut(&x.reshape(((), 1, width))?, 0)?;
        let o = schedule.run(start, settled, |index, states, continues| {
            let (count, height, _) = pieces[index].detached().dims3()?;
            let x = pieces[index].reshape(((), width))?;
            let [segments, doubled] = [height, 2 * height].map(|rows| Segments::uniform(count, rows));
            let spans = Span::of(&segments);

            let q =
                autograd::l2_norm(autograd::linear(&x, &w[self.query])?.reshape(((), heads, head_dim))?)?;
            let h = deep.recall(w, &mixer.features(w, q)?, &spans, states)?;
            let h =
                autograd::rms_norm(&h, &w[self.norm], self.stream.norm_eps)?.reshape(((), mixer.width()))?;
            let both = autograd::concat(&[&autograd::linear(&h, &w[self.recalled])?, &x], 1)?;
            let within = Context::new(w, &[], &doubled, context.mode);
            let (op, inputs) = self.attention.prepare(&within, &both.reshape(((), width))?, None, 0)?;
            let a =
                autograd::attention(op, inputs.q, inputs.k, inputs.v)?.reshape(((), 2 * mixer.width()))?;
            let (_, a) = autograd::split(&a, 1, mixer.width())?;

            let written = autograd::linear_add(Some(&x), &a, &w[self.written])?;
            let mut next = Vec::new();
            let y = mixer.through_memory(
                &Context::new(w, &[], &segments, context.mode),
                &written,
                None,
                |tokens| deep.run(w, tokens, &spans, states, continues.then_some(&mut next)),
            )?;
            Ok((autograd::gate(Activation::Sigmoid, 2.0, y, a)?.reshape((count, height, ()))?, next))
        })?;
        o.reshape(((), mixer.width()))
    }
}
