//! The six rules: two launches each way. `kernels/recurrence.cuh` has the plan.

use candle_core::{DType, Tensor};

use super::Cuda;
use super::launch::{Arg, Cost, Grid, args, c_type, out};
use super::tiles::{HeadsArg, SIDE, Spans, Tiles, WARP};
use crate::Result;
use crate::backend::{
    ALWAYS_F32, Decay, Forward, Heads, Kernel, Layout, Operands, Pass, Recurrence, RecurrenceInputs, Write,
};

/// As in `chunk_backward.cu`: the most blocks of values that one thread block takes.
const PART_BLOCKS: usize = 8;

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
        let heads = inputs.heads();
        let tiles = Tiles(inputs.q.dtype());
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

    /// The sizes of the two parts of `Prepared`, in blocks.
    fn prepared(&self) -> [usize; 2] {
        let keys = self.tiles.warps() * self.key_blocks;
        let inverse = if self.delta { self.tiles.fine_parts() } else { 0 };
        [self.readers() * keys, keys + (1 + inverse) * self.tiles.triangle()]
    }

    /// How many floats go with it.
    fn factors(&self) -> usize {
        self.key_blocks * SIDE + if self.delta { self.tiles.height() } else { 0 }
    }

    /// One state, in blocks.
    fn state(&self) -> usize {
        self.heads.key_dim.div_ceil(SIDE) * self.value_blocks
    }

    /// Each head of each chunk counts as one.
    fn chunks(&self) -> usize {
        self.spans.tiles * self.heads.count
    }

    /// Room for `blocks` for each of them.
    fn workspace(&self, blocks: usize) -> Result<Tensor> {
        self.cuda.uninit(self.chunks() * blocks * SIDE * SIDE, self.tiles.0)
    }

    /// `parts` thread blocks for each of them, with the shared memory of `Chunk`, then `extra` bytes, then `reusing`
    /// bytes that lie over the pairs' decays.
    fn chunk_grid(&self, parts: usize, extra: usize, reusing: usize) -> Grid {
        let f32_tiles = Tiles(DType::F32);
        let warps = self.tiles.warps();
        let (gates, pairs, scalars) = match self.op.rule.decay {
            Decay::None => (0, 0, 1),
            Decay::Head => (0, self.tiles.triangle(), 4),
            Decay::Channel => (warps, 0, 2),
        };
        let own = self.tiles.bytes(2 * warps) + f32_tiles.bytes(gates) + scalars * 4 * self.tiles.height();
        Grid {
            blocks: self.chunks() * parts,
            threads: warps * WARP,
            shared: own + extra + reusing.max(f32_tiles.bytes(pairs)),
        }
    }

    fn chunk_forward_grid(&self) -> Grid {
        let system = Tiles(DType::F32).bytes(if self.delta { self.tiles.triangle() } else { 0 });
        self.chunk_grid(1, self.tiles.bytes(self.tiles.warps()) + system, 0)
    }

    /// How many thread blocks of `chunk_backward` share out a head's values.
    fn value_parts(&self) -> usize {
        self.value_blocks.div_ceil(PART_BLOCKS)
    }

    fn chunk_backward_grid(&self) -> Grid {
        let rows = (self.readers() + 1) * self.tiles.warps();
        let values = self.value_blocks.min(PART_BLOCKS);
        let kept = self.tiles.bytes(self.readers() * self.tiles.triangle() + rows * values);
        self.chunk_grid(
            self.value_parts(),
            kept + 2 * 4 * self.tiles.height(),
            self.tiles.bytes(rows + 2 * values),
        )
    }

    /// A warp for each block of values, and four to a thread block, which share their fetches. Only a head with
    /// fewer blocks gets fewer, or an f32 state that would not fit in shared memory.
    fn state_grid(&self) -> Grid {
        let [first, second] = self.prepared();
        let buffers = if self.delta && self.key_blocks == 16 { first } else { first + second };
        let for_warp = self.tiles.warps() + if self.tiles.0 == DType::F32 { self.key_blocks } else { 0 };
        let grid = |warps: usize| Grid {
            blocks: self.op.segments.count() * self.heads.count * self.value_blocks.div_ceil(warps),
            threads: warps * WARP,
            shared: self.tiles.bytes(buffers + warps * for_warp) + 4 * self.factors(),
        };
        let mut wide = [4, 2].into_iter().map(|warps| grid(self.value_blocks.min(warps)));
        wide.find(|grid| grid.shared <= self.cuda.shared_limit).unwrap_or(grid(1))
    }

    /// The matmuls that one kind of reader needs for its pairs in a slice of the keys. With a decay per channel, a
    /// diagonal block takes one for each of the four levels of `Ladder`.
    fn pair_matmuls(&self) -> usize {
        self.tiles.triangle() + if self.op.rule.decay == Decay::Channel { 3 * self.tiles.warps() } else { 0 }
    }

    fn chunk_forward_cost(&self) -> Cost {
        let warps = self.tiles.warps();
        let own_pairs = if self.op.rule.decay == Decay::Channel { warps } else { 0 };
        let scores = self.key_blocks * (self.readers() * self.pair_matmuls() + own_pairs);
        let inverse = if self.delta { (1..warps).map(|d| (warps - d) * (d + 1)).sum() } else { 0 };
        let flops =
            self.tiles.flops(self.chunks() * scores) + Tiles(DType::F32).flops(self.chunks() * inverse);
        Cost { flops, bytes: None }
    }

    /// Of either pass.
    fn state_cost(&self) -> Cost {
        let solve = if self.delta { 2 * self.tiles.fine_parts() - 1 } else { 0 };
        let for_warp =
            (self.readers() + 1) * self.tiles.warps() * self.key_blocks + (1 + solve) * self.tiles.triangle();
        let warps = self.value_blocks.next_multiple_of(self.state_grid().threads / WARP);
        self.tiles.cost(self.chunks() * warps * for_warp)
    }

    fn chunk_backward_cost(&self) -> Cost {
        let readers = self.readers();
        let slices = self.heads.key_dim.div_ceil(SIDE);
        let for_values = readers * self.tiles.triangle() + slices * (readers + 1) * self.tiles.warps();
        let for_pairs = slices * 2 * readers * self.pair_matmuls();
        self.tiles.cost(self.chunks() * (self.value_blocks * for_values + self.value_parts() * for_pairs))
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
    /// One token of each sequence. Returns the output, and writes the new states to `ht`, which may be `inputs.h0`.
    pub(super) fn recurrence_step(
        &self,
        op: &Recurrence,
        inputs: &RecurrenceInputs,
        ht: &Tensor,
    ) -> Result<Tensor> {
        let RecurrenceInputs { q, k, v, g, beta, h0 } = inputs;
        let heads = inputs.heads();
        let o = self.like(v)?;
        let blocks = op.segments.count() * heads.count * heads.value_dim.div_ceil(WARP);
        self.launch(
            &format!("recurrence_step<{}>", c_type(q.dtype())),
            Grid { blocks, threads: 4 * WARP, shared: 0 },
            args![q, k, v, g, beta, h0, out(&o), out(ht), op.rule.gates(heads.key_dim), sizes(op, heads)?],
        )?;
        Ok(o)
    }

    fn converted(&self, inputs: &RecurrenceInputs, dtype: DType) -> Result<RecurrenceInputs> {
        Recurrence::map(inputs, |name, x| {
            self.cast(x, if ALWAYS_F32.contains(&name) { DType::F32 } else { dtype })
        })
    }
}

