//! The short convolutions between a mixer's projections and the mixer: depthwise, causal, and followed by SiLU.

use candle_core::Tensor;

use crate::Result;
use crate::autograd::{self, Segments, ShortConv, Value};
use crate::mixer::{Context, Init, Weight, WeightBuilder, continued};

/// The last inputs of each convolution.
pub type ConvState = [Option<Tensor>; 3];

/// One for each of up to three branches, such as `q`, `k` and `v`.
pub struct ShortConvs {
    taps: Vec<Weight>,
    state_size: usize,
}

impl ShortConvs {
    /// For `branches`, each with its name and width. A `size` of 0 gives none.
    pub fn new(
        branches: &[(&str, usize)],
        size: usize,
        init: Init,
        builder: &mut WeightBuilder,
    ) -> Option<Self> {
        let taps = |&(name, width): &(&str, usize)| {
            builder.tensor(&format!("{name}_conv1d.weight"), &[width, size], init)
        };
        (size > 0).then(|| Self {
            taps: branches.iter().map(taps).collect(),
            state_size: branches.iter().map(|(_, width)| width * (size - 1)).sum(),
        })
    }

    /// For a softmax, whose scores no norm protects from the scale of the taps. These keep the variance.
    pub fn before_softmax(
        branches: &[(&str, usize)],
        size: usize,
        builder: &mut WeightBuilder,
    ) -> Option<Self> {
        Self::new(branches, size, Init::NormalWithStd((size as f64).sqrt().recip()), builder)
    }

    /// How many numbers `convs` remember of a sequence.
    pub fn state_size(convs: &Option<Self>) -> usize {
        convs.as_ref().map_or(0, |convs| convs.state_size)
    }

    /// Convolves each branch in place.
    pub fn apply_all<const N: usize>(
        &self,
        context: &Context,
        branches: [&mut Value; N],
        mut state: Option<&mut ConvState>,
    ) -> Result<()> {
        for (branch, x) in branches.into_iter().enumerate() {
            *x = self.apply(context, branch, x, None, context.segments, state.as_deref_mut())?;
        }
        Ok(())
    }

    /// Convolves one branch. With a `head_dim`, each head then gets the L2 norm.
    pub fn apply(
        &self,
        context: &Context,
        branch: usize,
        x: &Value,
        head_dim: Option<usize>,
        segments: &Segments,
        state: Option<&mut ConvState>,
    ) -> Result<Value> {
        let weight = &context.w[self.taps[branch]];
        let mut state = state.map(|state| &mut state[branch]);
        let is_step = !x.is_tracked() && segments.iter().all(|rows| rows.len() == 1);
        if let Some(state) = state.as_deref_mut().filter(|_| is_step)
            && let Some(history) = state.take()
        {
            let (y, history) = autograd::conv_step(x, weight, history)?;
            *state = Some(history);
            return normalised(y, head_dim);
        }
        let convolve = |op, x: &Value| match head_dim {
            Some(head_dim) => autograd::normalised_conv(op, x, weight, head_dim),
            None => autograd::short_conv(op, x, weight),
        };
        let Some(piece) = &context.piece else { return convolve(continued(x, weight, segments, state)?, x) };
        // The kernel gives a history no gradient, so the last inputs of the ranks before go in as more tokens.
        let lags = weight.dims()[1] - 1;
        let y = convolve(
            ShortConv { segments: piece.extended(segments, lags), history: None },
            &piece.extend(x, lags)?,
        )?;
        let own = piece.before().min(lags) as u32..y.dims()[0] as u32;
        autograd::gather(&y, &Vec::from_iter(own))
    }
}

/// `x`, with the L2 norm on each head if there is a `head_dim`.
pub fn normalised(x: Value, head_dim: Option<usize>) -> Result<Value> {
    head_dim.map_or(Ok(x.clone()), |size| autograd::l2_norm(x.reshape(((), size))?))
}
