//! The ops: what each computes, and the shapes that it accepts.
//!
//! `N` counts tokens, `S` sequences and `H` heads; `K` and `V` are the key and value sizes.

use std::ops::Range;

use candle_core::Tensor;

use super::{Pass, Rule, Segments, Write};
use crate::Result;
use crate::error::{refuse, require};

/// The largest key or value size of a recurrent head.
pub const MAX_HEAD_DIM: usize = 256;
/// The widest short convolution.
pub const MAX_CONV_SIZE: usize = 16;

/// The inputs that stay in f32 when the others are bf16. So do their gradients, final states, and the
/// output of the decay gate.
pub const ALWAYS_WIDE: [&str; 5] = ["g", "h0", "weight", "a_log", "bias"];

/// An op's named inputs, holding tensors, their gradients, or anything else.
pub trait Operands {
    type Inputs<T>;

    /// Applies `f` to the name and content of each input that is present, in a fixed order.
    fn map<'a, A: 'a, B>(
        inputs: &'a Self::Inputs<A>,
        f: impl FnMut(&'static str, &'a A) -> Result<B>,
    ) -> Result<Self::Inputs<B>>;

    fn list<T: Clone>(inputs: &Self::Inputs<T>) -> Vec<(&'static str, T)>;
}

/// A differentiable function, with its settings.
pub trait Op: Operands + 'static {
    /// Refuses inputs whose shapes do not fit the op or each other.
    fn check(&self, inputs: &Self::Inputs<Tensor>) -> Result<()>;
}

macro_rules! operands {
    ($op:ident takes $inputs:ident { $($needed:ident),+ $(; optional $($optional:ident),+)? }) => {
        #[derive(Clone, Debug)]
        pub struct $inputs<T = Tensor> {
            $(pub $needed: T,)+
            $($(pub $optional: Option<T>,)+)?
        }

        impl Operands for $op {
            type Inputs<T> = $inputs<T>;

            fn map<'a, A: 'a, B>(
                inputs: &'a $inputs<A>,
                mut f: impl FnMut(&'static str, &'a A) -> Result<B>,
            ) -> Result<$inputs<B>> {
                Ok($inputs {
                    $($needed: f(stringify!($needed), &inputs.$needed)?,)+
                    $($($optional: inputs.$optional.as_ref().map(|x| f(stringify!($optional), x)).transpose()?,)+)?
                })
            }

            fn list<T: Clone>(inputs: &$inputs<T>) -> Vec<(&'static str, T)> {
                let all = [
                    $((stringify!($needed), Some(&inputs.$needed)),)+
                    $($((stringify!($optional), inputs.$optional.as_ref()),)+)?
                ];
                all.into_iter().filter_map(|(name, x)| Some((name, x?.clone()))).collect()
            }
        }
    };
}

