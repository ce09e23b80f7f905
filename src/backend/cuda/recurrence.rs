//! The six rules: two launches each way. `kernels/recurrence.cuh` has the plan.

use candle_core::{DType, Tensor};

use super::Cuda;
use super::launch::{Grid, args, c_type, out};
use super::tiles::{HeadsArg, SIDE, Spans, Tiles, WARP};
use crate::Result;
use crate::backend::{
    ALWAYS_WIDE, Decay, Forward, Heads, Kernel, Layout, Operands, Pass, Recurrence, RecurrenceInputs, Write,
};

/// The kernels, grids and workspaces of one call.
struct Plan<'a> {
    cuda: &'a Cuda,
    op: &'a Recurrence,
    heads: Heads,
    sizes: HeadsArg,
    tiles: Tiles,
    spans: Spans,
    delta: bool,
    /// The width of the state passes, which is one of three.
    key_blocks: usize,
    value_blocks: usize,
}

impl<'a> Plan<'a> {
    fn new(cuda: &'a Cuda, op: &'a Recurrence, inputs: &RecurrenceInputs) -> Result<Self> {
        let (heads, tiles) = (inputs.heads(), Tiles(inputs.q.dtype()));
        Ok(Self {
            cuda,
            op,
            heads,
            sizes: sizes(op, heads)?,
            tiles,
            spans: cuda.spans(op.segments.iter(), tiles.height())?,
            delta: op.rule.write == Write::Delta,
            key_blocks: heads.key_dim.div_ceil(SIDE).next_power_of_two().max(4),
            value_blocks: heads.value_dim.div_ceil(SIDE),
        })
    }

    fn chunk_kernel(&self, name: &str) -> String {
        format!("{name}<{}, {}, {}>", c_type(self.tiles.0), self.op.rule.decay as u8, self.delta)
    }

    fn state_kernel(&self, name: &str) -> String {
        format!("{name}<{}, {}, {}>", c_type(self.tiles.0), self.key_blocks, self.delta)
    }

    /// How many kinds of row read the state: queries, and for the delta rules keys.
    fn readers(&self) -> usize {
        1 + usize::from(self.delta)
    }

    /// The size of `Prepared`, in blocks.
    fn prepared(&self) -> usize {
        let inverse = if self.delta { self.tiles.fine_parts() } else { 0 };
        (self.readers() + 1) * self.tiles.warps() * self.key_blocks + (1 + inverse) * self.tiles.triangle()
    }

    /// How many floats go with it.
    fn factors(&self) -> usize {
        self.key_blocks * SIDE + if self.delta { self.tiles.height() } else { 0 }
    }

    /// One state, in blocks.
    fn state(&self) -> usize {
        self.heads.key_dim.div_ceil(SIDE) * self.value_blocks
    }

    /// Room for `blocks` for each head of each chunk.
    fn workspace(&self, blocks: usize) -> Result<Tensor> {
        self.cuda.unwritten(self.spans.tiles * self.heads.count * blocks * SIDE * SIDE, self.tiles.0)
    }

    /// A thread block for each head of each chunk, with the shared memory of `Chunk` and `extra` bytes.
    fn chunk_grid(&self, extra: usize) -> Grid {
        let gates = match self.op.rule.decay {
            Decay::None => 0,
            Decay::Head => self.tiles.triangle(),
            Decay::Channel => self.tiles.warps(),
        };
        let shared = self.tiles.bytes(2 * self.tiles.warps())
            + Tiles(DType::F32).bytes(gates)
            + 5 * 4 * self.tiles.height();
        Grid {
            blocks: self.spans.tiles * self.heads.count,
            threads: self.tiles.warps() * WARP,
            shared: shared + extra,
        }
    }

    fn chunk_forward_grid(&self) -> Grid {
        let system = Tiles(DType::F32).bytes(if self.delta { self.tiles.triangle() } else { 0 });
        self.chunk_grid(self.tiles.bytes(self.tiles.warps()) + system)
    }

    fn chunk_backward_grid(&self) -> Grid {
        let rows = (self.readers() + 1) * self.tiles.warps();
        let blocks = self.readers() * self.tiles.triangle() + rows + (rows + 2) * self.value_blocks;
        self.chunk_grid(self.tiles.bytes(blocks) + 5 * 4 * self.tiles.height())
    }

    /// A warp for each block of values. The warps of a thread block share their fetches, so it gets up to
    /// four, but fewer where that would leave multiprocessors without work.
    fn state_grid(&self) -> Grid {
        let states = self.op.segments.count() * self.heads.count;
        let in_shared = if self.tiles.0 == DType::F32 { self.tiles.bytes(self.key_blocks) } else { 0 };
        let grid = |warps: usize| Grid {
            blocks: states * self.value_blocks.div_ceil(warps),
            threads: warps * WARP,
            shared: self.tiles.bytes(self.prepared() + self.tiles.warps() * warps)
                + 4 * self.factors()
                + in_shared * warps,
        };
        let wide = [4, 2].into_iter().filter(|&warps| warps <= self.value_blocks).map(grid);
        let mut fitting = wide.filter(|grid| grid.shared <= self.cuda.shared_limit);
        fitting.find(|grid| 2 * grid.blocks > self.cuda.multiprocessors).unwrap_or(grid(1))
    }
}

fn sizes(op: &Recurrence, heads: Heads) -> Result<HeadsArg> {
    HeadsArg::new(op.segments.count(), heads, (heads.key_dim as f64).powf(-0.5))
}

