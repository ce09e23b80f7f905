//! LoLA (McDermott et al., 2025): a window of exact pairs, a linear state for all older ones and, at
//! inference, a sparse cache of those that the state would recall worst. docs/lola.md describes it.
//!
//! Token `t` pushes pair `t - window` out of the window. Those queries and pairs are gathered into sequence-heads,
//! one for each head of each sequence, where they form an ordinary linear attention.

use candle_core::Tensor;

use super::attention::{AttentionCache, AttentionMixer};
use crate::Result;
use crate::autograd::{
    self, Activation, Attention, AttentionInputs, NO_ROW, Recurrence, RecurrenceInputs, Segments,
    SparseMemory, SparseRead, Value, sigmoid,
};
use crate::backend::{Decay, Rule, Write};
use crate::config::{AttentionConfig, LolaConfig};
use crate::mixer::{Cache, Context, Init, Mixer, Mode, ResidualStream, Weight, WeightBuilder};

pub struct Lola {
    config: LolaConfig,
    attention: AttentionMixer,
    /// For `q` and `k`, with a matrix for each head.
    feature_maps: [Weight; 2],
}

#[derive(Default)]
struct Memory {
    history: AttentionCache,
    /// Of each sequence-head.
    seen: Vec<usize>,
    state: Option<Tensor>,
    slots: Option<Tensor>,
}

/// The queries that see past their window, by head, then sequence. Rows count through tokens and heads.
struct SeqHeads {
    queries: Vec<u32>,
    /// The pair that each pushes out.
    pairs: Vec<u32>,
    segments: Segments,
    heads: Segments,
}

impl SeqHeads {
    fn new(op: &Attention, AttentionConfig { heads, kv_heads, .. }: AttentionConfig) -> Self {
        let mut queries = Vec::new();
        let mut pairs = Vec::new();
        let mut lengths = Vec::new();
        for head in 0..heads {
            for (sequence, rows) in op.queries.iter().enumerate() {
                let before = queries.len();
                for (row, first) in rows.map(|row| (row, op.visible(sequence, row).start)) {
                    if first > op.keys[sequence].start {
                        queries.push((row * heads + head) as u32);
                        pairs.push(((first - 1) * kv_heads + head / (heads / kv_heads)) as u32);
                    }
                }
                lengths.push(queries.len() - before);
            }
        }
        let heads = Segments::uniform(heads, queries.len() / heads);
        Self { queries, pairs, segments: Segments::from_lengths(lengths), heads }
    }

    /// For each of `count` rows of queries, its place among the sequence-heads plus `offset`, if it has one.
    fn places(&self, count: usize, offset: usize) -> Vec<Option<u32>> {
        let mut places = vec![None; count];
        (offset as u32..).zip(&self.queries).for_each(|(place, &row)| places[row as usize] = Some(place));
        places
    }
}

/// `[N, H, C]` as `[N H, C]`.
fn by_head(x: &Value) -> Result<Value> {
    x.reshape(((), x.dims()[2]))
}

impl Lola {
    pub fn new(config: &LolaConfig, stream: ResidualStream, builder: &mut WeightBuilder) -> Self {
        let shape = [config.attention.heads, config.feature_dim, config.attention.head_dim];
        Self {
            config: *config,
            attention: AttentionMixer::new(&config.attention, stream, builder),
            feature_maps: ["q_features", "k_features"]
                .map(|name| builder.additions(name).tensor("weight", &shape, Init::Normal)),
        }
    }

    fn feature_count(&self) -> usize {
        2 * self.config.feature_dim
    }

    /// `scale [exp(W x), exp(-W x)]`. Two such rows have a dot product of at least `scale^2` times their width.
    fn features(
        &self,
        context: &Context,
        map: usize,
        seq_heads: &SeqHeads,
        x: &Value,
        scale: f64,
    ) -> Result<Value> {
        let [both] = autograd::compose([&context.w[self.feature_maps[map]]], |[w]| {
            Ok([Tensor::cat(&[w, &w.neg()?], 1)?])
        })?;
        let offsets = seq_heads.heads.offsets(x.detached().device())?;
        autograd::activate(Activation::Exp, scale, autograd::grouped_linear(x, Some(&offsets), &both)?)
    }

