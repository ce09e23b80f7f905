//! The Omega rule with a matrix memory. docs/omega.md derives the equations.
//!
//! A task is one head of one sequence, which [`state_pass`] takes through its chunks.

mod state_pass;

use candle_core::Tensor;

use super::host::{Host, optional_tensor, tensor};
use super::matrix::Mat;
use super::simd::with_simd;
use super::uninit::{Uninit, UninitMat};
use super::{Cpu, parallel};
use crate::Result;
use crate::backend::{Forward, Heads, Kernel, Omega, OmegaInputs, Operands, Pass, Segments};
use state_pass::StatePass;

/// How a tensor is shared out: each sequence has some of its rows, and each head `width` columns of those.
struct Split {
    rows: Segments,
    heads: usize,
    width: usize,
}

impl Split {
    fn of<'h>(&self, data: &'h Host, lane: usize) -> Mat<'h> {
        data.matrix(self.heads * self.width)
            .rows(self.rows.rows(lane / self.heads))
            .head(lane % self.heads, self.width)
    }

    fn room(&self) -> Uninit {
        Uninit::new(self.rows.tokens() * self.heads * self.width)
    }

    fn share<'o>(&self, room: &'o mut Uninit) -> std::vec::IntoIter<UninitMat<'o>> {
        let heights = self.rows.iter().map(|rows| rows.len());
        room.matrix(self.heads * self.width).grid(heights, &vec![self.width; self.heads]).into_iter()
    }
}

/// The split of each tensor of a call.
struct Splits {
    q: Split,
    k: Split,
    v: Split,
    gamma: Split,
    g: Split,
    o: Split,
    /// Each state is one row.
    state: Split,
    /// The state before each chunk.
    kept: Split,
}

impl Splits {
    fn new(op: &Omega, Heads { count: heads, key_dim, value_dim, .. }: Heads, pass: Pass) -> Self {
        let chunks = op.chunks();
        let sequences = op.segments.count();
        let pairs = Segments::from_lengths(chunks.iter().map(|chunks| op.pairs(chunks).len()));
        let kept = if pass == Pass::Training { chunks } else { Segments::uniform(sequences, 0) };
        let split = |rows: &Segments, width| Split { rows: rows.clone(), heads, width };
        Self {
            q: split(&op.segments, key_dim),
            k: split(&pairs, key_dim),
            v: split(&pairs, value_dim),
            gamma: split(&op.segments, op.window),
            g: split(&op.segments, 1),
            o: split(&op.segments, value_dim),
            state: split(&Segments::uniform(sequences, 1), key_dim * value_dim),
            kept: split(&kept, key_dim * value_dim),
        }
    }

    fn inputs<'h>(&self, x: &'h OmegaInputs<Host>, lane: usize) -> OmegaInputs<Mat<'h>> {
        OmegaInputs {
            q: self.q.of(&x.q, lane),
            k: self.k.of(&x.k, lane),
            v: self.v.of(&x.v, lane),
            gamma: self.gamma.of(&x.gamma, lane),
            g: x.g.as_ref().map(|g| self.g.of(g, lane)),
            h0: x.h0.as_ref().map(|h0| self.state_in(h0, lane)),
        }
    }

    fn state_in<'h>(&self, states: &'h Host, lane: usize) -> Mat<'h> {
        Mat::new(self.state.of(states, lane).row(0), self.v.width)
    }
}

impl Kernel<Omega> for Cpu {
    fn forward(&self, op: &Omega, inputs: &OmegaInputs, pass: Pass) -> Result<Forward> {
        let x = Omega::map(inputs, |_, x| Host::of(x))?;
        let heads = inputs.heads();
        let splits = Splits::new(op, heads, pass);
        let (mut o, mut ht, mut kept) = (splits.o.room(), splits.state.room(), splits.kept.room());
        let tasks = splits.o.share(&mut o).zip(splits.state.share(&mut ht)).zip(splits.kept.share(&mut kept));
        parallel::for_each_with(
            tasks.enumerate(),
            || StatePass::new(op, heads),
            |state_pass, (lane, ((o, ht), kept))| {
                with_simd!(self.isa, |s| state_pass.forward(
                    s,
                    &splits.inputs(&x, lane),
                    o,
                    ht.init_row(),
                    kept
                ));
            },
        );
        let [o, ht, kept] = [o, ht, kept].map(Uninit::finish);
        let o = tensor(o, (op.segments.tokens(), heads.count, heads.value_dim))?;
        let len = kept.len();
        Ok(Forward { outputs: vec![o, tensor(ht, &op.state_shape(heads))?], saved: vec![tensor(kept, len)?] })
    }

    fn backward(
        &self,
        op: &Omega,
        inputs: &OmegaInputs,
        saved: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<OmegaInputs> {
        let x = Omega::map(inputs, |_, x| Host::of(x))?;
        let heads = inputs.heads();
        let kept = Host::of(&saved[0])?;
        let d_o = Host::of(&upstream[0])?;
        let d_ht = upstream.get(1).map(Host::of).transpose()?;
        let splits = Splits::new(op, heads, Pass::Training);
        let all = [&splits.q, &splits.k, &splits.v, &splits.gamma, &splits.g, &splits.state];
        let mut gradients = all.map(Split::room);
        let mut shares: Vec<_> =
            all.iter().zip(&mut gradients).map(|(split, data)| split.share(data)).collect();
        let tasks = (0..op.segments.count() * heads.count).map_while(|lane| {
            let [q, k, v, gamma, g, h0] = std::array::from_fn(|input| shares[input].next());
            Some((lane, OmegaInputs { q: q?, k: k?, v: v?, gamma: gamma?, g, h0 }))
        });
        parallel::for_each_with(
            tasks,
            || StatePass::new(op, heads),
            |state_pass, (lane, d)| {
                let d_ht = d_ht.as_ref().map_or(Mat::EMPTY, |d_ht| splits.state_in(d_ht, lane));
                let x = splits.inputs(&x, lane);
                let kept = splits.kept.of(&kept, lane);
                let d_o = splits.o.of(&d_o, lane);
                with_simd!(self.isa, |s| state_pass.backward(s, &x, kept, [d_o, d_ht], d));
            },
        );
        drop(shares);
        let [q, k, v, gamma, g, h0] = gradients.map(Uninit::finish);
        Ok(OmegaInputs {
            q: tensor(q, inputs.q.shape())?,
            k: tensor(k, inputs.k.shape())?,
            v: tensor(v, inputs.v.shape())?,
            gamma: tensor(gamma, inputs.gamma.shape())?,
            g: optional_tensor(Some(g), &inputs.g)?,
            h0: optional_tensor(Some(h0), &inputs.h0)?,
        })
    }
}
