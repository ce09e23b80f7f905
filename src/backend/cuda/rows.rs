//! The ops that are bound by memory: one launch each way, and a sum for each weight's gradient.

use candle_core::{D, DType, Tensor};

use super::launch::{Grid, args, out};
use super::tiles::{HeadsArg, WARP};
use super::{Cuda, typed};
use crate::Result;
use crate::backend::*;

/// How many rows one thread walks where it sums a weight's gradient, or reuses what it has loaded.
pub(super) const WALK: usize = 32;

impl Kernel<Activate> for Cuda {
    fn forward(
        &self,
        op: &Activate,
        ActivateInputs { x, factor }: &ActivateInputs,
        _: Pass,
    ) -> Result<Forward> {
        let y = self.like(x)?;
        let count = x.elem_count();
        self.launch(
            &typed("activate", x),
            Grid::cells(1, count),
            args![x, factor, out(&y), count, op.activation as usize, op.scale as f32],
        )?;
        Ok(y.into())
    }

    fn backward(
        &self,
        op: &Activate,
        ActivateInputs { x, factor }: &ActivateInputs,
        _: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<ActivateInputs> {
        let dx = self.like(x)?;
        let d_factor = self.like_optional(factor)?;
        let count = x.elem_count();
        self.launch(
            &typed("activate_backward", x),
            Grid::cells(1, count),
            args![
                x,
                factor,
                &upstream[0],
                out(&dx),
                out(&d_factor),
                count,
                op.activation as usize,
                op.scale as f32
            ],
        )?;
        Ok(ActivateInputs { x: dx, factor: d_factor })
    }
}

/// The rows of `x`, their width, and how many lanes share each.
fn lines(x: &Tensor) -> Result<(usize, usize, usize)> {
    let width = x.dim(D::Minus1)?;
    Ok((x.elem_count() / width, width, width.div_ceil(4).next_power_of_two().min(WARP)))
}

impl Kernel<Norm> for Cuda {
    fn forward(&self, op: &Norm, NormInputs { x, weight, gate }: &NormInputs, _: Pass) -> Result<Forward> {
        let y = self.like(x)?;
        let (rows, width, lanes) = lines(x)?;
        self.launch(
            &typed("norm_forward", x),
            Grid::threads(rows * lanes),
            args![
                x,
                weight,
                gate,
                out(&y),
                rows,
                width,
                lanes,
                op.activation as usize,
                op.share as f32,
                op.eps as f32
            ],
        )?;
        Ok(y.into())
    }

    fn backward(
        &self,
        op: &Norm,
        NormInputs { x, weight, gate }: &NormInputs,
        _: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<NormInputs> {
        let (rows, width, lanes) = lines(x)?;
        let height = if weight.is_some() { 8 } else { 1 };
        let dx = self.like(x)?;
        let d_gate = self.like_optional(gate)?;
        let groups = rows.div_ceil(height);
        let parts = weight.as_ref().map(|_| self.uninit((groups, width), DType::F32)).transpose()?;
        let activation = op.activation as usize;
        let share = op.share as f32;
        let eps = op.eps as f32;
        self.launch(
            &typed("norm_backward", x),
            Grid::threads(groups * lanes),
            args![
                x,
                weight,
                gate,
                &upstream[0],
                out(&dx),
                out(&parts),
                out(&d_gate),
                rows,
                width,
                lanes,
                activation,
                share,
                eps,
                height
            ],
        )?;
        Ok(NormInputs { x: dx, weight: parts.map(|parts| self.sum_rows(parts)).transpose()?, gate: d_gate })
    }
}

impl Kernel<DecayGate> for Cuda {
    fn forward(
        &self,
        op: &DecayGate,
        DecayGateInputs { x, a_log, bias }: &DecayGateInputs,
        _: Pass,
    ) -> Result<Forward> {
        let g = self.uninit(x.shape(), DType::F32)?;
        let (rows, width) = x.dims2()?;
        let height = 4;
        self.launch(
            &typed("decay_gate", x),
            Grid::cells(rows.div_ceil(height), width),
            args![x, a_log, bias, out(&g), rows, width, width / a_log.elem_count(), height, op.floor as f32],
        )?;
        Ok(g.into())
    }

    fn backward(
        &self,
        op: &DecayGate,
        DecayGateInputs { x, a_log, bias }: &DecayGateInputs,
        _: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<DecayGateInputs> {
        let (rows, width) = x.dims2()?;
        let dx = self.like(x)?;
        let per_head = width / a_log.elem_count();
        let by_bias = self.uninit((rows.div_ceil(WALK), width), DType::F32)?;
        let by_rate = self.like(&by_bias)?;
        self.launch(
            &typed("decay_gate_backward", x),
            Grid::cells(rows.div_ceil(WALK), width),
            args![
                x,
                a_log,
                bias,
                &upstream[0],
                out(&dx),
                out(&by_bias),
                out(&by_rate),
                rows,
                width,
                per_head,
                WALK,
                op.floor as f32
            ],
        )?;
        let d_a_log = self.sum_groups(&self.sum_rows(by_rate)?.reshape((width, 1))?, per_head)?;
        Ok(DecayGateInputs { x: dx, a_log: d_a_log.reshape(a_log.shape())?, bias: self.sum_rows(by_bias)? })
    }
}

impl Cuda {
    fn rotate(&self, op: &Rope, x: &Tensor, direction: f32) -> Result<Tensor> {
        let (rows, count, width) = x.dims3()?;
        let pairs = op.dims / 2;
        let y = self.like(x)?;
        let sizes = HeadsArg::new(
            op.segments.count(),
            Heads { count, group: 1, key_dim: width, value_dim: width },
            1.0,
        )?;
        let spans = self.spans(op.segments.iter(), 1)?;
        let starts = self.counting_table(op.starts.iter().map(|&start| start as i64).collect(), 0)?;
        let turns = self.table(
            op.angles(1).map(|angle| (angle / std::f64::consts::TAU * 2_f64.powi(64)) as i64).collect(),
        )?;
        self.launch(
            &typed("rope", x),
            Grid::threads(rows * (width - pairs)),
            args![x, out(&y), &spans.table, &starts, &turns, rows, pairs, direction, sizes],
        )?;
        Ok(y)
    }
}

impl Kernel<Rope> for Cuda {
    fn forward(&self, op: &Rope, inputs: &RopeInputs, _: Pass) -> Result<Forward> {
        Ok(self.rotate(op, &inputs.x, 1.0)?.into())
    }

    fn backward(&self, op: &Rope, _: &RopeInputs, _: &[Tensor], upstream: &[Tensor]) -> Result<RopeInputs> {
        Ok(RopeInputs { x: self.rotate(op, &upstream[0], -1.0)? })
    }
}
