//! The tensor-core instructions: `mma`, `ldmatrix` and `movmatrix`.
//!
//! A register holds an 8 x 4 tile of words, with lane `4 r + c` at row `r` and column `c`. In `a`, the
//! registers alternate between the upper and lower eight rows of the product and then go deeper. In
//! `b`, a tile's rows are the product's columns. In `c` and `d`, a pair of registers holds the even and
//! odd columns of eight rows.

use std::hint::black_box;

use super::convert::TF32;
use super::operands::compute;
use super::{Decoded, Decoder, Refusal};
use crate::program::{Collective, Compute, LoadMatrices, Members, Op, Precision, Space};
use crate::registers::{Lanes, Registers, Row, lanes, transpose};
use crate::simd::add_scaled;

impl Decoder<'_> {
    fn fragment<const N: usize>(&mut self, index: usize) -> Decoded<[Row; N]> {
        let items = self.items(index)?;
        let rows = items
            .iter()
            .map(|item| if index == 0 { self.output::<u32>(item) } else { self.input::<u32>(item) });
        rows.collect::<Decoded<Vec<_>>>()?.try_into().map_err(|_| Refusal::Operands)
    }

    pub fn mma(&mut self) -> Decoded {
        self.require(&["sync", "aligned"])?;
        let mma = match std::mem::take(&mut self.modifiers)[..] {
            ["m16n8k16", "row", "col", "f32", "bf16", "bf16", "f32"] => self.product::<4, 2, 2>(),
            ["m16n8k8", "row", "col", "f32", "bf16", "bf16", "f32"] => self.product::<2, 1, 2>(),
            ["m16n8k8", "row", "col", "f32", "tf32", "tf32", "f32"] => self.product::<4, 2, 1>(),
            _ => Err(Refusal::Unknown),
        }?;
        self.emit(Op::Collective(Members::Warp, mma))
    }

    /// `d = a b + c`, with `A` and `B` registers of `PACKED` elements each.
    fn product<const A: usize, const B: usize, const PACKED: usize>(&mut self) -> Decoded<Collective> {
        let (d, a) = (self.fragment::<4>(0)?, self.fragment::<A>(1)?);
        let (b, c) = (self.fragment::<B>(2)?, self.fragment::<4>(3)?);
        let operands = if PACKED == 2 { Precision::Bf16 } else { Precision::Tf32 };
        self.program.operands = self.program.operands.max(operands);
        let work = compute(
            #[inline(always)]
            move |registers, _| {
                let b = b.map(|row| by_depth(&registers[row]));
                let upper = eight_rows::<B, PACKED>(registers, &a, &b, [c[0], c[1]]);
                let lower = eight_rows::<B, PACKED>(registers, &a[1..], &b, [c[2], c[3]]);
                for (d, sums) in [(&d[..2], upper), (&d[2..], lower)] {
                    let sums = sums.as_flattened();
                    registers[d[0]] = lanes(|lane| sums[2 * lane].to_bits());
                    registers[d[1]] = lanes(|lane| sums[2 * lane + 1].to_bits());
                }
            },
        );
        let depth = 4 * B * PACKED;
        Ok(Collective::Mma { work, flops: 2 * 16 * 8 * depth as u64 })
    }

    pub fn load_matrices(&mut self) -> Decoded {
        self.require(&["sync", "aligned", "m8n8", "b16"])?;
        let rows = match self.take_any(&["x1", "x2", "x4"]).ok_or(Refusal::Unknown)? {
            "x1" => self.fragment::<1>(0)?.to_vec(),
            "x2" => self.fragment::<2>(0)?.to_vec(),
            _ => self.fragment::<4>(0)?.to_vec(),
        };
        let space = self.take_space();
        if !matches!(space, Space::Shared | Space::Generic) {
            return Err(Refusal::Unknown);
        }
        let load = LoadMatrices { address: self.address(1, space)?, rows, transposed: self.take("trans") };
        self.emit(Op::Collective(Members::Warp, Collective::LoadMatrices(Box::new(load))))
    }

    pub fn transpose_matrix(&mut self) -> Decoded {
        self.require(&["sync", "aligned", "m8n8", "trans", "b16"])?;
        let (d, a) = (self.result::<u32>(1)?, self.source::<u32>(1)?);
        let work: Compute = Box::new(move |registers, _| registers[d] = transpose(&registers[a]));
        self.emit(Op::Collective(Members::Warp, Collective::Exchange(work)))
    }
}

/// A register of `b`, with the eight columns of each depth side by side.
#[inline(always)]
fn by_depth(words: &Lanes) -> Lanes {
    lanes(|at| words[at % 8 * 4 + at / 8])
}

/// Eight rows of a product, from every other register of `a`.
#[inline(always)]
fn eight_rows<const B: usize, const PACKED: usize>(
    registers: &Registers,
    a: &[Row],
    b: &[Lanes; B],
    c: [Row; 2],
) -> [[f32; 8]; 8] {
    let (even, odd) = (&registers[c[0]], &registers[c[1]]);
    let mut sums = [[0.0; 8]; 8];
    for (lane, pair) in sums.as_flattened_mut().chunks_exact_mut(2).enumerate() {
        (pair[0], pair[1]) = (f32::from_bits(even[lane]), f32::from_bits(odd[lane]));
    }
    for step in 0..B {
        for part in 0..PACKED {
            let a = unpack::<PACKED>(&registers[a[2 * step]], part);
            let b = unpack::<PACKED>(&b[step], part);
            // From memory, a broadcast is a load. From a register, it would be a slower shuffle.
            let (a, b) = black_box((&a, &b));
            for (depth, terms) in b.as_chunks::<8>().0.iter().enumerate() {
                for (row, sum) in sums.iter_mut().enumerate() {
                    add_scaled(sum, a[4 * row + depth], terms);
                }
            }
        }
    }
    sums
}

/// One of the `PACKED` elements of each word: two bf16 or one tf32.
#[inline(always)]
fn unpack<const PACKED: usize>(words: &Lanes, part: usize) -> Lanes<f32> {
    let (shift, kept) = if PACKED == 2 { (16 - 16 * part, 0xFFFF_0000) } else { (0, TF32) };
    lanes(|lane| f32::from_bits(words[lane] << shift & kept))
}
