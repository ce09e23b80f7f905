//! The Omega rule: two launches forward and two backward.

use bytemuck::{Pod, Zeroable};
use candle_core::{DType, Tensor};

use super::launch::{Grid, Plain, args, int, out};
use super::tiles::{HeadsArg, SIDE, Spans, product_grid};
use super::{Cuda, typed};
use crate::Result;
use crate::backend::{Forward, Heads, Kernel, Objective, Omega, OmegaInputs, Pass};

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct OmegaShape {
    chunk: i32,
    window: i32,
    squared: i32,
    heads: HeadsArg,
}

impl Plain for OmegaShape {
    const C_TYPE: &str = "OmegaShape";
}

struct Plan {
    shape: OmegaShape,
    spans: Spans,
    /// A thread block for each head of each chunk.
    chunks: Grid,
    /// One for each 16 columns of each memory.
    strips: Grid,
}

impl Plan {
    fn new(cuda: &Cuda, op: &Omega, heads: Heads) -> Result<Self> {
        let (spans, sequences) = (cuda.spans(op.segments.iter(), op.chunk)?, op.segments.count());
        Ok(Self {
            shape: OmegaShape {
                chunk: int(op.chunk)?,
                window: int(op.window)?,
                squared: (op.objective == Objective::Squared).into(),
                heads: HeadsArg::new(sequences, heads, (heads.key_dim as f64).powf(-0.5))?,
            },
            chunks: product_grid(spans.tiles * heads.count),
            strips: product_grid(sequences * heads.count * heads.value_dim.div_ceil(SIDE)),
            spans,
        })
    }
}

impl Kernel<Omega> for Cuda {
    fn forward(&self, op: &Omega, inputs: &OmegaInputs, pass: Pass) -> Result<Forward> {
        let (OmegaInputs { q, k, v, gamma, g, h0 }, heads) = (inputs, inputs.heads());
        let Plan { shape, spans, chunks, strips } = Plan::new(self, op, heads)?;
        let weights = self.unwritten((chunks.blocks, op.chunk, op.span() + 1), DType::F32)?;
        let (scores, errors) = (self.like(&weights)?, self.unwritten(v.shape(), DType::F32)?);
        let o = self.unwritten((op.segments.tokens(), heads.count, heads.value_dim), q.dtype())?;
        let ht = self.unwritten(&op.state_shape(heads), DType::F32)?;
        let states = (pass == Pass::Training)
            .then(|| self.unwritten((chunks.blocks, heads.key_dim, heads.value_dim), DType::F32))
            .transpose()?;
        self.launch(
            &typed("omega_scores", q),
            chunks,
            args![q, k, gamma, g, out(&weights), out(&scores), &spans.table, shape],
        )?;
        self.launch(
            &typed("omega_forward", q),
            strips,
            args![
                q,
                k,
                v,
                h0,
                &weights,
                &scores,
                out(&o),
                out(&ht),
                out(&errors),
                out(&states),
                &spans.table,
                shape
            ],
        )?;
        Ok(Forward {
            outputs: vec![o, ht],
            saved: [weights, scores, errors].into_iter().chain(states).collect(),
        })
    }

    fn backward(
        &self,
        op: &Omega,
        inputs: &OmegaInputs,
        saved: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<OmegaInputs> {
        let (OmegaInputs { q, k, v, gamma, g, h0 }, heads) = (inputs, inputs.heads());
        let Plan { shape, spans, chunks, strips } = Plan::new(self, op, heads)?;
        let ([weights, scores, errors, states], d_o, d_ht) =
            (std::array::from_fn(|i| &saved[i]), &upstream[0], upstream.get(1).cloned());
        let (dv, d_h0, d_states) =
            (self.like(v)?, self.unwritten(&op.state_shape(heads), DType::F32)?, self.like(states)?);
        self.launch(
            &typed("omega_backward", q),
            strips,
            args![
                q,
                k,
                d_o,
                &d_ht,
                weights,
                scores,
                out(&dv),
                out(&d_h0),
                out(&d_states),
                &spans.table,
                shape
            ],
        )?;
        let (d_weights, d_scores) = (self.like(weights)?, self.like(scores)?);
        let (dq, dk, d_gamma, dg) = (self.like(q)?, self.like(k)?, self.like(gamma)?, self.like_optional(g)?);
        self.launch(
            &typed("omega_gradients", q),
            chunks,
            args![
                q,
                k,
                g,
                d_o,
                &dv,
                weights,
                scores,
                errors,
                states,
                &d_states,
                out(&d_weights),
                out(&d_scores),
                out(&dq),
                out(&dk),
                out(&d_gamma),
                out(&dg),
                &spans.table,
                shape
            ],
        )?;
        Ok(OmegaInputs { q: dq, k: dk, v: dv, gamma: d_gamma, g: dg, h0: h0.as_ref().map(|_| d_h0) })
    }
}
