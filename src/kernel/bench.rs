//! Times one op on random inputs.

use candle_core::{Device, Tensor};
use rand::Rng;
use rand_distr::StandardNormal;
use serde::Serialize;

use super::{Call, Named, Symbols};
use crate::autograd::{self, Attention, AttentionInputs, Recurrence, RecurrenceInputs, Segments};
use crate::backend::{LaunchCounts, MAX_HEAD_DIM, Write};
use crate::error::require;
use crate::{Result, Runtime, memory, random};

/// What to time.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct WorkloadShape {
    /// One of the six rules, `attention`, `fox` or `path`; or `rosa`, `rosa_constant` or `rosa_periodic`.
    pub rule: String,
    /// How many sequences.
    pub batch: usize,
    /// Tokens in each.
    pub seq_len: usize,
    /// Heads of queries, keys and values alike.
    pub heads: usize,
    /// The size of keys and of values.
    pub head_dim: usize,
    /// The log decay of every token, in place of mild random ones.
    pub log_decay: Option<f64>,
}

impl Default for WorkloadShape {
    fn default() -> Self {
        Self { rule: "kda".into(), batch: 1, seq_len: 2048, heads: 8, head_dim: 128, log_decay: None }
    }
}

/// On a real device, medians over several runs after a warm-up. On the simulator, counts and no times.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Measurement {
    /// What was measured.
    #[serde(flatten)]
    pub shape: WorkloadShape,
    /// Inference, which saves nothing for a backward pass.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub forward_ms: Option<f64>,
    /// Both passes, as in training.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub forward_backward_ms: Option<f64>,
    /// For both passes, counting three times the nominal cost of the forward pass.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gflops: Option<f64>,
    /// Of the whole process, on the host. Known on Linux only.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peak_memory_bytes: Option<u64>,
    /// How many kernels both passes launch.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub launches: Option<usize>,
    /// The distinct bytes of global memory that each of those touches, summed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bytes_per_token_head: Option<f64>,
    /// Each of those launches.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub kernels: Vec<LaunchCounts>,
}

/// An op with its inputs made.
pub struct Workload {
    shape: WorkloadShape,
    call: Call,
    upstream: [Option<Tensor>; 1],
    forward_flops: f64,
    runtime: Runtime,
}

