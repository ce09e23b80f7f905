//! The Omega rule one token at a time, for all heads at once.

use candle_core::Tensor;

use super::formulas::Formula;
use crate::backend::{Objective, Omega, OmegaInputs};

impl Formula for Omega {
    fn evaluate(&self, x: &OmegaInputs) -> candle_core::Result<Vec<Tensor>> {
        let heads = x.heads();
        let chunks = self.chunks();
        let zero = Tensor::zeros(&self.state_shape(heads), x.q.dtype(), x.q.device())?;
        let mut outputs = Vec::new();
        let mut finals = Vec::new();
        for (sequence, rows) in self.segments.iter().enumerate() {
            let mut memory = x.h0.as_ref().unwrap_or(&zero).get(sequence)?;
            let mut settled = memory.clone();
            for (position, t) in rows.enumerate() {
                let chunk = chunks.rows(sequence).start + position / self.chunk;
                let own = self.pairs(chunk..chunk).start + self.window - 1 + position % self.chunk;
                let window = Tensor::from_iter((0..self.window).map(|j| (own - j) as u32), x.q.device())?;
                let pick = |all: &Tensor| all.index_select(&window, 0)?.transpose(0, 1)?.contiguous();
                let (k, v) = (pick(&x.k)?, pick(&x.v)?);
                let errors = match self.objective {
                    Objective::Dot => v,
                    Objective::Squared => (v - k.matmul(&settled)?)?,
                };
                if let Some(g) = &x.g {
                    memory = memory.broadcast_mul(&g.get(t)?.exp()?.reshape(((), 1, 1))?)?;
                }
                memory = (memory + k.t()?.matmul(&errors.broadcast_mul(&x.gamma.get(t)?.unsqueeze(2)?)?)?)?;
                outputs.push(x.q.get(t)?.unsqueeze(1)?.matmul(&memory)?.squeeze(1)?);
                if (position + 1) % self.chunk == 0 {
                    settled = memory.clone();
                }
            }
            finals.push(settled);
        }
        Ok(vec![(Tensor::stack(&outputs, 0)? / (heads.key_dim as f64).sqrt())?, Tensor::stack(&finals, 0)?])
    }
}
