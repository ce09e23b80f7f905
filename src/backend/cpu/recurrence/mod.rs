//! The six rules on the CPU. docs/kernels.md derives the equations.
//!
//! A call is cut into tasks: one value head of one sequence each. A task walks its
//! chunks forwards ([`forward`]) or backwards ([`backward`]) while the state stays in the cache.
//! [`chunk`] has what both passes need of a chunk, and [`step`] is the form for a single token.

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
trait ConstRule {
    const RULE: Rule;
    const DECAYS: bool = !matches!(Self::RULE.decay, Decay::None);
    const PER_CHANNEL: bool = matches!(Self::RULE.decay, Decay::Channel);
    const DELTA: bool = matches!(Self::RULE.write, Write::Delta);
}

struct NthRule<const INDEX: usize>;

impl<const INDEX: usize> ConstRule for NthRule<INDEX> {
    const RULE: Rule = Rule::NAMED[INDEX].1;
}

/// The instance of the generic function `$function` for `$rule`.
macro_rules! specialise {
    ($function:ident, $rule:expr) => {
        match ($rule.write, $rule.decay) {
            (Write::Additive, Decay::None) => $function::<NthRule<0>>,
            (Write::Additive, Decay::Head) => $function::<NthRule<1>>,
            (Write::Additive, Decay::Channel) => $function::<NthRule<2>>,
            (Write::Delta, Decay::None) => $function::<NthRule<3>>,
            (Write::Delta, Decay::Head) => $function::<NthRule<4>>,
            (Write::Delta, Decay::Channel) => $function::<NthRule<5>>,
        }
    };
}

/// How a call is cut into tasks. Tasks are numbered by sequence, then head, then part.
struct Tasks<'a> {
    op: &'a Recurrence,
    heads: Heads,
    gates: usize,
    /// The columns of a state evolve independently, so a call with a single state, which would leave
    /// every core but one idle, is cut into parts by value column.
    parts: Vec<Range<usize>>,
}

impl<'a> Tasks<'a> {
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

    /// How many chunks each task has.
    fn chunk_counts(&self) -> impl Iterator<Item = usize> {
        self.op
            .segments
            .iter()
            .flat_map(|rows| std::iter::repeat_n(rows.len().div_ceil(CHUNK), self.per_sequence()))
    }

    /// A task's rows, head and value columns.
    fn place(&self, task: usize) -> (Range<usize>, usize, Range<usize>) {
        let rows = self.op.segments.rows(task / self.per_sequence());
        (rows, task / self.parts.len() % self.heads.count, self.parts[task % self.parts.len()].clone())
    }