impl Workload {
    /// Makes seeded inputs: `q`, `k` and `v` of unit length, `beta` around 0.5, and `g` near -0.07.
    ///
    /// # Errors
    /// If the rule is unknown, a size is zero or too large, or the whole does not fit in memory.
    pub fn new(shape: &WorkloadShape, runtime: &Runtime) -> Result<Self> {
        let WorkloadShape { batch, seq_len, heads, head_dim, log_decay, .. } = *shape;
        let named = Named::parse(&shape.rule)?;
        for (name, size) in [("batch", batch), ("seq-len", seq_len), ("heads", heads)] {
            require!(size > 0, "{name} must be at least 1");
        }
        require!(
            (1..=MAX_HEAD_DIM).contains(&head_dim),
            "head-dim is {head_dim}, but must be from 1 to {MAX_HEAD_DIM}"
        );
        require!(log_decay.is_none_or(|g| g <= 0.0), "log-decay must be 0 or less");
        let t = seq_len as f64;
        let d = head_dim as f64;
        let lanes = batch as f64 * heads as f64;
        let (kept, flops) = match named {
            Named::Rule(_) => (
                Recurrence::kept_per_head(head_dim, head_dim, seq_len),
                t * Recurrence::flops(head_dim, head_dim),
            ),
            Named::Attention | Named::Fox => {
                (4.0 * t * d, t * Attention::flops(head_dim, head_dim, seq_len, None))
            }
            Named::Path => (6.0 * t * d * t.log2(), t * Attention::flops(head_dim, head_dim, seq_len, None)),
            Named::Rosa(_) => (20.0 * t * d, 0.0),
        };
        runtime.require_memory(
            "this benchmark",
            &[("its tensors", runtime.dtype.size_in_bytes() as f64 * lanes * (12.0 * t * d + kept))],
        )?;

        let segments = Segments::uniform(batch, seq_len);
        let mut random = random::stream(0, "benchmark", 0);
        let mut draw = |name: &str, shape: &[usize], f: &dyn Fn(f32) -> f32| {
            let values = (0..shape.iter().product()).map(|_| f(random.sample(StandardNormal))).collect();
            runtime.place(name, &Tensor::from_vec(values, shape, &Device::Cpu)?)
        };
        let tokens = segments.tokens();
        let mut unit = || {
            Ok::<_, crate::Error>(
                autograd::l2_norm(draw("x", &[tokens, heads, head_dim], &|x| x)?.into())?.detached().clone(),
            )
        };
        let q = unit()?;
        let k = unit()?;
        let v = unit()?;
        let d_o = unit()?;
        let w = matches!(named, Named::Path).then(unit).transpose()?;
        let gate = |x: f32| log_decay.map_or(-(-x - 3.0).exp().ln_1p(), |g| g as f32);
        let call = match named {
            Named::Attention | Named::Fox | Named::Path => {
                let g =
                    matches!(named, Named::Fox).then(|| draw("g", &[tokens, heads], &gate)).transpose()?;
                match (AttentionInputs { q, k, v, g }, w) {
                    (x, Some(w)) => Call::path(
                        segments,
                        x,
                        [w, draw("beta", &[tokens, heads], &|x| 2.0 / (1.0 + x.exp()))?],
                    ),
                    (x, None) => Call::new(Attention::within(&segments, None, head_dim), x)?,
                }
            }
            Named::Rosa(symbols) => {
                let period = match symbols {
                    Symbols::Random => tokens,
                    Symbols::Constant => 1,
                    Symbols::Periodic => 3,
                };
                let rows: Vec<u32> = (0..tokens).map(|token| (token % period) as u32).collect();
                let stream = |x: &Tensor| {
                    Ok::<_, crate::Error>(
                        autograd::gather(&x.flatten_from(1)?.into(), &rows)?.detached().clone(),
                    )
                };
                let x = [stream(&q)?, stream(if period == tokens { &k } else { &q })?, v.flatten_from(1)?];
                Call(Box::new(move |lift| {
                    Ok(vec![
                        autograd::rosa(
                            [&lift("q", &x[0]), &lift("k", &x[1]), &lift("v", &x[2])],
                            4,
                            &segments,
                            None,
                        )?
                        .0,
                    ])
                }))
            }
            Named::Rule(rule) => {
                let g = rule
                    .gate_shape(tokens, heads, head_dim)
                    .map(|shape| draw("g", &shape, &gate))
                    .transpose()?;
                let beta = (rule.write == Write::Delta)
                    .then(|| draw("beta", &[tokens, heads], &|x| 1.0 / (1.0 + x.exp())))
                    .transpose()?;
                Call::new(Recurrence { rule, segments }, RecurrenceInputs { q, k, v, g, beta, h0: None })?
            }
        };
        Ok(Self {
            shape: shape.clone(),
            call,
            upstream: [Some(d_o)],
            forward_flops: lanes * flops,
            runtime: runtime.clone(),
        })
    }

    /// Runs the op once, for inference.
    ///
    /// # Errors
    /// If the device fails.
    pub fn forward(&self) -> Result<()> {
        self.call.run(&[])?;
        Ok(self.runtime.device.synchronize()?)
    }

    /// Runs the op and its backward pass once.
    ///
    /// # Errors
    /// If the device fails.
    pub fn forward_backward(&self) -> Result<()> {
        self.call.run(&self.upstream)?;
        Ok(self.runtime.device.synchronize()?)
    }

    /// Times both for about a second each, or on the simulator counts one run of both passes.
    ///
    /// # Errors
    /// If the device fails.
    pub fn measure(&self) -> Result<Measurement> {
        let blank = Measurement { shape: self.shape.clone(), ..Measurement::default() };
        if self.runtime.backend.is_simulated() {
            let kernels = self.runtime.backend.count(&|| self.forward_backward())?;
            let bytes: u64 = kernels.iter().map(|launch| launch.global_bytes).sum();
            let bytes_per_token_head =
                Some(bytes as f64 / (self.shape.batch * self.shape.seq_len * self.shape.heads) as f64);
            return Ok(Measurement { launches: Some(kernels.len()), bytes_per_token_head, kernels, ..blank });
        }
        let forward = self.median_ms(&[])?;
        let both = self.median_ms(&self.upstream)?;
        Ok(Measurement {
            forward_ms: Some(forward),
            forward_backward_ms: Some(both),
            gflops: Some(3.0 * self.forward_flops / both / 1e6).filter(|&rate| rate > 0.0),
            peak_memory_bytes: memory::peak(),
            ..blank
        })
    }

    fn median_ms(&self, upstream: &[Option<Tensor>]) -> Result<f64> {
        let time = |runs| self.runtime.backend.time(runs, &|| self.call.run(upstream).map(drop));
        // The first run loads the kernels, and the second says how many fit in a second.
        let runs = (1.0 / time(2)?[1].as_secs_f64()) as usize;
        let mut times = time(runs.clamp(5, 101))?;
        times.sort_unstable();
        Ok(times[times.len() / 2].as_secs_f64() * 1e3)
    }
}