    /// Merges the window's output with that of the linear state.
    fn with_state(
        &self,
        context: &Context,
        seq_heads: &SeqHeads,
        far: &AttentionInputs<Value>,
        [near, log_sums]: [Value; 2],
        mut memory: Option<&mut Memory>,
    ) -> Result<Value> {
        // The recurrence divides by the root of the width, which is the rest of making the least weight one.
        let scale = (self.feature_count() as f64).powf(-0.25);
        let count = near.dims()[0];
        let one_head = |x: Value| x.reshape((seq_heads.queries.len(), 1, ()));
        let inputs = RecurrenceInputs {
            q: one_head(self.features(context, 0, seq_heads, &far.q, scale)?)?,
            k: one_head(self.features(context, 1, seq_heads, &far.k, scale)?)?,
            v: one_head(far.v.clone())?,
            g: None,
            beta: None,
            h0: memory.as_mut().and_then(|memory| memory.state.take()).map(Value::from),
        };
        let rule = Rule { decay: Decay::None, write: Write::Additive };
        let (sums, state) =
            autograd::recurrence(Recurrence { rule, segments: seq_heads.segments.clone() }, &inputs)?;
        if let Some(memory) = memory {
            memory.state = Some(state.detached().clone());
        }
        let (sums, totals) = autograd::split(&by_head(&sums)?, 1, self.config.attention.value_dim)?;
        let [shares] = autograd::compose(
            [&autograd::gather(&log_sums, &seq_heads.queries)?, &totals],
            |[log_sums, totals]| {
                let share = sigmoid(&(totals.log()? - log_sums)?)?;
                Ok([Tensor::cat(&[&share.neg()?, &(share / totals)?], 1)?])
            },
        )?;
        let places = seq_heads.places(count, 0);
        let shares = autograd::gather(
            &shares,
            &places.iter().map(|place| place.unwrap_or(NO_ROW)).collect::<Vec<_>>(),
        )?;
        let whole = autograd::constant_of(vec![1.0, 0.0], 2, shares.detached())?;
        let [weights] = autograd::compose([&shares], move |[shares]| Ok([shares.broadcast_add(&whole)?]))?;
        let places = (0..)
            .zip(places)
            .flat_map(|(row, place)| [row, place.map_or(NO_ROW, |place| count as u32 + place)]);
        autograd::combine(autograd::concat(&[&near, &sums], 0)?, weights, places.collect())
    }

    /// The same with the sparse cache, which has no gradient.
    fn with_cache(
        &self,
        context: &Context,
        seq_heads: &SeqHeads,
        far: &AttentionInputs<Value>,
        [near, log_sums]: [Value; 2],
        memory: &mut Memory,
    ) -> Result<Value> {
        let LolaConfig { attention, cache, evict, .. } = self.config;
        let features = self.feature_count();
        let count = seq_heads.segments.count();
        memory.seen.resize(count, 0);
        let (key_dim, value_dim) = (attention.head_dim, attention.value_dim);
        let op = SparseRead {
            seq_heads: seq_heads.segments.clone(),
            seen: memory.seen.clone(),
            cache,
            evict,
            key_dim,
            features,
            value_dim,
        };
        let row = |map, x: &Value, rest: &[&Value]| {
            let x = autograd::upcast(x)?;
            let features = self.features(context, map, seq_heads, &x, (features as f64).powf(-0.5))?;
            autograd::concat(&[&[&x, &features], rest].concat(), 1)
        };
        let own = |x| autograd::upcast(&autograd::gather(x, &seq_heads.queries)?);
        let queries = row(0, &far.q, &[&own(&near)?, &own(&log_sums)?])?;
        let pairs = row(1, &far.k, &[&autograd::upcast(&far.v)?])?;

        let zeros = |rows, width| {
            Tensor::zeros((count, rows, width), pairs.detached().dtype(), pairs.detached().device())
        };
        let state = memory.state.take().map_or_else(|| zeros(features, value_dim + 1), Ok)?;
        let mut slots = memory.slots.take().map_or_else(|| zeros(op.slots(), op.width()), Ok)?;
        if slots.dim(1)? < op.slots() {
            let more = (2 * op.slots()).min(cache + 1) - slots.dim(1)?;
            slots = Tensor::cat(&[slots, zeros(more, op.width())?], 1)?;
        }
        let kept = SparseMemory { state, slots };
        let o = autograd::cast(
            &autograd::sparse_read(&op, queries.detached(), pairs.detached(), &kept)?,
            near.detached().dtype(),
        )?;
        (memory.state, memory.slots) = (Some(kept.state), Some(kept.slots));
        memory.seen.iter_mut().zip(seq_heads.segments.iter()).for_each(|(seen, rows)| *seen += rows.len());
        let places = (0..)
            .zip(seq_heads.places(near.dims()[0], near.dims()[0]))
            .map(|(row, place)| place.unwrap_or(row));
        autograd::gather(&autograd::concat(&[&near, &o], 0)?, &places.collect::<Vec<_>>())
    }

