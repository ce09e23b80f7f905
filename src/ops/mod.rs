//! Our kernels as functions on candle tensors, with the names and the `[B, T, H, D]` layout of flash-linear-attention.
//!
//! They take part in candle's own `backward()`, through every input and output. They run on the CPU, and on a GPU with the
//! `cuda` feature.
//!
//! ```
//! use candle_core::{Device, Tensor, Var};
//! use chunkwise::ops::{self, Options};
//!
//! let (batch, tokens, heads, size) = (2, 100, 4, 32);
//! let x = Var::randn(0_f32, 1.0, (batch, tokens, heads, size), &Device::Cpu)?;
//! let log_decay = Tensor::full(-0.1_f32, x.shape(), &Device::Cpu)?;
//! let beta = Tensor::full(0.5_f32, (batch, tokens, heads), &Device::Cpu)?;
//!
//! let (o, state) = ops::chunk_kda(&x, &x, &x, &log_decay, &beta, &Options::new().l2_normalize_qk(true))?;
//! assert_eq!(state.dims(), [batch, heads, size, size]);
//! assert!(o.sum_all()?.backward()?.get(&x).is_some());
//! # Ok::<(), chunkwise::Error>(())
//! ```
//!
//! # The six rules
//!
//! Each head has a state `S` of `[K, V]`. For each token:
//!
//! ```text
//! S = diag(exp(g)) S                      if the rule has a decay
//! S = S + k v^T                           or, in a delta rule, S + beta k (v - S^T k)^T
//! o = scale S^T q
//! ```
//!
//! | | no decay | `g` of `[B, T, HV]` | `g` of `[B, T, HV, K]` |
//! |---|---|---|---|
//! | additive | [`chunk_linear_attn`] | [`chunk_simple_gla`] | [`chunk_gla`] |
//! | delta rule | [`chunk_delta_rule`] | [`chunk_gated_delta_rule`] | [`chunk_kda`] |
//!
//! `q` and `k` are `[B, T, H, K]`, `v` is `[B, T, HV, V]` and `beta` is `[B, T, HV]`. `HV` is a multiple of `H`, and `K` and `V`
//! go up to 256. Each returns `o`, shaped like `v`, and the final state, `[N, HV, K, V]` for `N` sequences.
//!
//! To decode, pass one token and the state so far. Unless a gradient is wanted, that runs a kernel for a single step. The
//! `fused_recurrent_` functions are other names for the same six.
//!
//! # Precision
//!
//! The first input's dtype, f32 or bf16, is that of the output. Log decays, recurrent states, weights and sums are f32. A CPU
//! computes in f32 throughout. An f64 tensor on the CPU runs the plain reference, which is slow, for gradient checks.

mod attention;
mod conv;
mod rules;
pub mod slices;
#[cfg(test)]
mod tests;

use candle_core::{DType, Device, Tensor};

use crate::autograd::{self, Segments, Value};
use crate::backend::{ALWAYS_F32, accumulation_dtype};
use crate::error::require;
use crate::{Error, Result};
pub use attention::attention;
pub use conv::short_conv;
pub use rules::*;

/// What an op may be told besides its tensors. One that an op has no use for is an error.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Options {
    initial_state: Option<Tensor>,
    cu_seqlens: Option<Vec<usize>>,
    scale: Option<f64>,
    l2_normalize_qk: bool,
    window: Option<usize>,
}

impl Options {
    /// None of them.
    pub fn new() -> Self {
        Self::default()
    }

    /// The state before each sequence, shaped like the final one. It is zero by default.
    pub fn initial_state(self, state: impl Into<Option<Tensor>>) -> Self {
        Self { initial_state: state.into(), ..self }
    }

    /// Packs sequences end to end in a batch of one: the token at which each starts, and then the number of tokens.
    pub fn cu_seqlens(self, cu_seqlens: &[usize]) -> Self {
        Self { cu_seqlens: Some(cu_seqlens.to_vec()), ..self }
    }

    /// What multiplies the queries. It is `1 / sqrt(K)` by default.
    pub fn scale(self, scale: f64) -> Self {
        Self { scale: Some(scale), ..self }
    }