/// Words shape errors for one op.
struct Shapes(&'static str);

impl Shapes {
    /// The `N` axes of `tensor`, of which only the first may be empty.
    fn axes<const N: usize>(&self, name: &str, tensor: &Tensor) -> Result<[usize; N]> {
        match <[usize; N]>::try_from(tensor.dims()) {
            Ok(axes) if !axes[1..].contains(&0) => Ok(axes),
            _ => refuse!("{}: {name} is {:?}, but needs {N} axes that are not empty", self.0, tensor.dims()),
        }
    }

    fn is(&self, name: &str, tensor: &Tensor, shape: &[usize]) -> Result<()> {
        require!(tensor.dims() == shape, "{}: {name} is {:?}, but must be {shape:?}", self.0, tensor.dims());
        Ok(())
    }

    fn is_if_given(&self, name: &str, tensor: &Option<Tensor>, shape: &[usize]) -> Result<()> {
        tensor.as_ref().map_or(Ok(()), |tensor| self.is(name, tensor, shape))
    }

    /// `tensor` is given exactly when there is a shape for it.
    fn matches(&self, name: &str, tensor: &Option<Tensor>, shape: Option<Vec<usize>>) -> Result<()> {
        match (tensor, shape) {
            (Some(tensor), Some(shape)) => self.is(name, tensor, &shape),
            (None, Some(shape)) => refuse!("{}: this rule needs {name}, of shape {shape:?}", self.0),
            (Some(_), None) => refuse!("{}: this rule takes no {name}", self.0),
            (None, None) => Ok(()),
        }
    }

    fn groups(&self, name: &str, heads: usize, key_heads: usize) -> Result<()> {
        let op = self.0;
        require!(
            heads.is_multiple_of(key_heads),
            "{op}: the {heads} heads of {name} are no multiple of the {key_heads} heads of k"
        );
        Ok(())
    }
}

/// The recurrence behind all six rules. For each value head, with state `S[K, V]`:
///
/// ```text
/// S <- diag(exp(g_t)) S
/// u  = v_t  or  beta_t (v_t - S^T k_t)
/// S <- S + k_t u^T
/// o_t = S^T q_t / sqrt(K)
/// ```
///
/// `q` and `k` are `[N, H, K]`, `v` is `[N, HV, V]`, `g` is `[N, HV]` or `[N, HV, K]`, `beta` is
/// `[N, HV]` and `h0` is `[S, HV, K, V]`. Value head `j` uses key head `j / (HV / H)`. The outputs
/// are `o`, shaped like `v`, and the final states, shaped like `h0`.
#[derive(Clone, Debug)]
pub struct Recurrence {
    pub rule: Rule,
    pub segments: Segments,
}

operands!(Recurrence takes RecurrenceInputs { q, k, v; optional g, beta, h0 });

/// The sizes of a call of [`Recurrence`] or [`Attention`].
#[derive(Clone, Copy, Debug)]
pub struct Heads {
    /// How many heads the output has.
    pub count: usize,
    /// How many of them share one head of `k`.
    pub group: usize,
    pub key_dim: usize,
    pub value_dim: usize,
}

impl Heads {
    fn new(count: usize, k: &Tensor, v: &Tensor) -> Self {
        Self { count, group: count / k.dims()[1], key_dim: k.dims()[2], value_dim: v.dims()[2] }
    }

    pub fn key_heads(&self) -> usize {
        self.count / self.group
    }
}

impl RecurrenceInputs {
    pub fn heads(&self) -> Heads {
        Heads::new(self.v.dims()[1], &self.k, &self.v)
    }
}

impl Recurrence {
    /// About how many numbers training keeps for one head of one sequence: for every 32 tokens a state
    /// and a few small matrices, and the first and last states.
    pub fn kept_per_head(key_dim: usize, value_dim: usize, length: usize) -> f64 {
        let (keys, values) = (key_dim.next_multiple_of(16), value_dim.next_multiple_of(16));
        (keys * values + 32 * (values + 96)) as f64 * length.div_ceil(32) as f64
            + (2 * key_dim * value_dim) as f64
    }

    /// Whether this is one step of decoding, which has a kernel of its own.
    pub fn is_step(&self, pass: Pass) -> bool {
        pass == Pass::Inference && self.segments.iter().all(|rows| rows.len() == 1)
    }

    pub fn state_shape(&self, heads: Heads) -> [usize; 4] {
        [self.segments.count(), heads.count, heads.key_dim, heads.value_dim]
    }
}

impl Op for Recurrence {
    fn check(&self, x: &RecurrenceInputs) -> Result<()> {
        let (shapes, tokens) = (Shapes("recurrence"), self.segments.tokens());
        let [_, key_heads, key_dim] = shapes.axes("q", &x.q)?;
        let [_, heads, value_dim] = shapes.axes("v", &x.v)?;
        require!(
            key_dim.max(value_dim) <= MAX_HEAD_DIM,
            "recurrence: heads of {key_dim} by {value_dim} are above the limit of {MAX_HEAD_DIM}"
        );
        shapes.is("q", &x.q, &[tokens, key_heads, key_dim])?;
        shapes.is("k", &x.k, x.q.dims())?;
        shapes.is("v", &x.v, &[tokens, heads, value_dim])?;
        shapes.groups("v", heads, key_heads)?;
        shapes.matches("g", &x.g, self.rule.gate_shape(tokens, heads, key_dim))?;
        shapes.matches("beta", &x.beta, (self.rule.write == Write::Delta).then(|| vec![tokens, heads]))?;
        shapes.is_if_given("h0", &x.h0, &self.state_shape(x.heads()))
    }
}

/// Causal softmax attention. `q` is `[N, H, K]`, `k` is `[M, HK, K]`, `v` is `[M, HK, V]` and the
/// output is `[N, H, V]`. Query head `j` uses key head `j / (H / HK)`.
#[derive(Clone, Debug)]
pub struct Attention {
    pub queries: Segments,
    /// Each sequence's rows of `k` and `v`, in rising order. Its queries belong to the last of these
    /// rows; any before them come from a cache.
    pub keys: Vec<Range<usize>>,
    /// How many keys a query sees, its own included.
    pub window: Option<usize>,
    pub scale: f64,
}

operands!(Attention takes AttentionInputs { q, k, v });

impl AttentionInputs {
    pub fn heads(&self) -> Heads {
        Heads::new(self.q.dims()[1], &self.k, &self.v)
    }
}

impl Attention {
    /// Self-attention with the usual scale.
    pub fn within(segments: &Segments, window: Option<usize>, key_dim: usize) -> Self {
        let scale = (key_dim as f64).powf(-0.5);
        Self { queries: segments.clone(), keys: segments.iter().collect(), window, scale }
    }

    /// The rows of `k` that the query in `row` of `sequence` sees.
    pub fn visible(&self, sequence: usize, row: usize) -> Range<usize> {
        let keys = &self.keys[sequence];
        let end = keys.end + row + 1 - self.queries.rows(sequence).end;
        end.saturating_sub(self.window.unwrap_or(end)).max(keys.start)..end
    }
}

impl Op for Attention {
    fn check(&self, x: &AttentionInputs) -> Result<()> {
        let shapes = Shapes("attention");
        let [_, heads, key_dim] = shapes.axes("q", &x.q)?;
        let [rows, key_heads, value_dim] = shapes.axes("v", &x.v)?;
        shapes.is("q", &x.q, &[self.queries.tokens(), heads, key_dim])?;
        shapes.is("k", &x.k, &[rows, key_heads, key_dim])?;
        shapes.is("v", &x.v, &[rows, key_heads, value_dim])?;
        shapes.groups("q", heads, key_heads)?;
        require!(self.window != Some(0), "attention: the window must hold at least one key");
        let covered = self.queries.iter().zip(&self.keys).all(|(q, k)| q.len() <= k.len() && k.end <= rows);
        let ordered = self.keys.windows(2).all(|pair| pair[0].end <= pair[1].start);
        require!(
            self.keys.len() == self.queries.count() && covered && ordered,
            "attention: the {rows} rows of k do not hold a key for each query"
        );
        Ok(())
    }
}

/// A causal depthwise convolution followed by SiLU. `x` is `[N, C]` and `weight` is `[C, W]`, whose
/// last column meets the current token. `history`, `[S, W - 1, C]`, holds the rows before each
/// sequence, which are otherwise zero.
#[derive(Clone, Debug)]
pub struct ShortConv {
    pub segments: Segments,
    /// A constant: it gets no gradient.
    pub history: Option<Tensor>,
}

operands!(ShortConv takes ShortConvInputs { x, weight });

impl Op for ShortConv {
    fn check(&self, x: &ShortConvInputs) -> Result<()> {
        let shapes = Shapes("short convolution");
        let [channels, size] = shapes.axes("weight", &x.weight)?;
        require!(
            size <= MAX_CONV_SIZE,
            "short convolution: {size} taps are above the limit of {MAX_CONV_SIZE}"
        );
        shapes.is("x", &x.x, &[self.segments.tokens(), channels])?;
        shapes.is_if_given("history", &self.history, &[self.segments.count(), size - 1, channels])
    }
}

/// A function applied to each element.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activation {
    Sigmoid,
    /// `x sigmoid(x)`, also called swish.
    Silu,
}

