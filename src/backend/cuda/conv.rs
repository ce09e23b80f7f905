//! The short convolution, with or without the L2 norm that follows it, and BaseConv's long one.

use bytemuck::{Pod, Zeroable};
use candle_core::{DType, Tensor};

use super::launch::{Grid, Plain, args, c_type, int, out};
use super::rows::WALK;
use super::tiles::{Spans, WARP};
use super::{Cuda, typed};
use crate::Result;
use crate::backend::*;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct ConvShape {
    tiles: i64,
    sequences: i32,
    height: i32,
    channels: i32,
    size: i32,
}

impl Plain for ConvShape {
    const C_TYPE: &str = "ConvShape";
}

impl Cuda {
    /// For sequences in tiles of `height`.
    fn conv_shape(&self, op: &ShortConv, weight: &Tensor, height: usize) -> Result<(Spans, ConvShape)> {
        let (channels, size) = weight.dims2()?;
        let spans = self.spans(op.segments.iter(), height)?;
        let [sequences, height, channels, size] = [op.segments.count(), height, channels, size].map(int);
        let shape = ConvShape {
            tiles: spans.tiles as i64,
            sequences: sequences?,
            height: height?,
            channels: channels?,
            size: size?,
        };
        Ok((spans, shape))
    }

    fn plan_conv(
        &self,
        name: &str,
        op: &ShortConv,
        inputs: &ShortConvInputs,
    ) -> Result<(String, Grid, Spans, ConvShape)> {
        let (channels, size) = inputs.weight.dims2()?;
        let (spans, shape) = self.conv_shape(op, &inputs.weight, WALK)?;
        let taps = if size <= 4 { 4 } else { MAX_CONV_SIZE };
        let grid = Grid::threads(spans.tiles * channels.div_ceil(MAX_CONV_SIZE / taps));
        Ok((format!("{name}<{}, {taps}>", c_type(inputs.x.dtype())), grid, spans, shape))
    }

    /// `y` from `x`, or going `backward` `dx` from `dy`.
    fn filter(&self, op: &ShortConv, x: &Tensor, weight: &Tensor, backward: bool) -> Result<Tensor> {
        let (spans, shape) = self.conv_shape(op, weight, 1)?;
        let taps = weight.t()?.contiguous()?;
        let y = self.like(x)?;
        self.launch(
            &typed("filter", x),
            Grid::threads(x.elem_count()),
            args![x, &op.history, &taps, out(&y), &spans.table, usize::from(backward), shape],
        )?;
        Ok(y)
    }

    /// With `lanes` above zero, that many threads hold each head, and normalise it.
    fn conv(
        &self,
        op: &ShortConv,
        inputs @ ShortConvInputs { x, weight }: &ShortConvInputs,
        lanes: usize,
    ) -> Result<Forward> {
        let (kernel, grid, spans, shape) = self.plan_conv("conv_forward", op, inputs)?;
        let y = self.like(x)?;
        let eps = Norm::L2.eps as f32;
        self.launch(&kernel, grid, args![x, &op.history, weight, out(&y), &spans.table, shape, lanes, eps])?;
        Ok(y.into())
    }

    fn conv_backward(
        &self,
        op: &ShortConv,
        inputs @ ShortConvInputs { x, weight }: &ShortConvInputs,
        dy: &Tensor,
        lanes: usize,
    ) -> Result<ShortConvInputs> {
        let (kernel, grid, spans, shape) = self.plan_conv("conv_backward", op, inputs)?;
        let dx = self.like(x)?;
        let parts = self.uninit((spans.tiles, weight.elem_count()), DType::F32)?;
        let eps = Norm::L2.eps as f32;
        self.launch(
            &kernel,
            grid,
            args![x, &op.history, weight, dy, out(&dx), out(&parts), &spans.table, shape, lanes, eps],
        )?;
        Ok(ShortConvInputs { x: dx, weight: self.sum_rows(parts)?.reshape(weight.shape())? })
    }
}

impl Kernel<ShortConv> for Cuda {
    fn forward(&self, op: &ShortConv, inputs: &ShortConvInputs, _: Pass) -> Result<Forward> {
        self.conv(op, inputs, 0)
    }

    fn backward(
        &self,
        op: &ShortConv,
        inputs: &ShortConvInputs,
        _: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<ShortConvInputs> {
        self.conv_backward(op, inputs, &upstream[0], 0)
    }
}

/// How many threads hold a head, if the norm can be fused. For that a thread must have four channels, and a warp whole
/// heads of one row.
fn lanes(op: &NormalisedConv, weight: &Tensor) -> Option<usize> {
    let lanes = op.head_dim / 4;
    let [channels, size] = matrices(weight).1;
    let fits = size <= 4
        && op.head_dim.is_multiple_of(4)
        && WARP.is_multiple_of(lanes)
        && channels.is_multiple_of(4 * WARP);
    fits.then_some(lanes)
}

impl Kernel<NormalisedConv> for Cuda {
    fn forward(&self, op: &NormalisedConv, inputs: &NormalisedConvInputs, _: Pass) -> Result<Forward> {
        match lanes(op, &inputs.weight) {
            Some(lanes) => self.conv(&op.conv, &inputs.of_conv(), lanes),
            None => op.unfused_forward(self, inputs),
        }
    }

    fn backward(
        &self,
        op: &NormalisedConv,
        inputs: &NormalisedConvInputs,
        saved: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<NormalisedConvInputs> {
        let Some(lanes) = lanes(op, &inputs.weight) else {
            return op.unfused_backward(self, inputs, &saved[0], &upstream[0]);
        };
        let ShortConvInputs { x, weight } =
            self.conv_backward(&op.conv, &inputs.of_conv(), &upstream[0], lanes)?;
        Ok(NormalisedConvInputs { x, weight })
    }
}

impl Kernel<Filter> for Cuda {
    fn forward(
        &self,
        Filter(op): &Filter,
        FilterInputs { x, weight }: &FilterInputs,
        _: Pass,
    ) -> Result<Forward> {
        Ok(self.filter(op, x, weight, false)?.into())
    }

    fn backward(
        &self,
        Filter(op): &Filter,
        FilterInputs { x, weight }: &FilterInputs,
        _: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<FilterInputs> {
        let (channels, size) = weight.dims2()?;
        let (spans, shape) = self.conv_shape(op, weight, size.max(WALK))?;
        let parts = self.uninit((spans.tiles, weight.elem_count()), DType::F32)?;
        self.launch(
            &typed("filter_taps", x),
            Grid::threads(parts.elem_count()),
            args![x, &op.history, &upstream[0], out(&parts), &spans.table, shape],
        )?;
        Ok(FilterInputs {
            x: self.filter(op, &upstream[0], weight, true)?,
            weight: self.sum_rows(parts)?.reshape((size, channels))?.t()?.contiguous()?,
        })
    }
}
