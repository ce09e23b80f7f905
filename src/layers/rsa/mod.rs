//! Recursive Sparse Attention: levels of slots that hold running means. docs/rsa.md has the equations.
//!
//! A slot's mean is a sum over a count, so all reading is the `linear` rule with the tokens' assignments as its keys or
//! values. Only those assignments go chunk by chunk, in [`slots`].

mod slots;
#[cfg(test)]
mod tests;

use candle_core::Tensor;

use super::frame::{Frame, Recent, Variant};
use super::swiglu::SwiGlu;
use super::{Cache, Call, Declare, Init, Mixer, Stream, Weight};
use crate::Result;
use crate::config::{RsaConfig, RuleConfig};
use crate::ops::{self, Recurrence, RecurrenceInputs, Value};
use slots::{Chunks, Sums};

/// How sharp the threshold is, in units of a uniform relevance.
const STEEPNESS: f64 = 4.0;

pub struct Rsa {
    config: RsaConfig,
    frame: Frame,
    levels: Vec<Level>,
}

struct Level {
    /// Each slot starts as if it held this one key, and a value of zero.
    keys: Weight,
    /// Mixes the relevances, less the identity.
    mixing: Weight,
    log_gain: Weight,
    threshold: Weight,
    query_read: Option<Weight>,
    /// For the residuals of keys and values, on their way to the next level.
    refiners: Option<[SwiGlu; 2]>,
}

#[derive(Default)]
struct Memory {
    recent: Recent,
    /// How many tokens each sequence has had.
    seen: Vec<usize>,
    /// Each level's slots, and its relation to the level before.
    levels: Vec<(Sums, Option<Value>)>,
}

/// What a level has for each token, `[N, H, ...]`.
struct Reading {
    assigned: Value,
    counts: Value,
    relevance: Value,
    v: Value,
    /// The sums of values before the call.
    stored: Value,
}

impl Rsa {
    pub fn new(config: &RsaConfig, stream: Stream, declare: &mut Declare) -> Self {
        let frame = Frame::new(&config.frame, Variant::PLAIN, stream, declare);
        let RsaConfig { slots, .. } = *config;
        let RuleConfig { heads, head_dim, value_dim, .. } = config.frame;
        let level = |index: usize| {
            let mut declare = declare.within(&format!("levels.{index}"));
            Level {
                keys: declare.tensor(
                    "keys",
                    &[heads, slots, head_dim],
                    Init::Spread((head_dim as f64).sqrt().recip()),
                ),
                mixing: declare.tensor("mixing.weight", &[slots, slots], Init::Constant(0.0)),
                log_gain: declare.tensor("log_gain", &[1], Init::Constant(-STEEPNESS.ln())),
                threshold: declare.tensor("threshold", &[slots], Init::Constant(-STEEPNESS)),
                query_read: config.query_read.then(|| declare.matrix("q_read", slots, head_dim)),
                refiners: (index + 1 < config.levels).then(|| {
                    [("k_mlp", head_dim), ("v_mlp", value_dim)].map(|(name, width)| {
                        SwiGlu::new(width, Stream { width, ..stream }, &mut declare.within(name))
                    })
                }),
            }
        };
        Self { config: *config, frame, levels: (0..config.levels).map(level).collect() }
    }