    /// `[N H, V]`.
    fn attend(
        &self,
        context: &mut Context,
        op: Attention,
        x: &AttentionInputs<Value>,
        memory: Option<&mut Memory>,
    ) -> Result<Value> {
        let seq_heads = SeqHeads::new(&op, self.config.attention);
        let (near, log_sums) = self.attention.attend_and_report(context, op, x)?;
        let near = [by_head(&near)?, log_sums.reshape(((), 1))?];
        if seq_heads.queries.is_empty() {
            // Every pair is within the window, so the feature maps have a gradient of zero.
            return autograd::unaffected_by(&near[0], &self.feature_maps.map(|map| &context.w[map]));
        }
        let v = autograd::gather(&by_head(&x.v)?, &seq_heads.pairs)?;
        let ones = Tensor::ones((seq_heads.pairs.len(), 1), v.detached().dtype(), v.detached().device())?;
        let far = AttentionInputs {
            q: autograd::gather(&by_head(&x.q)?, &seq_heads.queries)?,
            k: autograd::gather(&by_head(&x.k)?, &seq_heads.pairs)?,
            v: autograd::concat(&[&v, &ones.into()], 1)?,
            g: None,
        };
        if self.config.cache == 0 || context.mode != Mode::Predict {
            return self.with_state(context, &seq_heads, &far, near, memory);
        }
        self.with_cache(context, &seq_heads, &far, near, memory.unwrap_or(&mut Memory::default()))
    }
}

impl Mixer for Lola {
    fn forward(&self, context: &mut Context, x: &Value, cache: Option<&mut Cache>) -> Result<Value> {
        let mut memory = cache.map(Cache::get::<Memory>).transpose()?;
        let (op, inputs) =
            self.attention.prepare(context, x, memory.as_mut().map(|memory| &mut memory.history), 1)?;
        let mut o = self.attend(context, op.clone(), &inputs, memory)?;
        if context.mode == Mode::Distil {
            let AttentionInputs { q, k, v, .. } = inputs;
            let teacher = by_head(&autograd::attention(Attention { window: None, ..op }, q, k, v)?)?;
            context.losses.extend(autograd::compose([&o, &teacher], |[o, teacher]| {
                Ok([((o - teacher)?.sqr()?.sum_all()? / (teacher.sqr()?.sum_all()? + 1e-20)?)?])
            })?);
            o = teacher;
        }
        o.reshape(((), self.width()))
    }

    fn width(&self) -> usize {
        self.attention.width()
    }

    fn activations(&self, length: usize) -> f64 {
        let AttentionConfig { heads, head_dim, value_dim, .. } = self.config.attention;
        let features = self.feature_count();
        let head = (2 * head_dim + 4 * features + 5 * value_dim) as f64 * length as f64;
        self.attention.activations(length)
            + heads as f64 * (head + Recurrence::kept_per_head(features, value_dim + 1, length))
    }

    fn flops(&self, length: usize) -> f64 {
        let AttentionConfig { heads, value_dim, .. } = self.config.attention;
        self.attention.flops(length) + heads as f64 * Recurrence::flops(self.feature_count(), value_dim)
    }

    fn state_size(&self, length: usize) -> usize {
        let AttentionConfig { heads, head_dim, value_dim, window, .. } = self.config.attention;
        let features = self.feature_count();
        let slots = self.config.cache.min(length.saturating_sub(window.unwrap_or(0)));
        self.attention.state_size(length)
            + heads * (features * (value_dim + 1) + slots * (head_dim + features + value_dim))
    }
}