/// `x / sqrt(share sum(x^2) + eps) * weight * activation(gate)`, along the last axis. `weight` spans
/// that axis, and `gate` is shaped like `x`.
#[derive(Clone, Copy, Debug)]
pub struct Norm {
    /// 1 for the L2 norm, and one over the length for the root mean square.
    pub share: f64,
    pub eps: f64,
    pub activation: Activation,
}

operands!(Norm takes NormInputs { x; optional weight, gate });

impl Op for Norm {
    fn check(&self, x: &NormInputs) -> Result<()> {
        let shapes = Shapes("norm");
        let Some(&width @ 1..) = x.x.dims().last() else { refuse!("norm: x is {:?}", x.x.dims()) };
        shapes.is_if_given("weight", &x.weight, &[width])?;
        shapes.is_if_given("gate", &x.gate, x.x.dims())
    }
}

/// `scale * activation(x) * factor`. With SiLU and a factor this is SwiGLU.
#[derive(Clone, Copy, Debug)]
pub struct Activate {
    pub activation: Activation,
    pub scale: f64,
}

operands!(Activate takes ActivateInputs { x; optional factor });

impl Op for Activate {
    fn check(&self, x: &ActivateInputs) -> Result<()> {
        Shapes("activation").is_if_given("factor", &x.factor, x.x.dims())
    }
}