impl Kernel<Recurrence> for Cuda {
    fn forward(&self, op: &Recurrence, inputs: &RecurrenceInputs, pass: Pass) -> Result<Forward> {
        let final_states = || self.uninit(&op.state_shape(inputs.heads()), DType::F32);
        if op.is_step(pass) {
            // A graph must find its state in the same place at every replay.
            let ht = inputs.h0.clone().filter(|_| self.is_capturing()).map_or_else(final_states, Ok)?;
            return Ok(Forward {
                outputs: vec![self.recurrence_step(op, inputs, &ht)?, ht],
                saved: Vec::new(),
            });
        }
        if outruns_bf16(op, inputs) {
            let mut result = self.forward(op, &self.converted(inputs, DType::F32)?, pass)?;
            result.outputs[0] = self.cast(&result.outputs[0], DType::BF16)?;
            return Ok(result);
        }
        let RecurrenceInputs { q, k, v, g, beta, h0 } = inputs;
        let o = self.like(&inputs.v)?;
        let ht = final_states()?;
        let plan = Plan::new(self, op, inputs)?;
        let training = pass == Pass::Training;
        self.check_fits("state_forward", plan.state_grid())?;
        if training {
            self.check_fits("chunk_backward", plan.chunk_backward_grid())?;
        }
        let spans = &plan.spans.table;
        let prepared = plan.workspace(plan.prepared().iter().sum())?;
        let factors = self.uninit(plan.chunks() * plan.factors(), DType::F32)?;
        let states = training.then(|| plan.workspace(plan.state())).transpose()?;
        let errors = (training && plan.delta)
            .then(|| plan.workspace(plan.tiles.warps() * plan.value_blocks))
            .transpose()?;
        self.launch_at(
            plan.chunk_forward_cost(),
            &plan.chunk_kernel("chunk_forward"),
            plan.chunk_forward_grid(),
            args![q, k, g, beta, out(&prepared), out(&factors), spans, plan.sizes],
        )?;
        self.launch_at(
            plan.state_cost(),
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
        let RecurrenceInputs { q, k, v, g, beta, h0 } = inputs;
        let plan = Plan::new(self, op, inputs)?;
        let prepared = &saved[0];
        let factors = &saved[1];
        let states = &saved[2];
        let errors = &saved.get(3).cloned();
        let d_o = &upstream[0];
        let d_ht = &upstream.get(1).cloned();
        let spans = &plan.spans.table;
        let heads = plan.heads;
        let dv = self.like(v)?;
        let d_h0 = self.like_optional(h0)?;
        let d_states = self.like(states)?;
        self.launch_at(
            plan.state_cost(),
            &plan.state_kernel("state_backward"),
            plan.state_grid(),
            args![prepared, factors, d_o, d_ht, out(&dv), out(&d_h0), out(&d_states), spans, plan.sizes],
        )?;
        // Each part of each value head has its own gradients, which are added up afterwards.
        let parts = plan.value_parts();
        let by_part = |width, dtype| self.uninit((op.segments.tokens() * heads.count * parts, width), dtype);
        let (dq, dk) = (by_part(heads.key_dim, q.dtype())?, by_part(heads.key_dim, q.dtype())?);
        let dg = g.as_ref().map(|_| by_part(op.rule.gates(heads.key_dim), DType::F32)).transpose()?;
        let d_beta = beta.as_ref().map(|_| by_part(1, q.dtype())).transpose()?;
        self.launch_at(
            plan.chunk_backward_cost(),
            &plan.chunk_kernel("chunk_backward"),
            plan.chunk_backward_grid(),
            args![
                q,
                k,
                Arg::Reads((!plan.delta).then_some(v)),
                g,
                beta,
                errors,
                states,
                &d_states,
                d_o,
                Arg::Reads(plan.delta.then_some(&dv)),
                out(&dq),
                out(&dk),
                out(&dg),
                out(&d_beta),
                spans,
                plan.sizes
            ],
        )?;
        let sum = |x: &Tensor, group, like: &Tensor| -> Result<_> {
            Ok(self.sum_groups(x, group * parts)?.reshape(like.shape())?)
        };
        let sum_optional = |x: Option<Tensor>, like: &Option<Tensor>| {
            x.zip(like.as_ref()).map(|(x, like)| sum(&x, 1, like)).transpose()
        };
        Ok(RecurrenceInputs {
            q: sum(&dq, heads.group, q)?,
            k: sum(&dk, heads.group, k)?,
            v: dv,
            g: sum_optional(dg, g)?,
            beta: sum_optional(d_beta, beta)?,
            h0: d_h0,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::{Rule, Segments};
    use crate::testing::{Draw, bits, runtimes};

    #[test]
    fn a_step_may_update_its_states_in_place() -> Result<()> {
        let cuda = Cuda::open(0)?;
        let mut draw = Draw::new(0);
        let op = Recurrence { rule: Rule::NAMED[5].1, segments: Segments::uniform(2, 1) };
        let inputs = RecurrenceInputs {
            q: draw.normal(&[2, 3, 130]),
            k: draw.unit(&[2, 3, 130]),
            v: draw.normal(&[2, 3, 70]),
            g: Some(draw.uniform(&[2, 3, 130], |u| -u)),
            beta: Some(draw.uniform(&[2, 3], |u| u)),
            h0: Some(draw.normal(&[2, 3, 130, 70])),
        };
        for runtime in runtimes() {
            let inputs = Recurrence::map(&inputs, |name, x| runtime.place(name, x))?;
            let apart = cuda.forward(&op, &inputs, Pass::Inference)?.outputs;
            let states = inputs.h0.as_ref().unwrap();
            let o = cuda.recurrence_step(&op, &inputs, states)?;
            assert!(bits(&o) == bits(&apart[0]) && bits(states) == bits(&apart[1]));
        }
        Ok(())
    }
}
