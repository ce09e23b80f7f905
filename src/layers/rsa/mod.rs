//! Recursive Sparse Attention: levels of slots that hold running means. docs/rsa.md has the equations.
//!
//! A slot's mean is a sum over a count, so all reading is the `linear` rule with the tokens' assignments as its keys or
//! values. Only those assignments go chunk by chunk, in [`slots`].

mod slots;
#[cfg(test)]
mod tests;

use candle_core::Tensor;

use super::mlp::Mlp;
use super::projections::{ProjectionOptions, Projections};
use super::short_conv::ConvState;
use crate::Result;
use crate::autograd::{self, Recurrence, RecurrenceInputs, Value};
use crate::config::{RsaConfig, RuleConfig};
use crate::mixer::{Cache, Context, Init, Mixer, ResidualStream, Weight, WeightBuilder};
use slots::{Chunks, Sums};

/// How sharp the threshold is, in units of a uniform relevance.
const STEEPNESS: f64 = 4.0;

pub struct Rsa {
    config: RsaConfig,
    projections: Projections,
    levels: Vec<Level>,
}

struct Level {
    /// Each slot starts as if it held this one key, and a value of zero.
    keys: Weight,
    /// Mixes the relevances, less the identity.
    mixing: Weight,
    log_gain: Weight,
    threshold: Weight,
    /// `W_r`, less the identity: it mixes the relevances once more, for reading the values.
    read_mixing: Option<Weight>,
    query_read: Option<Weight>,
    /// For the residuals of keys and values, on their way to the next level.
    refiners: Option<[Mlp; 2]>,
}

#[derive(Default)]
struct Memory {
    conv_state: ConvState,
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
    pub fn new(config: &RsaConfig, stream: ResidualStream, builder: &mut WeightBuilder) -> Self {
        let projections = Projections::new(&config.projections, ProjectionOptions::PLAIN, stream, builder);
        let RsaConfig { slots, .. } = *config;
        let RuleConfig { heads, head_dim, value_dim, .. } = config.projections;
        let level = |index: usize| {
            let mut builder = builder.within(&format!("levels.{index}"));
            Level {
                keys: builder.tensor(
                    "keys",
                    &[heads, slots, head_dim],
                    Init::NormalWithStd((head_dim as f64).sqrt().recip()),
                ),
                mixing: builder.tensor("mixing.weight", &[slots, slots], Init::Constant(0.0)),
                log_gain: builder.tensor("log_gain", &[1], Init::Constant(-STEEPNESS.ln())),
                threshold: builder.tensor("threshold", &[slots], Init::Constant(-STEEPNESS)),
                read_mixing: config.read_mixing.then(|| {
                    builder.additions("read_mixing").tensor("weight", &[slots, slots], Init::Constant(0.0))
                }),
                query_read: config.query_read.then(|| builder.matrix("q_read", slots, head_dim)),
                refiners: (index + 1 < config.levels).then(|| {
                    [("k_mlp", head_dim), ("v_mlp", value_dim)].map(|(name, width)| {
                        Mlp::swiglu(width, ResidualStream { width, ..stream }, &mut builder.within(name))
                    })
                }),
            }
        };
        Self { config: *config, projections, levels: (0..config.levels).map(level).collect() }
    }