/// The log decay `-exp(a_log) softplus(x + bias)`. `x` is `[N, C]` and `bias` is `[C]`. `a_log` is
/// `[H]`, each entry serving `C / H` neighbouring channels.
#[derive(Clone, Copy, Debug)]
pub struct DecayGate;

operands!(DecayGate takes DecayGateInputs { x, a_log, bias });

impl Op for DecayGate {
    fn check(&self, x: &DecayGateInputs) -> Result<()> {
        let shapes = Shapes("decay gate");
        let ([_, channels], [heads]) = (shapes.axes("x", &x.x)?, shapes.axes("a_log", &x.a_log)?);
        require!(channels.is_multiple_of(heads), "decay gate: {channels} channels do not make {heads} heads");
        shapes.is("bias", &x.bias, &[channels])
    }
}

/// Rotary position encoding (Su et al., 2021) of the last `dims` channels of each head of `x`,
/// `[N, H, K]`. Among those, channel `i` pairs with channel `i + dims / 2`.
#[derive(Clone, Debug)]
pub struct Rope {
    pub segments: Segments,
    /// The position of each sequence's first row.
    pub starts: Vec<usize>,
    pub dims: usize,
    pub base: f64,
}

operands!(Rope takes RopeInputs { x });

impl Rope {
    /// The angle of each pair at `position`. It is f64 because f32 loses the phase at long range.
    pub fn angles(&self, position: usize) -> impl Iterator<Item = f64> {
        let ratio = self.base.powf(-2.0 / self.dims as f64);
        std::iter::successors(Some(position as f64), move |angle| Some(angle * ratio)).take(self.dims / 2)
    }

    /// The position of each row.
    pub fn positions(&self) -> impl Iterator<Item = usize> {
        self.segments.iter().zip(&self.starts).flat_map(|(rows, &start)| start..start + rows.len())
    }
}

impl Op for Rope {
    fn check(&self, x: &RopeInputs) -> Result<()> {
        let (shapes, dims) = (Shapes("rope"), self.dims);
        let [_, heads, width] = shapes.axes("x", &x.x)?;
        require!(
            (2..=width).contains(&dims) && dims % 2 == 0,
            "rope: cannot pair {dims} of {width} channels"
        );
        require!(self.starts.len() == self.segments.count(), "rope: each sequence needs a start");
        shapes.is("x", &x.x, &[self.segments.tokens(), heads, width])
    }
}
