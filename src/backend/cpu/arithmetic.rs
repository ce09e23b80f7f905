//! How a matmul multiplies: in f32, or in bf16, with one or two numbers to a lane.

use super::element::Element;
use super::matrix::{Mat, MatMut, Tile, copy};
use super::simd::{Simd, Vector, run_once};

/// Which axis of an operand the matmul sums over.
#[derive(Clone, Copy)]
pub enum Depth {
    Rows,
    Cols,
}

pub trait Arithmetic<S: Simd>: Copy + Sync {
    /// How many terms of the sum a packed lane holds.
    const TERMS: usize = 1;
    /// Whether packing changes no number, so that it may be left out.
    const IS_EXACT: bool = false;
    /// What the microkernel does with the packed numbers.
    type Kernel: Multiply<S>;

    fn kernel(self) -> Self::Kernel;

    /// Copies `from` into the form that is multiplied. `stage` has room for the transpose of `to`.
    fn pack<E: Element>(self, s: S, to: MatMut, from: Mat<E>, depth: Depth, stage: &mut Tile);
}

pub trait Multiply<S: Simd>: Copy {
    /// Runs `body` in a function of its own that may use the instructions.
    fn enable(self, s: S, body: impl FnOnce());

    fn mul_add(self, a: Vector<S>, b: Vector<S>, sum: Vector<S>) -> Vector<S>;
}

#[derive(Clone, Copy)]
pub struct Exact;

impl<S: Simd> Multiply<S> for Exact {
    #[inline(always)]
    fn enable(self, s: S, body: impl FnOnce()) {
        run_once(s, body);
    }

    #[inline(always)]
    fn mul_add(self, a: Vector<S>, b: Vector<S>, sum: Vector<S>) -> Vector<S> {
        a.mul_add(b, sum)
    }
}

impl<S: Simd> Arithmetic<S> for Exact {
    const IS_EXACT: bool = true;
    type Kernel = Self;

    fn kernel(self) -> Self {
        self
    }

    #[inline(always)]
    fn pack<E: Element>(self, s: S, to: MatMut, from: Mat<E>, _: Depth, _: &mut Tile) {
        copy(s, to, from);
    }
}

/// bf16 on a processor without instructions for it: the operands are rounded, and multiplied as f32.
#[derive(Clone, Copy)]
pub struct Rounded;

impl<S: Simd> Arithmetic<S> for Rounded {
    type Kernel = Exact;

    fn kernel(self) -> Exact {
        Exact
    }

    #[inline(always)]
    fn pack<E: Element>(self, s: S, mut to: MatMut, from: Mat<E>, _: Depth, _: &mut Tile) {
        match E::as_f32(from) {
            Some(from) if !from.is_transposed() => {
                for row in 0..from.height() {
                    let (to, from) = (to.row(row), from.row(row));
                    for (to, from) in to.chunks_exact_mut(S::LANES).zip(from.chunks_exact(S::LANES)) {
                        s.load_whole(from, 0).rounded_to_bf16().store_whole(to, 0);
                    }
                    let rest = from.len() - from.len() % S::LANES;
                    s.load(from, rest).rounded_to_bf16().store(to, rest);
                }
            }
            Some(from) => {
                copy(s, to.reborrow(), from);
                for row in 0..from.height() {
                    let row = to.row(row);
                    for at in s.offsets(row.len()) {
                        s.load(row, at).rounded_to_bf16().store(row, at);
                    }
                }
            }
            None => copy(s, to, from),
        }
    }
}

#[cfg(target_arch = "x86_64")]
pub use x86::Paired;

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::{
        __m512, __m512bh, __m512i, _mm512_cvtne2ps_pbh, _mm512_dpbf16_ps, _mm512_permutexvar_epi16,
    };
    use std::mem::transmute;

    use bytemuck::cast;
    use pulp::x86::V4;

    use super::*;

    /// AVX-512's bf16 dot product, with the proof that this processor has it.
    ///
    /// A lane pairs a term from the first half of the sum with one from the second. So packing works element by
    /// element whichever way a matrix lies, and packed matrices move and transpose as if they were f32.
    #[derive(Clone, Copy)]
    pub struct Paired(V4);

    impl Paired {
        pub fn detect(s: V4) -> Option<Self> {
            is_x86_feature_detected!("avx512bf16").then_some(Self(s))
        }

        /// Rounds `first` and `second`, which may be the smaller, into the halves of each lane.
        #[inline(never)]
        fn pair<E: Element>(self, s: V4, mut to: MatMut, [first, second]: [Mat<E>; 2]) {
            let interleaved: [u16; 32] = std::array::from_fn(|i| (i / 2 + i % 2 * 16) as u16);
            self.enable(
                s,
                #[inline(always)]
                || {
                    for row in 0..first.height() {
                        let to = to.row(row);
                        let first = first.row(row);
                        let second = second.row_or_empty(row);
                        for at in s.offsets(first.len()) {
                            // SAFETY: `self` and `s` prove the instructions, and all three types are 64 plain bytes.
                            let pairs = unsafe {
                                let both = _mm512_cvtne2ps_pbh(
                                    cast(E::load(s, second, at).raw()),
                                    cast(E::load(s, first, at).raw()),
                                );
                                _mm512_permutexvar_epi16(
                                    cast(interleaved),
                                    transmute::<__m512bh, __m512i>(both),
                                )
                            };
                            s.wrap(cast(pairs)).store(to, at);
                        }
                    }
                },
            );
        }
    }

    impl Multiply<V4> for Paired {
        #[inline(always)]
        fn enable(self, _: V4, body: impl FnOnce()) {
            #[target_feature(
                enable = "avx512bf16,avx512f,avx512bw,avx512cd,avx512dq,avx512vl,bmi1,bmi2,lzcnt,popcnt"
            )]
            fn enabled(body: impl FnOnce()) {
                body();
            }
            // SAFETY: `self` proves the first feature, and `V4` the others.
            unsafe { enabled(body) }
        }

        #[inline(always)]
        fn mul_add(self, a: Vector<V4>, b: Vector<V4>, sum: Vector<V4>) -> Vector<V4> {
            // SAFETY: as in `pair`.
            let total = unsafe {
                let [a, b] = [
                    transmute::<__m512, __m512bh>(cast(a.raw())),
                    transmute::<__m512, __m512bh>(cast(b.raw())),
                ];
                _mm512_dpbf16_ps(cast(sum.raw()), a, b)
            };
            self.0.wrap(cast(total))
        }
    }

    impl Arithmetic<V4> for Paired {
        const TERMS: usize = 2;
        type Kernel = Self;

        fn kernel(self) -> Self {
            self
        }

        #[inline(always)]
        fn pack<E: Element>(self, s: V4, to: MatMut, from: Mat<E>, depth: Depth, stage: &mut Tile) {
            let (height, width) = (to.view().height(), to.view().width());
            let halves = match depth {
                Depth::Rows => [from.rows(0..height), from.rows(height..from.height())],
                Depth::Cols => [from.cols(0..width), from.cols(width..from.width())],
            };
            if from.is_transposed() {
                self.pair(s, stage.corner_mut(width, height), halves.map(Mat::t));
                copy(s, to, stage.corner(width, height).t());
            } else {
                self.pair(s, to, halves);
            }
        }
    }
}
