//! The ops that work on one row, or a few, at a time.

use candle_core::Tensor;

use super::{MAX_CONV_SIZE, Op, Operands, Shapes, operands};
use crate::Result;
use crate::backend::{Forward, Kernel, Pass, Segments};
use crate::error::{refuse, require};

/// A causal depthwise convolution followed by SiLU. `x` is `[N, C]` and `weight` is `[C, W]`, whose
/// last column meets the current token. `history`, `[S, W - 1, C]`, holds the rows before each
/// sequence, which are otherwise zero.
#[derive(Clone, Debug)]
pub struct ShortConv {
    pub segments: Segments,
    /// A constant: it gets no gradient.
    pub history: Option<Tensor>,
}

operands!(ShortConv, called "short_conv", takes ShortConvInputs { x, weight });

impl ShortConv {
    /// Returns the number of taps.
    fn check_shapes(&self, x: &Tensor, weight: &Tensor) -> Result<usize> {
        let shapes = Shapes("convolution");
        let [channels, size] = shapes.axes("weight", weight)?;
        shapes.is("x", x, &[self.segments.tokens(), channels])?;
        shapes
            .is_if_given("history", &self.history, &[self.segments.count(), size - 1, channels])
            .map(|()| size)
    }
}

impl Op for ShortConv {
    const IS_CHEAP: bool = true;

    fn check(&self, x: &ShortConvInputs) -> Result<()> {
        let size = self.check_shapes(&x.x, &x.weight)?;
        require!(
            size <= MAX_CONV_SIZE,
            Limit,
            "short convolution: {size} taps are above the limit of {MAX_CONV_SIZE}"
        );
        Ok(())
    }
}

/// A [`ShortConv`], and then [`Norm::L2`] on each head of `head_dim` channels: how queries and keys are made.
#[derive(Clone, Debug)]
pub struct NormalisedConv {
    pub conv: ShortConv,
    pub head_dim: usize,
}

operands!(NormalisedConv, called "short_conv_l2_norm", takes NormalisedConvInputs { x, weight });

impl NormalisedConvInputs {
    pub fn of_conv(&self) -> ShortConvInputs {
        ShortConvInputs { x: self.x.clone(), weight: self.weight.clone() }
    }
}

impl Op for NormalisedConv {
    const IS_CHEAP: bool = true;

    fn check(&self, x: &NormalisedConvInputs) -> Result<()> {
        self.conv.check(&x.of_conv())?;
        let channels = x.weight.dims()[0];
        let head_dim = self.head_dim;
        require!(
            channels.is_multiple_of(head_dim),
            Shape,
            "convolution: {channels} channels do not make heads of {head_dim}"
        );
        Ok(())
    }
}

/// For a backend that runs the two ops one after the other. What lies between them is saved.
impl NormalisedConv {
    fn by_head(&self, x: &Tensor) -> Result<NormInputs> {
        Ok(NormInputs {
            x: x.reshape((x.elem_count() / self.head_dim, self.head_dim))?,
            weight: None,
            gate: None,
        })
    }

    pub fn unfused_forward(
        &self,
        backend: &(impl Kernel<ShortConv> + Kernel<Norm>),
        inputs: &NormalisedConvInputs,
    ) -> Result<Forward> {
        let saved = backend.forward(&self.conv, &inputs.of_conv(), Pass::Inference)?.outputs;
        let y =
            backend.forward(&Norm::L2, &self.by_head(&saved[0])?, Pass::Inference)?.outputs.swap_remove(0);
        Ok(Forward { outputs: vec![y.reshape(inputs.x.shape())?], saved })
    }

    pub fn unfused_backward(
        &self,
        backend: &(impl Kernel<ShortConv> + Kernel<Norm>),
        inputs: &NormalisedConvInputs,
        saved: &Tensor,
        dy: &Tensor,
    ) -> Result<NormalisedConvInputs> {
        let between = backend.backward(&Norm::L2, &self.by_head(saved)?, &[], &[self.by_head(dy)?.x])?.x;
        let ShortConvInputs { x, weight } =
            backend.backward(&self.conv, &inputs.of_conv(), &[], &[between.reshape(dy.shape())?])?;
        Ok(NormalisedConvInputs { x, weight })
    }
}

/// BaseConv's convolution: that of [`ShortConv`] without the SiLU, and of any length.
#[derive(Clone, Debug)]
pub struct Filter(pub ShortConv);

operands!(Filter, called "filter", takes FilterInputs { x, weight });

impl Op for Filter {
    fn check(&self, x: &FilterInputs) -> Result<()> {
        self.0.check_shapes(&x.x, &x.weight).map(drop)
    }
}

/// A function applied to each element. The CUDA kernels know these by number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activation {
    Sigmoid,
    /// `x sigmoid(x)`, also called swish.
    Silu,
    /// `exp(x)`, where `x` is first squeezed to within [`EXP_LIMIT`] of zero by a `tanh`.
    Exp,
    /// The tanh form of GELU, which is `x sigmoid(a x + b x^3)` for the [`GELU`] coefficients.
    Gelu,
    /// `x`, with which [`Activate`] scales and multiplies.
    Identity,
    /// The derivative of [`Self::Silu`], for a layer whose forward pass takes gradients.
    SiluSlope,
    /// The same of [`Self::Gelu`].
    GeluSlope,
}

