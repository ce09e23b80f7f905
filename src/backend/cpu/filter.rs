//! Convolutions of any length, one channel at a time. With `x` preceded by its history, all three results are
//! correlations `c[t] = sum_j a[t + j] b[j]`:
//!
//! ```text
//! y: (x, w)        dw: (x, dy)        dx: (dy followed by zeros, w reversed)
//! ```

use candle_core::Tensor;
use phastft::planner::PlannerR2c32;
use phastft::{c2r_fft_f32_with_planner, r2c_fft_f32_with_planner};

use super::host::{Host, tensor};
use super::matrix::{Mat, MatMut, Tile, copy};
use super::simd::{MAX_LANES, Simd, with_simd};
use super::uninit::Uninit;
use super::{Cpu, parallel, steps};
use crate::Result;
use crate::backend::{Filter, FilterInputs, Forward, Kernel, Pass};

/// Where both `b` and `c` are longer than this, the Fourier transform is quicker than the sums.
const DIRECT: usize = 256;

/// One thread's plans for transforms, by size.
#[derive(Default)]
struct Correlator(std::collections::HashMap<usize, PlannerR2c32>);

impl Correlator {
    /// Adds to `c`.
    fn correlate(&mut self, cpu: &Cpu, c: &mut [f32], a: &[f32], b: &[f32]) {
        if b.len() <= DIRECT.min(c.len()) {
            return with_simd!(cpu.isa, |s| for (j, &b) in b.iter().enumerate() {
                s.add_scaled(c, b, &a[j..]);
            });
        }
        if c.len() <= DIRECT {
            return with_simd!(cpu.isa, |s| for (t, c) in c.iter_mut().enumerate() {
                *c += s.dot(b, &a[t..]);
            });
        }
        let size = a.len().next_power_of_two();
        let plan = self.0.entry(size).or_insert_with(|| PlannerR2c32::new(size));
        let mut signal = vec![0.0; size];
        let [[mut re, mut im], [b_re, b_im]] = [a, b].map(|x| {
            let [mut re, mut im] = [(); 2].map(|()| vec![0.0; size / 2 + 1]);
            signal[..x.len()].copy_from_slice(x);
            signal[x.len()..].fill(0.0);
            r2c_fft_f32_with_planner(&signal, &mut re, &mut im, plan);
            [re, im]
        });
        for ((re, im), (b_re, b_im)) in re.iter_mut().zip(&mut im).zip(b_re.iter().zip(&b_im)) {
            (*re, *im) = (*re * b_re + *im * b_im, *im * b_re - *re * b_im);
        }
        c2r_fft_f32_with_planner(&re, &im, &mut signal, plan);
        c.iter_mut().zip(signal).for_each(|(c, sum)| *c += sum);
    }
}

/// One channel of one sequence.
struct Channel<'a> {
    /// With as many rows of history as there are further taps.
    x: &'a [f32],
    /// Those that can reach a row or its history.
    taps: &'a [f32],
    dy: &'a [f32],
}

/// Has `work` add to each channel's rows of an output shaped like `x`, and to its taps of one shaped like `weight`.
fn each_channel(
    cpu: &Cpu,
    Filter(op): &Filter,
    inputs: &FilterInputs,
    dy: Option<&Tensor>,
    work: impl Fn(&mut Correlator, Channel, &mut [f32], &mut [f32]) + Sync,
) -> Result<FilterInputs> {
    let (width, size) = inputs.weight.dims2()?;
    let longest = op.segments.longest();
    let x = Host::of(&inputs.x)?;
    let weight = Host::of(&inputs.weight)?;
    let history = Host::optional(&op.history)?;
    let dy = dy.map(Host::of).transpose()?;
    let mut rows_out = Uninit::new(x.len());
    let mut taps_out = vec![0.0; weight.len()];
    let widths: Vec<usize> = steps(0..width, MAX_LANES).map(|strip| strip.len()).collect();
    let outputs = rows_out
        .matrix(width)
        .grid([op.segments.tokens()], &widths)
        .into_iter()
        .zip(taps_out.chunks_mut(MAX_LANES * size));
    let scratch =
        || (Correlator::default(), [size + longest, longest, longest].map(|len| Tile::zeros(MAX_LANES, len)));
    parallel::for_each_with(
        steps(0..width, MAX_LANES).zip(outputs),
        scratch,
        |(correlator, [x_t, dy_t, out_t]), (strip, (mut out, taps_out))| {
            let transposed = |to: MatMut, from: Option<&Host>, rows| {
                let from =
                    from.map_or(Mat::EMPTY, |from| from.matrix(width).rows(rows).cols(strip.clone()).t());
                with_simd!(cpu.isa, |s| copy(s, to, from));
            };
            for (sequence, rows) in op.segments.iter().enumerate().filter(|(_, rows)| !rows.is_empty()) {
                let len = rows.len();
                let before = if history.is_some() { size } else { size.min(rows.len()) } - 1;
                let (past, own) = x_t.corner_mut(strip.len(), before + len).split_cols(before);
                transposed(past, history.as_ref(), sequence * before..(sequence + 1) * before);
                transposed(own, Some(&x), rows.clone());
                transposed(dy_t.corner_mut(strip.len(), len), dy.as_ref(), rows.clone());
                out_t.corner_mut(strip.len(), len).fill(0.0);
                for (lane, (taps, d_taps)) in
                    weight[strip.start * size..].chunks(size).zip(taps_out.chunks_mut(size)).enumerate()
                {
                    let channel = Channel {
                        x: &x_t.row(lane)[..before + len],
                        taps: &taps[size - 1 - before..],
                        dy: &dy_t.row(lane)[..len],
                    };
                    work(
                        correlator,
                        channel,
                        &mut out_t.row_mut(lane)[..len],
                        &mut d_taps[size - 1 - before..],
                    );
                }
                with_simd!(cpu.isa, |s| copy(
                    s,
                    out.take_top(len).init(),
                    out_t.corner(strip.len(), len).t()
                ));
            }
        },
    );
    Ok(FilterInputs { x: rows_out.into_tensor(inputs.x.shape())?, weight: tensor(taps_out, (width, size))? })
}

impl Kernel<Filter> for Cpu {
    fn forward(&self, op: &Filter, inputs: &FilterInputs, _: Pass) -> Result<Forward> {
        Ok(each_channel(self, op, inputs, None, |correlator, Channel { x, taps, .. }, y, _| {
            correlator.correlate(self, y, x, taps)
        })?
        .x
        .into())
    }

    fn backward(
        &self,
        op: &Filter,
        inputs: &FilterInputs,
        _: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<FilterInputs> {
        each_channel(
            self,
            op,
            inputs,
            Some(&upstream[0]),
            |correlator, Channel { x, taps, dy }, dx, d_taps| {
                let mut padded = dy.to_vec();
                let reversed = Vec::from_iter(taps.iter().rev().copied());
                padded.resize(x.len(), 0.0);
                correlator.correlate(self, dx, &padded, &reversed);
                correlator.correlate(self, d_taps, x, dy);
            },
        )
    }
}
