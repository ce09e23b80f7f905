//! The Omega rule: two launches forward and two backward.

use bytemuck::{Pod, Zeroable};
use candle_core::{DType, Tensor};

use super::launch::{Cost, Grid, Plain, args, bytes_of, int, out};
use super::tiles::{HeadsArg, SIDE, Spans, Tiles, bytes_in, matmul_grid};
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
        let spans = cuda.spans(op.segments.iter(), op.chunk)?;
        let sequences = op.segments.count();
        Ok(Self {
            shape: OmegaShape {
                chunk: int(op.chunk)?,
                window: int(op.window)?,
                squared: (op.objective == Objective::Squared).into(),
                heads: HeadsArg::new(sequences, heads, (heads.key_dim as f64).powf(-0.5))?,
            },
            chunks: matmul_grid(spans.tiles * heads.count),
            strips: matmul_grid(sequences * heads.count * heads.value_dim.div_ceil(SIDE)),
            spans,
        })
    }
}

/// One chunk's sizes, in blocks.
struct Blocks {
    tokens: usize,
    pairs: usize,
    /// Of `P`, which has one more for the memory.
    columns: usize,
    keys: usize,
    values: usize,
    /// One if the chunk is whole, and if the objective is squared; or else zero.
    whole: usize,
    squared: usize,
}

/// The matmuls of each kernel, for one head of one chunk.
impl Blocks {
    fn scores(&self) -> usize {
        self.tokens * self.columns * self.keys
    }

    /// Of either pass along the chunks.
    fn pass(&self) -> usize {
        let Self { tokens, pairs, keys, values, whole, squared, .. } = *self;
        values * ((squared + whole) * pairs * keys + tokens * (keys + pairs))
    }

    fn gradients(&self) -> usize {
        let Self { tokens, pairs, columns, keys, values, squared, .. } = *self;
        tokens * (columns * values + keys * (values + 2 * pairs)) + (1 + squared) * pairs * keys * values
    }
}

/// Of a launch that does `matmuls` for each chunk, and touches `bytes` besides its `squares`. Those are shaped like
/// `P`, and only the rows that have a token count.
fn cost(op: &Omega, inputs: &OmegaInputs, matmuls: fn(&Blocks) -> usize, squares: usize, bytes: f64) -> Cost {
    let heads = inputs.heads();
    let blocks = |size: usize| size.div_ceil(SIDE);
    let chunk = |tokens: usize| {
        matmuls(&Blocks {
            tokens: blocks(tokens),
            pairs: blocks(op.span()),
            columns: blocks(op.span() + 1),
            keys: blocks(heads.key_dim),
            values: blocks(heads.value_dim),
            whole: (tokens == op.chunk).into(),
            squared: (op.objective == Objective::Squared).into(),
        })
    };
    let rests = op.segments.iter().map(|rows| rows.len() % op.chunk).filter(|&rest| rest > 0);
    let matmuls = whole_chunks(op) * chunk(op.chunk) + rests.map(chunk).sum::<usize>();
    let square = 4 * op.segments.tokens() * heads.count * (op.span() + 1);
    Cost {
        flops: Tiles(inputs.q.dtype()).flops(heads.count * matmuls),
        bytes: Some(bytes + (squares * square) as f64),
    }
}

/// Of a pass along the chunks, which reads a chunk's keys only to make errors or to move the memory on.
fn pass_cost(op: &Omega, inputs: &OmegaInputs, bytes: f64) -> Cost {
    let whole = whole_chunks(op) as f64 / op.chunks().tokens().max(1) as f64;
    let keys = bytes_of(&inputs.k) * if op.objective == Objective::Squared { 1.0 } else { whole };
    cost(op, inputs, Blocks::pass, 2, bytes + keys)
}

fn whole_chunks(op: &Omega) -> usize {
    op.segments.iter().map(|rows| rows.len() / op.chunk).sum()
}

impl Kernel<Omega> for Cuda {
    fn forward(&self, op: &Omega, inputs: &OmegaInputs, pass: Pass) -> Result<Forward> {
        let OmegaInputs { q, k, v, gamma, g, h0 } = inputs;
        let heads = inputs.heads();
        let Plan { shape, spans, chunks, strips } = Plan::new(self, op, heads)?;
        let weights = self.uninit((chunks.blocks, op.chunk, op.span() + 1), DType::F32)?;
        let scores = self.like(&weights)?;
        let errors = self.uninit(v.shape(), DType::F32)?;
        let o = self.uninit((op.segments.tokens(), heads.count, heads.value_dim), q.dtype())?;
        let ht = self.uninit(&op.state_shape(heads), DType::F32)?;
        let states = (pass == Pass::Training)
            .then(|| self.uninit((chunks.blocks, heads.key_dim, heads.value_dim), DType::F32))
            .transpose()?;
        self.launch_at(
            cost(op, inputs, Blocks::scores, 2, bytes_in([q, k, gamma]) + bytes_in(g)),
            &typed("omega_scores", q),
            chunks,
            args![q, k, gamma, g, out(&weights), out(&scores), &spans.table, shape],
        )?;
        self.launch_at(
            pass_cost(op, inputs, bytes_in([q, v, &o, &ht, &errors]) + bytes_in(h0) + bytes_in(&states)),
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
        let OmegaInputs { q, k, v, gamma, g, h0 } = inputs;
        let heads = inputs.heads();
        let Plan { shape, spans, chunks, strips } = Plan::new(self, op, heads)?;
        let [weights, scores, errors, states] = std::array::from_fn(|i| &saved[i]);
        let d_o = &upstream[0];
        let d_ht = upstream.get(1).cloned();
        let dv = self.like(v)?;
        let d_h0 = self.uninit(&op.state_shape(heads), DType::F32)?;
        let d_states = self.like(states)?;
        self.launch_at(
            pass_cost(op, inputs, bytes_in([q, d_o, &dv, &d_h0, &d_states]) + bytes_in(&d_ht)),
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
        let dq = self.like(q)?;
        let dk = self.like(k)?;
        let d_gamma = self.like(gamma)?;
        let dg = self.like_optional(g)?;
        let whole = [q, k, d_o, errors, states, &d_states, &dq, &dk, &d_gamma];
        let optional = [g.as_ref(), dg.as_ref(), (op.objective == Objective::Squared).then_some(&dv)];
        self.launch_at(
            cost(op, inputs, Blocks::gradients, 4, bytes_in(whole) + bytes_in(optional)),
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
