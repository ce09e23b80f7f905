//! The CPU backend: f32, SIMD chosen at run time, all cores.
//!
//! [`simd`] has the vectors, [`matrix`] the views and tiles, [`microkernel`] the inner matmul in either
//! [`arithmetic`], [`parallel`] the threads, and [`uninit`] the room for outputs.
//! Each other module is one kernel, written once for all instruction sets.

mod activate;
mod arithmetic;
mod attention;
mod borrowed;
mod conv;
mod decay_gate;
mod element;
mod filter;
mod gather;
mod gemv;
mod host;
mod loss;
mod matmul;
mod matrix;
mod microkernel;
mod norm;
mod omega;
mod optimizer;
mod parallel;
mod prefetch;
mod recurrence;
mod rope;
mod routing;
mod simd;
mod sparse;
mod uninit;

use std::ops::Range;
use std::sync::LazyLock;

use candle_core::{DType, Tensor};

use super::{Backend, Machine, RowLosses, SparseMemory, SparseRead};
use crate::Result;
use crate::error::refuse;
pub use borrowed::{Borrowed, Mapped, into_vec};
use host::Host;
use parallel::BLOCK;
use simd::{Isa, Simd, with_simd};
use uninit::Uninit;

/// Names an instruction set to use in place of the best one.
pub const OVERRIDE: &str = "CHUNKWISE_SIMD";

pub struct Cpu {
    name: &'static str,
    isa: Isa,
}

impl Cpu {
    /// A backend for each instruction set that this processor has, the best first.
    pub fn all() -> &'static [Cpu] {
        static ALL: LazyLock<Vec<Cpu>> =
            LazyLock::new(|| Isa::available().map(|(name, isa)| Cpu { name, isa }).collect());
        &ALL
    }

    pub fn detect() -> Result<&'static Cpu> {
        static WANTED: LazyLock<String> = LazyLock::new(|| std::env::var(OVERRIDE).unwrap_or_default());
        match Self::all().iter().find(|cpu| WANTED.is_empty() || cpu.name == *WANTED) {
            Some(cpu) => Ok(cpu),
            None => {
                let names: Vec<_> = Self::all().iter().map(|cpu| cpu.name).collect();
                refuse!("{OVERRIDE} is `{}`, but this processor has only: {}", *WANTED, names.join(", "))
            }
        }
    }

    /// Adds up each run of `group` rows of `width`: the parts of a gradient that separate tasks made.
    fn sum_parts(&self, parts: Vec<f32>, group: usize, width: usize) -> Vec<f32> {
        if group == 1 {
            return parts;
        }
        let mut sums = Uninit::new(parts.len() / group);
        let block = parallel::block_rows(width) * width;
        parallel::for_each(sums.chunks(block).zip(parts.chunks(block * group)), |(sums, parts)| {
            let sums = sums.init_row();
            with_simd!(self.isa, |s| {
                for (sum, parts) in sums.chunks_mut(width).zip(parts.chunks(group * width)) {
                    sum.fill(0.0);
                    for part in parts.chunks(width) {
                        s.add_scaled(sum, 1.0, part);
                    }
                }
            });
        });
        sums.finish()
    }

    /// Adds up all rows of `width`, of which there may be none.
    fn sum_rows(&self, parts: Vec<f32>, width: usize) -> Vec<f32> {
        match parts.len() / width {
            0 => vec![0.0; width],
            rows => self.sum_parts(parts, rows, width),
        }
    }
}

/// Cuts `range` into pieces of `step`, the last of which may be shorter.
fn steps(
    range: Range<usize>,
    step: usize,
) -> impl DoubleEndedIterator<Item = Range<usize>> + ExactSizeIterator + Clone {
    range.clone().step_by(step).map(move |start| start..range.end.min(start + step))
}

impl Machine for Cpu {
    fn describe(&self) -> String {
        format!("cpu ({}, {} threads)", self.name, rayon::current_num_threads())
    }
}

impl Backend for Cpu {
    fn add(&self, a: &Tensor, b: &Tensor) -> Result<Tensor> {
        let shape = a.shape();
        let a = Host::of(a)?;
        let b = Host::of(b)?;
        let mut sum = Uninit::new(a.len());
        parallel::for_each(sum.chunks(BLOCK).zip(a.chunks(BLOCK).zip(b.chunks(BLOCK))), |(sum, (a, b))| {
            let sum = sum.init_row();
            with_simd!(self.isa, |s| {
                for at in s.offsets(sum.len()) {
                    (s.load(a, at) + s.load(b, at)).store(sum, at);
                }
            });
        });
        sum.into_tensor(shape)
    }

    fn row_losses(&self, logits: &Tensor, targets: &Tensor, gradient: Option<DType>) -> Result<RowLosses> {
        loss::row_losses(self, logits, &targets.to_vec1()?, gradient.is_some())
    }

    fn sparse_read(
        &self,
        op: &SparseRead,
        queries: &Tensor,
        pairs: &Tensor,
        memory: &SparseMemory,
    ) -> Result<Tensor> {
        sparse::read(self, op, queries, pairs, memory)
    }
}
