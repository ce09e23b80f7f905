//! `y_t = silu(z_t)`, with `z_t = sum(w_lag x_(t - lag))` for each channel.
//!
//! No tap reaches across the start of a sequence. The backward pass recomputes `z`; a block of rows
//! also computes `dz` for the few rows after it, so that it needs nothing from its neighbour.

use candle_core::Tensor;

use super::Cpu;
use super::activate::activate;
use super::host::{Host, modify, tensor};
use super::matrix::{Mat, Tile};
use super::parallel::{self, block_rows};
use super::simd::{Simd, Vector, with_simd};
use super::uninit::Uninit;
use crate::Result;
use crate::backend::{
    Activation, Decode, Forward, Kernel, MAX_CONV_SIZE, NormalisedConv, NormalisedConvInputs, Pass, Segments,
    ShortConv, ShortConvInputs,
};

/// A call's operands, as rows of channels.
struct Conv<'a> {
    segments: &'a Segments,
    x: Mat<'a>,
    history: Option<Mat<'a>>,
    /// A row for each lag, from 0 up.
    taps: Tile,
    zeros: Vec<f32>,
    size: usize,
}

/// One row of some operand for each lag.
type Lagged<'a> = [&'a [f32]; MAX_CONV_SIZE];

impl<'a> Conv<'a> {
    fn new(op: &'a ShortConv, x: &'a Host, weight: &Tensor, history: &'a Option<Host>) -> Result<Self> {
        let (width, size) = weight.dims2()?;
        let weight = Host::of(weight)?;
        let mut taps = Tile::zeros(size, width);
        for lag in 0..size {
            let taps = taps.row_mut(lag).iter_mut();
            taps.zip(weight.chunks_exact(size)).for_each(|(tap, weights)| *tap = weights[size - 1 - lag]);
        }
        let history = history.as_ref().map(|history| history.matrix(width));
        Ok(Self { segments: &op.segments, x: x.matrix(width), history, taps, zeros: vec![0.0; width], size })
    }

    /// The inputs that reach the output in `row`.
    #[inline(always)]
    fn sources(&self, row: usize) -> Lagged<'_> {
        let (sequence, position) = self.segments.locate(row);
        let mut rows = [&self.zeros[..]; MAX_CONV_SIZE];
        for (lag, source) in rows[..self.size].iter_mut().enumerate() {
            if lag <= position {
                *source = self.x.row(row - lag);
            } else if let Some(history) = self.history {
                *source = history.row((sequence + 1) * (self.size - 1) + position - lag);
            }
        }
        rows
    }

    /// `sum(w_lag rows[lag])` for the channels from `at`.
    #[inline(always)]
    fn weigh<S: Simd>(&self, s: S, rows: &Lagged, at: usize) -> Vector<S> {
        let mut sum = s.splat(0.0);
        for (lag, row) in rows[..self.size].iter().enumerate() {
            sum = s.load(row, at).mul_add(s.load_whole(self.taps.row(lag), at), sum);
        }
        sum
    }
}

impl Kernel<ShortConv> for Cpu {
    fn forward(&self, op: &ShortConv, inputs: &ShortConvInputs, _: Pass) -> Result<Forward> {
        let x = Host::of(&inputs.x)?;
        let history = Host::optional(&op.history)?;
        let conv = Conv::new(op, &x, &inputs.weight, &history)?;
        let width = conv.x.width();
        let rows = block_rows(conv.x.width());
        let mut y = Uninit::new(x.len());
        parallel::for_each(y.chunks(rows * width).enumerate(), |(block, y)| {
            let y = y.init_row();
            with_simd!(self.isa, |s| {
                for (y, row) in y.chunks_mut(width).zip(block * rows..) {
                    let sources = conv.sources(row);
                    for at in s.offsets(width) {
                        activate(Activation::Silu, conv.weigh(s, &sources, at)).0.store(y, at);
                    }
                }
            });
        });
        Ok(y.into_tensor(inputs.x.shape())?.into())
    }

