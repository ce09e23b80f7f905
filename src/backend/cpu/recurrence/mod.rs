//! The six rules on the CPU. docs/kernels.md derives the equations.
//!
//! A call is cut into lanes: one value head of one sequence each. A lane is one task, which walks its
//! chunks forwards ([`forward`]) or backwards ([`backward`]) while the state stays in the cache.
//! [`chunk`] has what both walks need of a chunk, and [`step`] is the form for a single token.

mod backward;
mod chunk;
mod forward;
mod pairs;
mod step;

use std::ops::Range;

use candle_core::Tensor;

use super::host::{Host, optional_tensor, tensor};
use super::matrix::Mat;
use super::simd::{MAX_LANES, with_simd};
use super::uninit::{Uninit, UninitMat};
use super::{Cpu, parallel, steps};
use crate::Result;
use crate::backend::{
    Decay, Forward, Heads, Kernel, Operands, Pass, Recurrence, RecurrenceInputs, Rule, Write,
};
use chunk::{CHUNK, Record};

/// A rule known at compile time, so that each rule's kernel holds only the work that it needs.
trait Fixed {
    const RULE: Rule;
    const DECAYS: bool = !matches!(Self::RULE.decay, Decay::None);
    const PER_CHANNEL: bool = matches!(Self::RULE.decay, Decay::Channel);
    const DELTA: bool = matches!(Self::RULE.write, Write::Delta);
}

struct Nth<const INDEX: usize>;

impl<const INDEX: usize> Fixed for Nth<INDEX> {
    const RULE: Rule = Rule::NAMED[INDEX].1;
}

/// The instance of the generic function `$function` for `$rule`.
macro_rules! specialise {
    ($function:ident, $rule:expr) => {
        match ($rule.write, $rule.decay) {
            (Write::Additive, Decay::None) => $function::<Nth<0>>,
            (Write::Additive, Decay::Head) => $function::<Nth<1>>,
            (Write::Additive, Decay::Channel) => $function::<Nth<2>>,
            (Write::Delta, Decay::None) => $function::<Nth<3>>,
            (Write::Delta, Decay::Head) => $function::<Nth<4>>,
            (Write::Delta, Decay::Channel) => $function::<Nth<5>>,
        }
    };
}

/// How a call is cut into lanes. Lanes are numbered by sequence, then head, then part.
struct Lanes<'a> {
    op: &'a Recurrence,
    heads: Heads,
    gates: usize,
    /// The columns of a state evolve independently, so a call with a single state, which would leave
    /// every core but one idle, is cut into parts by value column.
    parts: Vec<Range<usize>>,
}

impl<'a> Lanes<'a> {
    fn new(op: &'a Recurrence, heads: Heads) -> Self {
        let parts =
            if op.segments.count() * heads.count == 1 && op.segments.tokens() > CHUNK { 2 } else { 1 };
        let width = heads.value_dim.div_ceil(parts).next_multiple_of(MAX_LANES);
        Self {
            op,
            heads,
            gates: op.rule.gates(heads.key_dim),
            parts: steps(0..heads.value_dim, width).collect(),
        }
    }

    fn per_sequence(&self) -> usize {
        self.heads.count * self.parts.len()
    }

    fn count(&self) -> usize {
        self.op.segments.count() * self.per_sequence()
    }

    fn record(&self) -> Record {
        Record::new(self.op.rule, self.heads.key_dim, self.parts[0].len())
    }

    /// How many chunks each lane has.
    fn chunk_counts(&self) -> impl Iterator<Item = usize> {
        self.op
            .segments
            .iter()
            .flat_map(|rows| std::iter::repeat_n(rows.len().div_ceil(CHUNK), self.per_sequence()))
    }

    /// A lane's rows, head and value columns.
    fn place(&self, lane: usize) -> (Range<usize>, usize, Range<usize>) {
        let rows = self.op.segments.rows(lane / self.per_sequence());
        (rows, lane / self.parts.len() % self.heads.count, self.parts[lane % self.parts.len()].clone())
    }