    /// The memory alone, in wide precision: from `[N, H, K]` and `[N, H, V]` to `[N, H, V]`.
    fn recall(&self, call: &Call, [q, mut k, mut v]: [Value; 3], memory: &mut Memory) -> Result<Value> {
        let w = call.w;
        let RsaConfig { slots, sharpness, frame, .. } = self.config;
        let RuleConfig { heads, head_dim, value_dim, .. } = frame;
        let m = slots as f64;
        memory.seen.resize(call.segments.count(), 0);
        let chunks = Chunks::new(&self.config, call.segments, &memory.seen);
        let mut past = std::mem::take(&mut memory.levels).into_iter();
        memory.seen.iter_mut().zip(call.segments.iter()).for_each(|(seen, rows)| *seen += rows.len());
        // `sum over s <= t of (q_t . k_s) v_s / sqrt(K)`, from a state.
        let linear = |q: &Value, k: &Value, v: &Value, h0: &Value| {
            let h0 = h0.reshape((call.segments.count(), heads, k.dims()[2], v.dims()[2]))?;
            let op = Recurrence { rule: frame.rule, segments: call.segments.clone() };
            ops::recurrence(
                op,
                &RecurrenceInputs {
                    q: q.clone(),
                    k: k.clone(),
                    v: v.clone(),
                    g: None,
                    beta: None,
                    h0: Some(h0),
                },
            )
        };
        let constant = |value: f64, shape: &[usize]| {
            Ok::<_, crate::Error>(Value::from(
                Tensor::zeros(shape, q.detached().dtype(), q.detached().device())?.affine(0.0, value)?,
            ))
        };
        let ones = constant(1.0, &[q.dims()[0], heads, 1])?;
        let mut readings = Vec::<Reading>::new();

        for level in &self.levels {
            let (sums, mut relation) = past.next().map_or_else(
                || {
                    Ok::<_, crate::Error>((
                        Sums::new(&w[level.keys], value_dim, call.segments.count())?,
                        None,
                    ))
                },
                Ok,
            )?;
            let [keys, stored, counts] = ops::compose([&sums.running], move |[sums]| {
                Ok([
                    sums.narrow(2, 0, head_dim)?.t()?,
                    sums.narrow(2, head_dim, value_dim)?,
                    sums.narrow(2, head_dim + value_dim, 1)?,
                ])
            })?;
            let (assigned, residuals, sums) =
                chunks.assign(&ops::concat(&[&k, &v, &ones], 2)?, sums, level.refiners.is_some())?;
            let counts = linear(&ones, &ones, &assigned, &counts)?.0;
            let scale = sharpness * (head_dim as f64).sqrt();
            let [fit] =
                ops::compose([&linear(&q, &k, &assigned, &keys)?.0, &counts], move |[products, counts]| {
                    Ok([(ops::softmax(&((products / counts)? * scale)?)? * (STEEPNESS * m))?.flatten_to(1)?])
                })?;
            let mut fit = ops::linear_onto(Some(&fit), &fit, &w[level.mixing])?;
            if let Some(before) = readings.last() {
                let [weights] = ops::compose([&before.relevance, &before.counts], |[a, counts]| {
                    Ok([(a.broadcast_div(&a.sum_keepdim(2)?)? / counts)?])
                })?;
                let start = relation
                    .map_or_else(|| constant(1.0 / m, &[call.segments.count(), heads, slots, slots]), Ok)?;
                let (prior, end) = linear(&weights, &before.assigned, &assigned, &start)?;
                [fit] = ops::compose([&fit, &prior.reshape(fit.dims())?], move |[fit, prior]| {
                    Ok([((fit * prior)? * m.powf(1.5))?])
                })?;
                relation = Some(end);
            }
            // The decay gate is a softplus with a learned gain and bias, negated.
            let above =
                ops::decay_gate(ops::DecayGate::OF_LOGIT, fit, &w[level.log_gain], &w[level.threshold])?
                    .reshape(counts.dims())?;
            let [relevance] = ops::compose([&above], move |[above]| Ok([above.affine(-1.0, 1.0 / m)?]))?;
            readings.push(Reading { assigned, counts, relevance, v: v.clone(), stored });
            memory.levels.push((sums, relation));
            if let Some(([for_keys, for_values], residuals)) = level.refiners.as_ref().zip(residuals) {
                let parts = ops::pieces(&residuals, 1, vec![head_dim, value_dim, 1])?;
                k = ops::l2_norm(for_keys.apply(w, &parts[0], Some(&parts[0]))?.reshape(k.dims())?)?;
                v = for_values.apply(w, &parts[1], Some(&parts[1]))?.reshape(v.dims())?;
            }
        }

        let relevances: Vec<&Value> = readings.iter().map(|reading| &reading.relevance).collect();
        let total = ops::compose_all(&relevances, |all| {
            Ok(vec![all[1..].iter().try_fold(all[0].sum_keepdim(2)?, |total, a| total + a.sum_keepdim(2)?)?])
        })?;
        let mut o = None;
        for (level, Reading { assigned, counts, relevance, v, stored }) in self.levels.iter().zip(&readings) {
            let direct = level
                .query_read
                .map(|read| ops::linear(&q.reshape(((), head_dim))?, &w[read])?.reshape(counts.dims()))
                .transpose()?;
            let weights = ops::compose_all(
                &Vec::from_iter([relevance, &total[0], counts].into_iter().chain(&direct)),
                move |x| {
                    let share = x[0].broadcast_div(&x[1])?;
                    Ok(vec![
                        ((x.get(3).map_or(Ok(share.clone()), |direct| share + (direct / 16.0)?)? / &x[2])?
                            * m.sqrt())?,
                    ])
                },
            )?;
            let part = linear(&weights[0], assigned, v, stored)?.0;
            o = Some(o.map_or(Ok(part.clone()), |sum| ops::add(&sum, &part))?);
        }
        Ok(o.unwrap_or(v))
    }
}

impl Mixer for Rsa {
    fn forward(&self, call: &mut Call, x: &Value, cache: Option<&mut Cache>) -> Result<Value> {
        let mut memory = cache.map(Cache::get::<Memory>).transpose()?;
        let (inputs, gate) =
            self.frame.inputs(call, x, None, memory.as_mut().map(|memory| &mut memory.recent))?;
        let wide = [ops::widen(&inputs.q)?, ops::widen(&inputs.k)?, ops::widen(&inputs.v)?];
        let o = self.recall(call, wide, memory.unwrap_or(&mut Memory::default()))?;
        self.frame.output(call.w, &ops::cast(&o, x.detached().dtype())?, gate)
    }

    fn width(&self) -> usize {
        self.frame.width()
    }

    fn activations(&self, length: usize) -> f64 {
        let RsaConfig { levels, slots, chunk, frame: RuleConfig { heads, head_dim, value_dim, .. }, .. } =
            self.config;
        let token = 20 * slots + (head_dim + value_dim) * (8 + 4 * slots.div_ceil(chunk));
        self.frame.activations(length)
            + (levels * heads * token) as f64 * length.next_multiple_of(chunk) as f64
    }

    fn flops(&self, _: usize) -> f64 {
        let RsaConfig { levels, slots, frame: RuleConfig { heads, head_dim, value_dim, .. }, .. } =
            self.config;
        let reads = [(head_dim, slots), (slots, slots), (slots, value_dim)]
            .map(|(keys, values)| Recurrence::flops(keys, values));
        (levels * heads) as f64 * (reads.iter().sum::<f64>() + (6 * slots * (head_dim + value_dim)) as f64)
    }

    fn state_size(&self, _: usize) -> usize {
        let RsaConfig { levels, slots, frame: RuleConfig { heads, head_dim, value_dim, .. }, .. } =
            self.config;
        heads * slots * (2 * levels * (head_dim + value_dim + 1) + (levels - 1) * slots)
            + self.frame.recent_sizes().iter().sum::<usize>()
    }
}