    /// For the six rules: gives `q` and `k` a length of one first, as `use_qk_l2norm_in_kernel` does in flash-linear-attention.
    pub fn l2_normalize_qk(self, normalize: bool) -> Self {
        Self { l2_normalize_qk: normalize, ..self }
    }

    /// For attention: how many keys a query sees, its own included.
    pub fn window(self, window: usize) -> Self {
        Self { window: Some(window), ..self }
    }

    fn require_only(&self, op: &str, known: &[&str]) -> Result<()> {
        let given = [
            ("initial_state", self.initial_state.is_some()),
            ("scale", self.scale.is_some()),
            ("l2_normalize_qk", self.l2_normalize_qk),
            ("window", self.window.is_some()),
        ];
        for (name, is_given) in given {
            require!(!is_given || known.contains(&name), "{op} has no option {name}");
        }
        require_finite(self.scale).map_err(named(op))
    }
}

fn require_finite(scale: Option<f64>) -> Result<()> {
    require!(scale.is_none_or(f64::is_finite), "the scale is not finite");
    Ok(())
}

/// One call of an op or a module: its sequences, and the device and dtype that its first input sets.
pub(crate) struct Invocation {
    op: &'static str,
    pub segments: Segments,
    device: Device,
    dtype: DType,
}

impl Invocation {
    /// `first` is `[B, T, ...]`.
    pub fn new(op: &'static str, first: &Tensor, cu_seqlens: Option<&[usize]>) -> Result<Self> {
        let (batch, tokens) = (first.dim(0)?, first.dim(1)?);
        let dtype = first.dtype();
        require!(batch > 0, Shape, "{op}: the batch of {:?} is empty", first.dims());
        require!(
            matches!(dtype, DType::F32 | DType::BF16 | DType::F64),
            Shape,
            "{op}: there are no kernels for {}; use f32 or bf16",
            dtype.as_str()
        );
        let segments = match cu_seqlens {
            None => Segments::uniform(batch, tokens),
            Some(offsets) => {
                require!(
                    batch == 1,
                    Shape,
                    "{op}: cu_seqlens needs a batch of one, and not {:?}",
                    first.dims()
                );
                Segments::from_cu_seqlens(offsets, tokens).map_err(named(op))?
            }
        };
        Ok(Self { op, segments, device: first.device().clone(), dtype })
    }

    /// The input `x` in the dtype that the kernels take under `name`.
    pub fn place(&self, name: &str, x: &Tensor) -> Result<Tensor> {
        let op = self.op;
        let [there, here] = [x.device(), &self.device].map(Device::location);
        require!(
            x.device().same_device(&self.device),
            Shape,
            "{op}: {name} is on {there:?}, and the first input on {here:?}"
        );
        let is_f32 = ALWAYS_F32.contains(&name);
        require!(
            x.dtype() == self.dtype || x.dtype().is_float() && (is_f32 || name == "beta"),
            Shape,
            "{op}: {name} is {}, and the first input {}",
            x.dtype().as_str(),
            self.dtype.as_str()
        );
        Ok(x.to_dtype(if is_f32 || self.device.is_cpu() {
            accumulation_dtype(self.dtype)
        } else {
            self.dtype
        })?)
    }

    /// The same, with the batch and token axes made one.
    pub fn rows(&self, name: &str, x: &Tensor) -> Result<Tensor> {
        self.place(name, &x.flatten_to(1)?)
    }

    pub fn run(
        &self,
        inputs: &[Tensor],
        run: impl Fn(&[Value]) -> Result<Vec<Value>> + Send + Sync + 'static,
    ) -> Result<Vec<Tensor>> {
        autograd::as_candle_op(self.op, inputs, run).map_err(named(self.op))
    }

    pub fn output(&self, y: &Tensor, shape: &[usize]) -> Result<Tensor> {
        Ok(y.reshape(shape)?.to_dtype(self.dtype)?)
    }
}

/// For `map_err`: says which op was given the bad input.
fn named(op: &str) -> impl Fn(Error) -> Error {
    move |error| match error {
        Error::Input(_) if !error.to_string().starts_with(op) => {
            error.kind().error(format_args!("{op}: {error}"))
        }
        other => other,
    }
}