    /// The memory alone, in the accumulation dtype: from `[N, H, K]` and `[N, H, V]` to `[N, H, V]`.
    fn recall(&self, context: &Context, [q, mut k, mut v]: [Value; 3], memory: &mut Memory) -> Result<Value> {
        let w = context.w;
        let RsaConfig { slots, sharpness, projections, .. } = self.config;
        let RuleConfig { heads, head_dim, value_dim, .. } = projections;
        let m = slots as f64;
        memory.seen.resize(context.segments.count(), 0);
        let chunks = Chunks::new(&self.config, context.segments, &memory.seen);
        let mut past = std::mem::take(&mut memory.levels).into_iter();
        memory.seen.iter_mut().zip(context.segments.iter()).for_each(|(seen, rows)| *seen += rows.len());
        // `sum over s <= t of (q_t . k_s) v_s / sqrt(K)`, from a state.
        let linear = |q: &Value, k: &Value, v: &Value, h0: &Value| {
            let h0 = h0.reshape((context.segments.count(), heads, k.dims()[2], v.dims()[2]))?;
            let op = Recurrence { rule: projections.rule, segments: context.segments.clone() };
            autograd::recurrence(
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
                        Sums::new(&w[level.keys], value_dim, context.segments.count())?,
                        None,
                    ))
                },
                Ok,
            )?;
            let [keys, stored, counts] = autograd::compose([&sums.running], move |[sums]| {
                Ok([
                    sums.narrow(2, 0, head_dim)?.t()?,
                    sums.narrow(2, head_dim, value_dim)?,
                    sums.narrow(2, head_dim + value_dim, 1)?,
                ])
            })?;
            let (assigned, residuals, sums) =
                chunks.assign(&autograd::concat(&[&k, &v, &ones], 2)?, sums, level.refiners.is_some())?;
            let counts = linear(&ones, &ones, &assigned, &counts)?.0;
            let scale = sharpness * (head_dim as f64).sqrt();
            let [fit] = autograd::compose(
                [&linear(&q, &k, &assigned, &keys)?.0, &counts],
                move |[products, counts]| {
                    Ok([(autograd::softmax(&((products / counts)? * scale)?)? * (STEEPNESS * m))?
                        .flatten_to(1)?])
                },
            )?;
            let mut fit = autograd::linear_add(Some(&fit), &fit, &w[level.mixing])?;
            if let Some(before) = readings.last() {
                let [weights] = autograd::compose([&before.relevance, &before.counts], |[a, counts]| {
                    Ok([(a.broadcast_div(&a.sum_keepdim(2)?)? / counts)?])
                })?;
                let start = relation.map_or_else(
                    || constant(1.0 / m, &[context.segments.count(), heads, slots, slots]),
                    Ok,
                )?;
                let (prior, end) = linear(&weights, &before.assigned, &assigned, &start)?;
                [fit] = autograd::compose([&fit, &prior.reshape(fit.dims())?], move |[fit, prior]| {
                    Ok([((fit * prior)? * m.powf(1.5))?])
                })?;
                relation = Some(end);
            }
            // The decay gate is a softplus with a learned gain and bias, negated.
            let above = autograd::decay_gate(
                autograd::DecayGate::OF_LOGIT,
                fit,
                &w[level.log_gain],
                &w[level.threshold],
            )?
            .reshape(counts.dims())?;
            let [relevance] = autograd::compose([&above], move |[above]| Ok([above.affine(-1.0, 1.0 / m)?]))?;
            readings.push(Reading { assigned, counts, relevance, v: v.clone(), stored });
            memory.levels.push((sums, relation));
            if let Some(([for_keys, for_values], residuals)) = level.refiners.as_ref().zip(residuals) {
                let parts = autograd::pieces(&residuals, 1, vec![head_dim, value_dim, 1])?;
                k = autograd::l2_norm(for_keys.apply(w, &parts[0], Some(&parts[0]))?.reshape(k.dims())?)?;
                v = for_values.apply(w, &parts[1], Some(&parts[1]))?.reshape(v.dims())?;
            }
        }

        let relevances: Vec<&Value> = readings.iter().map(|reading| &reading.relevance).collect();
        let total = autograd::compose_all(&relevances, |all| {
            Ok(vec![all[1..].iter().try_fold(all[0].sum_keepdim(2)?, |total, a| total + a.sum_keepdim(2)?)?])
        })?;
        let mut o = None;
        for (level, Reading { assigned, counts, relevance, v, stored }) in self.levels.iter().zip(&readings) {
            let direct = level
                .query_read
                .map(|read| autograd::linear(&q.reshape(((), head_dim))?, &w[read])?.reshape(counts.dims()))
                .transpose()?;
            let flat = relevance.reshape(((), slots))?;
            let mixed = level
                .read_mixing
                .map_or(Ok(flat.clone()), |mixing| autograd::linear_add(Some(&flat), &flat, &w[mixing]))?;
            let weights = autograd::compose_all(
                &Vec::from_iter(
                    [&mixed.reshape(counts.dims())?, &total[0], counts].into_iter().chain(&direct),
                ),
                move |x| {
                    let share = x[0].broadcast_div(&x[1])?;
                    Ok(vec![
                        ((x.get(3).map_or(Ok(share.clone()), |direct| share + (direct / 16.0)?)? / &x[2])?
                            * m.sqrt())?,
                    ])
                },
            )?;
            let part = linear(&weights[0], assigned, v, stored)?.0;
            o = Some(o.map_or(Ok(part.clone()), |sum| autograd::add(&sum, &part))?);
        }
        Ok(o.unwrap_or(v))
    }
}

impl Mixer for Rsa {
    fn forward(&self, context: &mut Context, x: &Value, cache: Option<&mut Cache>) -> Result<Value> {
        let mut memory = cache.map(Cache::get::<Memory>).transpose()?;
        let (inputs, gate) = self.projections.inputs(
            context,
            x,
            None,
            memory.as_mut().map(|memory| &mut memory.conv_state),
        )?;
        let upcast =
            [autograd::upcast(&inputs.q)?, autograd::upcast(&inputs.k)?, autograd::upcast(&inputs.v)?];
        let o = self.recall(context, upcast, memory.unwrap_or(&mut Memory::default()))?;
        self.projections.output(context.w, &autograd::cast(&o, x.detached().dtype())?, gate)
    }

    fn width(&self) -> usize {
        self.projections.width()
    }

    fn activations(&self, length: usize) -> f64 {
        let RsaConfig {
            levels,
            slots,
            chunk,
            projections: RuleConfig { heads, head_dim, value_dim, .. },
            ..
        } = self.config;
        let token = 20 * slots + (head_dim + value_dim) * (8 + 4 * slots.div_ceil(chunk));
        self.projections.activations(length)
            + (levels * heads * token) as f64 * length.next_multiple_of(chunk) as f64
    }

    fn flops(&self, _: usize) -> f64 {
        let RsaConfig { levels, slots, projections: RuleConfig { heads, head_dim, value_dim, .. }, .. } =
            self.config;
        let reads = [(head_dim, slots), (slots, slots), (slots, value_dim)]
            .map(|(keys, values)| Recurrence::flops(keys, values));
        (levels * heads) as f64 * (reads.iter().sum::<f64>() + (6 * slots * (head_dim + value_dim)) as f64)
    }

    fn state_size(&self, _: usize) -> usize {
        let RsaConfig { levels, slots, projections: RuleConfig { heads, head_dim, value_dim, .. }, .. } =
            self.config;
        heads * slots * (2 * levels * (head_dim + value_dim + 1) + (levels - 1) * slots)
            + self.projections.conv_state_sizes().iter().sum::<usize>()
    }
}