    /// A lane's share of a tensor shaped like `v`.
    fn values<'h>(&self, lane: usize, data: &'h Host) -> Mat<'h> {
        let (rows, head, cols) = self.place(lane);
        let width = self.heads.value_dim;
        data.matrix(self.heads.count * width).rows(rows).head(head, width).cols(cols)
    }

    /// A lane's share of a tensor shaped like `h0`.
    fn state<'h>(&self, lane: usize, data: &'h Host) -> Mat<'h> {
        let first = lane / self.parts.len() * self.heads.key_dim;
        data.matrix(self.heads.value_dim).rows(first..first + self.heads.key_dim).cols(self.place(lane).2)
    }

    fn inputs<'h>(&self, lane: usize, x: &'h RecurrenceInputs<Host>) -> RecurrenceInputs<Mat<'h>> {
        let (rows, head, _) = self.place(lane);
        let heads = self.heads;
        let pick = |data: &'h Host, head, count, width| {
            data.matrix(count * width).rows(rows.clone()).head(head, width)
        };
        RecurrenceInputs {
            q: pick(&x.q, head / heads.group, heads.key_heads(), heads.key_dim),
            k: pick(&x.k, head / heads.group, heads.key_heads(), heads.key_dim),
            v: self.values(lane, &x.v),
            g: x.g.as_ref().map(|g| pick(g, head, heads.count, self.gates)),
            beta: x.beta.as_ref().map(|beta| pick(beta, head, heads.count, 1)),
            h0: x.h0.as_ref().map(|h0| self.state(lane, h0)),
        }
    }

    /// Shares out an output that has, for each token and head, a row cut into `widths`.
    fn share_tokens<'o>(&self, room: &'o mut Uninit, widths: &[usize]) -> std::vec::IntoIter<UninitMat<'o>> {
        let widths = widths.repeat(self.heads.count);
        let lengths = self.op.segments.iter().map(|rows| rows.len());
        room.matrix(widths.iter().sum()).grid(lengths, &widths).into_iter()
    }

    fn part_widths(&self) -> Vec<usize> {
        self.parts.iter().map(Range::len).collect()
    }

    /// Shares out an output shaped like `h0`.
    fn share_states<'o>(&self, room: &'o mut Uninit) -> std::vec::IntoIter<UninitMat<'o>> {
        let heights = std::iter::repeat_n(self.heads.key_dim, self.op.segments.count() * self.heads.count);
        room.matrix(self.heads.value_dim).grid(heights, &self.part_widths()).into_iter()
    }
}

fn hold(x: &RecurrenceInputs) -> Result<RecurrenceInputs<Host<'_>>> {
    Recurrence::map(x, |_, x| Host::of(x))
}

impl Kernel<Recurrence> for Cpu {
    fn forward(&self, op: &Recurrence, inputs: &RecurrenceInputs, pass: Pass) -> Result<Forward> {
        specialise!(run_forward, op.rule)(self, op, inputs, pass)
    }