    /// A task's share of a tensor shaped like `v`.
    fn values<'h>(&self, task: usize, data: &'h Host) -> Mat<'h> {
        let (rows, head, cols) = self.place(task);
        let width = self.heads.value_dim;
        data.matrix(self.heads.count * width).rows(rows).head(head, width).cols(cols)
    }

    /// A task's share of a tensor shaped like `h0`.
    fn state<'h>(&self, task: usize, data: &'h Host) -> Mat<'h> {
        let first = task / self.parts.len() * self.heads.key_dim;
        data.matrix(self.heads.value_dim).rows(first..first + self.heads.key_dim).cols(self.place(task).2)
    }

    fn inputs<'h>(&self, task: usize, x: &'h RecurrenceInputs<Host>) -> RecurrenceInputs<Mat<'h>> {
        let (rows, head, _) = self.place(task);
        let heads = self.heads;
        let pick = |data: &'h Host, head, count, width| {
            data.matrix(count * width).rows(rows.clone()).head(head, width)
        };
        RecurrenceInputs {
            q: pick(&x.q, head / heads.group, heads.key_heads(), heads.key_dim),
            k: pick(&x.k, head / heads.group, heads.key_heads(), heads.key_dim),
            v: self.values(task, &x.v),
            g: x.g.as_ref().map(|g| pick(g, head, heads.count, self.gates)),
            beta: x.beta.as_ref().map(|beta| pick(beta, head, heads.count, 1)),
            h0: x.h0.as_ref().map(|h0| self.state(task, h0)),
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

fn run_forward<R: ConstRule>(
    cpu: &Cpu,
    op: &Recurrence,
    inputs: &RecurrenceInputs,
    pass: Pass,
) -> Result<Forward> {
    let layout = Tasks::new(op, inputs.heads());
    let x = hold(inputs)?;
    let state_shape = op.state_shape(layout.heads);
    let record = layout.record();
    let kept = || layout.chunk_counts().map(|chunks| if pass == Pass::Training { chunks } else { 0 });
    let mut o = Uninit::new(x.v.len());
    let mut ht = Uninit::new(state_shape.iter().product());
    let mut saved = Uninit::new(kept().sum::<usize>() * record.len());

    let outputs = layout.share_tokens(&mut o, &layout.part_widths()).zip(layout.share_states(&mut ht));
    let records = saved.matrix(record.len()).grid(kept(), &[record.len()]);
    let tasks =
        outputs.zip(records).map(|((o, ht), records)| forward::Outputs { o, ht, records }).enumerate();
    if op.is_step(pass) {
        parallel::for_each(tasks, |(task, out)| {
            with_simd!(cpu.isa, |s| step::run::<R, _>(s, &layout.inputs(task, &x), out))
        });
    } else {
        parallel::for_each_with(
            tasks,
            || forward::ForwardScratch::<R>::new(record),
            |scratch, (task, out)| {
                with_simd!(cpu.isa, |s| scratch.run(s, &layout.inputs(task, &x), out));
            },
        );
    }
    let [o, ht, saved] = [o, ht, saved].map(Uninit::finish);
    let outputs = vec![tensor(o, inputs.v.shape())?, tensor(ht, &state_shape)?];
    let len = saved.len();
    Ok(Forward { outputs, saved: vec![tensor(saved, len)?] })
}

fn run_backward<R: ConstRule>(
    cpu: &Cpu,
    op: &Recurrence,
    inputs: &RecurrenceInputs,
    saved: &Tensor,
    upstream: &[Tensor],
) -> Result<RecurrenceInputs> {
    let layout = Tasks::new(op, inputs.heads());
    let x = hold(inputs)?;
    let saved = Host::of(saved)?;
    let d_o = Host::of(&upstream[0])?;
    let d_ht = upstream.get(1).map(Host::of).transpose()?;
    let Heads { group, key_dim, .. } = layout.heads;
    let parts = layout.parts.len();
    let record = layout.record();

    // Every task writes its own dq, dk, dg and dbeta. Those that belong together are added afterwards.
    let own = |width: usize| Uninit::new(op.segments.tokens() * layout.per_sequence() * width);
    let mut dq = own(key_dim);
    let mut dk = own(key_dim);
    let mut dv = Uninit::new(x.v.len());
    let mut dg = R::DECAYS.then(|| own(layout.gates));
    let mut d_beta = R::DELTA.then(|| own(1));
    let mut d_h0 = x.h0.as_ref().map(|h0| Uninit::new(h0.len()));
    let mut shares = RecurrenceInputs {
        q: layout.share_tokens(&mut dq, &vec![key_dim; parts]),
        k: layout.share_tokens(&mut dk, &vec![key_dim; parts]),
        v: layout.share_tokens(&mut dv, &layout.part_widths()),
        g: dg.as_mut().map(|dg| layout.share_tokens(dg, &vec![layout.gates; parts])),
        beta: d_beta.as_mut().map(|d_beta| layout.share_tokens(d_beta, &vec![1; parts])),
        h0: d_h0.as_mut().map(|d_h0| layout.share_states(d_h0)),
    };
    let mut first_record = 0;
    let tasks = (0..layout.count()).zip(layout.chunk_counts()).map_while(|(task, chunks)| {
        let gradients = RecurrenceInputs {
            q: shares.q.next()?,
            k: shares.k.next()?,
            v: shares.v.next()?,
            g: shares.g.as_mut().and_then(Iterator::next),
            beta: shares.beta.as_mut().and_then(Iterator::next),
            h0: shares.h0.as_mut().and_then(Iterator::next),
        };
        first_record += chunks;
        Some((task, first_record - chunks..first_record, gradients))
    });
    parallel::for_each_with(
        tasks,
        || backward::BackwardScratch::<R>::new(record),
        |scratch, (task, records, gradients)| {
            let given = backward::BackwardInputs {
                x: layout.inputs(task, &x),
                records: saved.matrix(record.len()).rows(records),
                d_o: layout.values(task, &d_o),
                d_ht: d_ht.as_ref().map_or(Mat::EMPTY, |d_ht| layout.state(task, d_ht)),
            };
            with_simd!(cpu.isa, |s| scratch.run(s, &given, gradients));
        },
    );
    drop(shares);
    Ok(RecurrenceInputs {
        q: tensor(cpu.sum_parts(dq.finish(), group * parts, key_dim), inputs.q.shape())?,
        k: tensor(cpu.sum_parts(dk.finish(), group * parts, key_dim), inputs.k.shape())?,
        v: dv.into_tensor(inputs.v.shape())?,
        g: optional_tensor(dg.map(|dg| cpu.sum_parts(dg.finish(), parts, layout.gates)), &inputs.g)?,
        beta: optional_tensor(d_beta.map(|d_beta| cpu.sum_parts(d_beta.finish(), parts, 1)), &inputs.beta)?,
        h0: optional_tensor(d_h0.map(Uninit::finish), &inputs.h0)?,
    })
}
