//! The short convolution.

use candle_core::Tensor;

use super::{Invocation, Options};
use crate::Result;
use crate::autograd::{self, NO_ROW, Segments, ShortConv, Value};
use crate::backend::Shapes;

/// A causal depthwise convolution, followed by SiLU.
///
/// `x` is `[B, T, D]`, and `weight` is `[D, W]` with up to 16 taps, the last of which meets the current token. It returns the
/// output, shaped like `x`, and the final state: the last `W - 1` inputs of each of the `N` sequences, as `[N, W - 1, D]`.
///
/// ```
/// # use candle_core::{Device, Tensor};
/// # use chunkwise::ops::{self, Options};
/// let x = Tensor::randn(0_f32, 1.0, (2, 10, 8), &Device::Cpu)?;
/// let weight = Tensor::randn(0_f32, 1.0, (8, 4), &Device::Cpu)?;
/// let (_, state) = ops::short_conv(&x.narrow(1, 0, 9)?, &weight, &Options::new())?;
/// let (last, _) = ops::short_conv(&x.narrow(1, 9, 1)?, &weight, &Options::new().initial_state(state))?;
/// # Ok::<(), chunkwise::Error>(())
/// ```
///
/// # Errors
/// If the tensors have other shapes.
pub fn short_conv(x: &Tensor, weight: &Tensor, options: &Options) -> Result<(Tensor, Tensor)> {
    const NAME: &str = "short_conv";
    options.require_only(NAME, &["initial_state"])?;
    let shapes = Shapes(NAME);
    let [_, _, channels] = shapes.axes("x", x)?;
    let [_, taps] = shapes.axes("weight", weight)?;
    let call = Invocation::new(NAME, x, options.cu_seqlens.as_deref())?;
    let state_shape = [call.segments.count(), taps - 1, channels];
    shapes.is("weight", weight, &[channels, taps])?;
    shapes.is_if_given("initial_state", &options.initial_state, &state_shape)?;

    let mut inputs = vec![call.rows("x", x)?, call.place("weight", weight)?];
    if let Some(state) = options.initial_state.as_ref().filter(|_| taps > 1) {
        inputs.push(call.rows("initial_state", state)?);
    }
    let segments = call.segments.clone();
    let outputs = call.run(&inputs, move |x| convolve(&x[0], &x[1], x.get(2), &segments))?;
    let state = match outputs.get(1) {
        Some(state) => call.output(state, &state_shape)?,
        None => Tensor::zeros(&state_shape, x.dtype(), x.device())?,
    };
    Ok((call.output(&outputs[0], x.dims())?, state))
}

/// The output, and the final state unless it is empty. The kernel gives a state no gradient, so it goes in as more tokens.
fn convolve(x: &Value, weight: &Value, state: Option<&Value>, segments: &Segments) -> Result<Vec<Value>> {
    let keep = weight.dims()[1] - 1;
    let mut x = x.clone();
    let mut longer = segments.clone();
    if let Some(state) = state {
        let before = Segments::uniform(segments.count(), keep);
        let rows = before
            .iter()
            .zip(segments.iter())
            .flat_map(|(before, own)| before.map(|row| segments.tokens() + row).chain(own));
        x = autograd::gather(
            &autograd::concat(&[&x, state], 0)?,
            &Vec::from_iter(rows.map(|row| row as u32)),
        )?;
        longer = Segments::from_lengths(segments.iter().map(|rows| keep + rows.len()));
    }
    let y = autograd::short_conv(ShortConv { segments: longer.clone(), history: None }, &x, weight)?;
    let own = longer.iter().zip(segments.iter()).flat_map(|(all, own)| all.end - own.len()..all.end);
    let last = longer.iter().flat_map(|rows| {
        (1..=keep).rev().map(move |back| if back <= rows.len() { (rows.end - back) as u32 } else { NO_ROW })
    });
    let mut outputs = vec![autograd::gather(&y, &Vec::from_iter(own.map(|row| row as u32)))?];
    if keep > 0 {
        outputs.push(autograd::gather(&x, &Vec::from_iter(last))?);
    }
    Ok(outputs)
}