    fn backward(
        &self,
        op: &Recurrence,
        inputs: &RecurrenceInputs,
        saved: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<RecurrenceInputs> {
        specialise!(run_backward, op.rule)(self, op, inputs, &saved[0], upstream)
    }
}

fn run_forward<R: Fixed>(
    cpu: &Cpu,
    op: &Recurrence,
    inputs: &RecurrenceInputs,
    pass: Pass,
) -> Result<Forward> {
    let lanes = Lanes::new(op, inputs.heads());
    let x = hold(inputs)?;
    let state_shape = op.state_shape(lanes.heads);
    let record = lanes.record();
    let kept = || lanes.chunk_counts().map(|chunks| if pass == Pass::Training { chunks } else { 0 });
    let mut o = Uninit::new(x.v.len());
    let mut ht = Uninit::new(state_shape.iter().product());
    let mut saved = Uninit::new(kept().sum::<usize>() * record.len());

    let outputs = lanes.share_tokens(&mut o, &lanes.part_widths()).zip(lanes.share_states(&mut ht));
    let records = saved.matrix(record.len()).grid(kept(), &[record.len()]);
    let tasks =
        outputs.zip(records).map(|((o, ht), records)| forward::Outputs { o, ht, records }).enumerate();
    if op.is_step(pass) {
        parallel::for_each(tasks, |(lane, out)| {
            with_simd!(cpu.isa, |s| step::run::<R, _>(s, &lanes.inputs(lane, &x), out))
        });
    } else {
        parallel::for_each_with(
            tasks,
            || forward::Walk::<R>::new(record),
            |walk, (lane, out)| {
                with_simd!(cpu.isa, |s| walk.run(s, &lanes.inputs(lane, &x), out));
            },
        );
    }
    let [o, ht, saved] = [o, ht, saved].map(Uninit::finish);
    let outputs = vec![tensor(o, inputs.v.shape())?, tensor(ht, &state_shape)?];
    let len = saved.len();
    Ok(Forward { outputs, saved: vec![tensor(saved, len)?] })
}

fn run_backward<R: Fixed>(
    cpu: &Cpu,
    op: &Recurrence,
    inputs: &RecurrenceInputs,
    saved: &Tensor,
    upstream: &[Tensor],
) -> Result<RecurrenceInputs> {
    let lanes = Lanes::new(op, inputs.heads());
    let x = hold(inputs)?;
    let saved = Host::of(saved)?;
    let d_o = Host::of(&upstream[0])?;
    let d_ht = upstream.get(1).map(Host::of).transpose()?;
    let Heads { group, key_dim, .. } = lanes.heads;
    let parts = lanes.parts.len();
    let record = lanes.record();

    // Every lane writes its own dq, dk, dg and dbeta. Those that belong together are added afterwards.
    let own = |width: usize| Uninit::new(op.segments.tokens() * lanes.per_sequence() * width);
    let mut dq = own(key_dim);
    let mut dk = own(key_dim);
    let mut dv = Uninit::new(x.v.len());
    let mut dg = R::DECAYS.then(|| own(lanes.gates));
    let mut d_beta = R::DELTA.then(|| own(1));
    let mut d_h0 = x.h0.as_ref().map(|h0| Uninit::new(h0.len()));
    let mut shares = RecurrenceInputs {
        q: lanes.share_tokens(&mut dq, &vec![key_dim; parts]),
        k: lanes.share_tokens(&mut dk, &vec![key_dim; parts]),
        v: lanes.share_tokens(&mut dv, &lanes.part_widths()),
        g: dg.as_mut().map(|dg| lanes.share_tokens(dg, &vec![lanes.gates; parts])),
        beta: d_beta.as_mut().map(|d_beta| lanes.share_tokens(d_beta, &vec![1; parts])),
        h0: d_h0.as_mut().map(|d_h0| lanes.share_states(d_h0)),
    };
    let mut first_record = 0;
    let tasks = (0..lanes.count()).zip(lanes.chunk_counts()).map_while(|(lane, chunks)| {
        let gradients = RecurrenceInputs {
            q: shares.q.next()?,
            k: shares.k.next()?,
            v: shares.v.next()?,
            g: shares.g.as_mut().and_then(Iterator::next),
            beta: shares.beta.as_mut().and_then(Iterator::next),
            h0: shares.h0.as_mut().and_then(Iterator::next),
        };
        first_record += chunks;
        Some((lane, first_record - chunks..first_record, gradients))
    });
    parallel::for_each_with(
        tasks,
        || backward::Walk::<R>::new(record),
        |walk, (lane, records, gradients)| {
            let given = backward::Given {
                x: lanes.inputs(lane, &x),
                records: saved.matrix(record.len()).rows(records),
                d_o: lanes.values(lane, &d_o),
                d_ht: d_ht.as_ref().map_or(Mat::EMPTY, |d_ht| lanes.state(lane, d_ht)),
            };
            with_simd!(cpu.isa, |s| walk.run(s, &given, gradients));
        },
    );
    drop(shares);
    Ok(RecurrenceInputs {
        q: tensor(cpu.sum_parts(dq.finish(), group * parts, key_dim), inputs.q.shape())?,
        k: tensor(cpu.sum_parts(dk.finish(), group * parts, key_dim), inputs.k.shape())?,
        v: dv.into_tensor(inputs.v.shape())?,
        g: optional_tensor(dg.map(|dg| cpu.sum_parts(dg.finish(), parts, lanes.gates)), &inputs.g)?,
        beta: optional_tensor(d_beta.map(|d_beta| cpu.sum_parts(d_beta.finish(), parts, 1)), &inputs.beta)?,
        h0: optional_tensor(d_h0.map(Uninit::finish), &inputs.h0)?,
    })
}