/// With so few key channels each delta write all but undoes the one before, and a chunk's sums cancel by more
/// than bf16 can follow. Such heads cost little, and take the f32 kernels.
fn outruns_bf16(op: &Recurrence, inputs: &RecurrenceInputs) -> bool {
    inputs.q.dtype() == DType::BF16 && op.rule.write == Write::Delta && inputs.heads().key_dim < 8
}

impl Cuda {
    fn converted(&self, inputs: &RecurrenceInputs, dtype: DType) -> Result<RecurrenceInputs> {
        Recurrence::map(inputs, |name, x| {
            self.cast(x, if ALWAYS_WIDE.contains(&name) { DType::F32 } else { dtype })
        })
    }
}

impl Kernel<Recurrence> for Cuda {
    fn forward(&self, op: &Recurrence, inputs: &RecurrenceInputs, pass: Pass) -> Result<Forward> {
        if outruns_bf16(op, inputs) {
            let mut result = self.forward(op, &self.converted(inputs, DType::F32)?, pass)?;
            result.outputs[0] = self.cast(&result.outputs[0], DType::BF16)?;
            return Ok(result);
        }
        let (RecurrenceInputs { q, k, v, g, beta, h0 }, heads) = (inputs, inputs.heads());
        let (o, ht) = (self.like(v)?, self.unwritten(&op.state_shape(heads), DType::F32)?);
        if op.is_step(pass) {
            let blocks = op.segments.count() * heads.count * heads.value_dim.div_ceil(WARP);
            self.launch(
                &format!("recurrence_step<{}>", c_type(q.dtype())),
                Grid { blocks, threads: 4 * WARP, shared: 0 },
                args![
                    q,
                    k,
                    v,
                    g,
                    beta,
                    h0,
                    out(&o),
                    out(&ht),
                    op.rule.gates(heads.key_dim),
                    sizes(op, heads)?
                ],
            )?;
            return Ok(Forward { outputs: vec![o, ht], saved: Vec::new() });
        }

        let (plan, training) = (Plan::new(self, op, inputs)?, pass == Pass::Training);
        self.check_fits("state_forward", plan.state_grid())?;
        if training {
            self.check_fits("chunk_backward", plan.chunk_backward_grid())?;
        }
        let (spans, prepared) = (&plan.spans.table, plan.workspace(plan.prepared())?);
        let factors = self.unwritten(plan.spans.tiles * heads.count * plan.factors(), DType::F32)?;
        let states = training.then(|| plan.workspace(plan.state())).transpose()?;
        let errors = (training && plan.delta)
            .then(|| plan.workspace(plan.tiles.warps() * plan.value_blocks))
            .transpose()?;
        self.launch(
            &plan.chunk_kernel("chunk_forward"),
            plan.chunk_forward_grid(),
            args![q, k, g, beta, out(&prepared), out(&factors), spans, plan.sizes],
        )?;
        self.launch(
            &plan.state_kernel("state_forward"),
            plan.state_grid(),
            args![
                &prepared,
                &factors,
                v,
                h0,
                out(&o),
                out(&ht),
                out(&states),
                out(&errors),
                spans,
                plan.sizes
            ],
        )?;
        Ok(Forward {
            outputs: vec![o, ht],
            saved: [prepared, factors].into_iter().chain(states).chain(errors).collect(),
        })
    }

    fn backward(
        &self,
        op: &Recurrence,
        inputs: &RecurrenceInputs,
        saved: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<RecurrenceInputs> {
        if outruns_bf16(op, inputs) {
            let upstream = upstream.iter().map(|dy| self.cast(dy, DType::F32)).collect::<Result<Vec<_>>>()?;
            return self.converted(
                &self.backward(op, &self.converted(inputs, DType::F32)?, saved, &upstream)?,
                DType::BF16,
            );
        }
        let (RecurrenceInputs { q, k, v, g, beta, h0 }, plan) = (inputs, Plan::new(self, op, inputs)?);
        let (prepared, factors, states, errors) = (&saved[0], &saved[1], &saved[2], &saved.get(3).cloned());
        let (d_o, d_ht, spans, heads) =
            (&upstream[0], &upstream.get(1).cloned(), &plan.spans.table, plan.heads);
        let (dv, d_h0, d_states) = (self.like(v)?, self.like_optional(h0)?, self.like(states)?);
        self.launch(
            &plan.state_kernel("state_backward"),
            plan.state_grid(),
            args![prepared, factors, d_o, d_ht, out(&dv), out(&d_h0), out(&d_states), spans, plan.sizes],
        )?;
        // Each value head has its own dq and dk. Those that share a key head are added up afterwards.
        let own = || self.unwritten((op.segments.tokens() * heads.count, heads.key_dim), q.dtype());
        let (dq, dk, dg, d_beta) = (own()?, own()?, self.like_optional(g)?, self.like_optional(beta)?);
        self.launch(
            &plan.chunk_kernel("chunk_backward"),
            plan.chunk_backward_grid(),
            args![
                q,
                k,
                v,
                g,
                beta,
                errors,
                states,
                &d_states,
                d_o,
                &dv,
                out(&dq),
                out(&dk),
                out(&dg),
                out(&d_beta),
                spans,
                plan.sizes
            ],
        )?;
        let gathered =
            |parts| Ok::<_, crate::Error>(self.sum_groups(parts, heads.group)?.reshape(q.shape())?);
        Ok(RecurrenceInputs { q: gathered(&dq)?, k: gathered(&dk)?, v: dv, g: dg, beta: d_beta, h0: d_h0 })
    }
}