    fn backward(
        &self,
        op: &ShortConv,
        inputs: &ShortConvInputs,
        _: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<ShortConvInputs> {
        let x = Host::of(&inputs.x)?;
        let history = Host::optional(&op.history)?;
        let dy = Host::of(&upstream[0])?;
        let conv = Conv::new(op, &x, &inputs.weight, &history)?;
        let tokens = conv.x.height();
        let width = conv.x.width();
        let size = conv.size;
        let dy = dy.matrix(width);
        let rows = block_rows(width).max(16 * size);
        let mut dx = Uninit::new(x.len());
        let mut d_taps = vec![0.0; tokens.div_ceil(rows) * size * width];
        let blocks = dx.chunks(rows * width).zip(d_taps.chunks_mut(size * width)).enumerate();
        // Row `t` of `dz` lives in row `t % size` of the ring, just long enough to reach its sources.
        parallel::for_each_with(
            blocks,
            || Tile::zeros(size, width),
            |ring, (block, (dx, d_taps))| {
                let dx = dx.init_row();
                let own = block * rows..block * rows + dx.len() / width;
                with_simd!(self.isa, |s| {
                    for row in (own.start..tokens.min(own.end + size - 1)).rev() {
                        let sources = conv.sources(row);
                        let dy = dy.row(row);
                        let dz = ring.row_mut(row % size);
                        for at in s.offsets(width) {
                            let slope = activate(Activation::Silu, conv.weigh(s, &sources, at)).1;
                            (slope * s.load(dy, at)).store_whole(dz, at);
                        }
                        if row >= own.end {
                            continue;
                        }
                        for (d_tap, source) in d_taps.chunks_mut(width).zip(sources) {
                            for at in s.offsets(width) {
                                s.load_whole(dz, at)
                                    .mul_add(s.load(source, at), s.load(d_tap, at))
                                    .store(d_tap, at);
                            }
                        }
                        let reach = op.segments.rows(op.segments.locate(row).0).end - row;
                        let mut readers = [&conv.zeros[..]; MAX_CONV_SIZE];
                        for (lag, reader) in readers[..size.min(reach)].iter_mut().enumerate() {
                            *reader = ring.row((row + lag) % size);
                        }
                        let dx = &mut dx[(row - own.start) * width..][..width];
                        for at in s.offsets(width) {
                            conv.weigh(s, &readers, at).store(dx, at);
                        }
                    }
                });
            },
        );
        let d_taps = self.sum_rows(d_taps, size * width);
        let d_weight = (0..width * size).map(|i| d_taps[(size - 1 - i % size) * width + i / size]).collect();
        Ok(ShortConvInputs { x: dx.into_tensor(inputs.x.shape())?, weight: tensor(d_weight, (width, size))? })
    }
}

impl Kernel<NormalisedConv> for Cpu {
    fn forward(&self, op: &NormalisedConv, inputs: &NormalisedConvInputs, _: Pass) -> Result<Forward> {
        op.unfused_forward(self, inputs)
    }

    fn backward(
        &self,
        op: &NormalisedConv,
        inputs: &NormalisedConvInputs,
        saved: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<NormalisedConvInputs> {
        op.unfused_backward(self, inputs, &saved[0], &upstream[0])
    }
}

impl Decode for Cpu {
    fn conv_step(&self, inputs: &ShortConvInputs, history: Tensor) -> Result<(Tensor, Tensor)> {
        let (count, kept, width) = history.dims3()?;
        let op = ShortConv { segments: Segments::uniform(count, 1), history: Some(history.clone()) };
        let y = self.forward(&op, inputs, Pass::Inference)?.outputs.swap_remove(0);
        let x = Host::of(&inputs.x)?;
        modify(&history, |history| {
            for (rows, x) in history.chunks_mut((kept * width).max(1)).zip(x.chunks(width)) {
                rows.copy_within(width.., 0);
                rows[(kept - 1) * width..].copy_from_slice(x);
            }
            Ok(())
        })?;
        Ok((y, history))
    }
}