/// `2 sqrt(2 / pi)`, and that times 0.044715. The CUDA kernels have the same.
pub const GELU: [f64; 2] = [1.595_769_121_605_730_8, 0.071_354_816_272_600_25];

/// The product of two features of [`Activation::Exp`] can be summed and squared within the range of f32.
pub const EXP_LIMIT: f64 = 12.0;

/// `x / sqrt(share sum(x^2) + eps) * weight * activation(gate)`, along the last axis. `weight` spans
/// that axis, and `gate` is shaped like `x`.
#[derive(Clone, Copy, Debug)]
pub struct Norm {
    /// 1 for the L2 norm, and one over the length for the root mean square.
    pub share: f64,
    pub eps: f64,
    pub activation: Activation,
}

operands!(Norm, called "norm", takes NormInputs { x; optional weight, gate });

impl Norm {
    /// `x / sqrt(sum(x^2) + 1e-6)`.
    pub const L2: Self = Self { share: 1.0, eps: 1e-6, activation: Activation::Sigmoid };
}

impl Op for Norm {
    const IS_CHEAP: bool = true;

    fn check(&self, x: &NormInputs) -> Result<()> {
        let shapes = Shapes("norm");
        let Some(&width @ 1..) = x.x.dims().last() else { refuse!(Shape, "norm: x is {:?}", x.x.dims()) };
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

operands!(Activate, called "activate", takes ActivateInputs { x; optional factor });

impl Op for Activate {
    const IS_CHEAP: bool = true;

    fn check(&self, x: &ActivateInputs) -> Result<()> {
        Shapes("activation").is_if_given("factor", &x.factor, x.x.dims())
    }
}

/// The log decay `-exp(a_log) softplus(x + bias)`, or the `floor` if that is higher. `x` is `[N, C]` and `bias` is `[C]`. `a_log` is
/// `[H]`, each entry serving `C / H` neighbouring channels.
#[derive(Clone, Copy, Debug)]
pub struct DecayGate {
    pub floor: f64,
}

impl DecayGate {
    /// For a state's decay. In f32 nothing is left after such a gate, so a lower one would change no output. But its slope
    /// grows without bound, and would magnify the rounding in a gradient that should be zero.
    pub const OF_STATE: Self = Self { floor: -100.0 };
    /// For a term of a logit, which only has to stay finite.
    pub const OF_LOGIT: Self = Self { floor: -1e30 };
    /// A larger `a_log` counts as this, whose exponential f32 can hold. The CUDA kernels have the same.
    pub const LARGEST_A_LOG: f64 = 88.0;
}

operands!(DecayGate, called "decay_gate", takes DecayGateInputs { x, a_log, bias });

impl Op for DecayGate {
    fn check(&self, x: &DecayGateInputs) -> Result<()> {
        let shapes = Shapes("decay gate");
        let [_, channels] = shapes.axes("x", &x.x)?;
        let [heads] = shapes.axes("a_log", &x.a_log)?;
        require!(
            channels.is_multiple_of(heads),
            Shape,
            "decay gate: {channels} channels do not make {heads} heads"
        );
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
    pub scaling: Option<RopeScaling>,
}

/// Slows the rotations, so that a model reaches further than it was first trained to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RopeScaling {
    /// All of them, by this factor (Chen et al., 2023).
    Linear(f64),
    /// Llama 3's: those that made fewer than `low` turns in the `original` length by `factor`, those with more than `high` not
    /// at all, and those between in proportion.
    Llama3 { factor: f64, low: f64, high: f64, original: f64 },
}

impl RopeScaling {
    /// What multiplies a pair's `frequency`.
    pub fn of(self, frequency: f64) -> f64 {
        match self {
            Self::Linear(factor) => factor.recip(),
            Self::Llama3 { factor, low, high, original } => {
                let kept =
                    ((original * frequency / std::f64::consts::TAU - low) / (high - low)).clamp(0.0, 1.0);
                kept + (1.0 - kept) / factor
            }
        }
    }
}

operands!(Rope, called "rope", takes RopeInputs { x });

impl Rope {
    /// The angle of each pair at `position`. It is f64 because f32 loses the phase at long range.
    pub fn angles(&self, position: usize) -> impl Iterator<Item = f64> {
        let ratio = self.base.powf(-2.0 / self.dims as f64);
        let falling = move |first: f64| std::iter::successors(Some(first), move |angle| Some(angle * ratio));
        let pairs = falling(position as f64).zip(falling(1.0)).take(self.dims / 2);
        pairs.map(|(angle, frequency)| self.scaling.map_or(angle, |scaling| angle * scaling.of(frequency)))
    }

    /// The position of each row.
    pub fn positions(&self) -> impl Iterator<Item = usize> {
        self.segments.iter().zip(&self.starts).flat_map(|(rows, &start)| start..start + rows.len())
    }
}

impl Op for Rope {
    fn check(&self, x: &RopeInputs) -> Result<()> {
        let shapes = Shapes("rope");
        let dims = self.dims;
        let [_, heads, width] = shapes.axes("x", &x.x)?;
        require!(
            (2..=width).contains(&dims) && dims.is_multiple_of(2),
            Shape,
            "rope: cannot pair {dims} of {width} channels"
        );
        require!(self.starts.len() == self.segments.count(), Shape, "rope: each sequence needs a start");
        shapes.is("x", &x.x, &[self.segments.tokens(), heads, width])
    }
}
