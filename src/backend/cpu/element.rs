//! The types that a matmul reads: f32, and bf16 for weights that are kept so. Both are f32 once they are in a register.

use candle_core::WithDType;
use half::bf16;

use super::matrix::Mat;
use super::simd::{MAX_LANES, Simd, Vector};

pub trait Element: WithDType {
    fn widen(self) -> f32;

    /// `matrix`, if it needs no widening.
    fn as_f32(matrix: Mat<Self>) -> Option<Mat>;

    /// # Safety
    /// As for [`Simd::read`].
    unsafe fn read<S: Simd>(s: S, from: *const Self) -> Vector<S>;

    /// As [`Simd::load`].
    fn load<S: Simd>(s: S, row: &[Self], at: usize) -> Vector<S>;
}

impl Element for f32 {
    #[inline(always)]
    fn widen(self) -> f32 {
        self
    }

    #[inline(always)]
    fn as_f32(matrix: Mat) -> Option<Mat> {
        Some(matrix)
    }

    #[inline(always)]
    unsafe fn read<S: Simd>(s: S, from: *const Self) -> Vector<S> {
        // SAFETY: the caller's promise.
        unsafe { s.read(from) }
    }

    #[inline(always)]
    fn load<S: Simd>(s: S, row: &[Self], at: usize) -> Vector<S> {
        s.load(row, at)
    }
}

impl Element for bf16 {
    #[inline(always)]
    fn widen(self) -> f32 {
        f32::from_bits(u32::from(self.to_bits()) << 16)
    }

    #[inline(always)]
    fn as_f32(_: Mat<Self>) -> Option<Mat> {
        None
    }

    #[inline(always)]
    unsafe fn read<S: Simd>(s: S, from: *const Self) -> Vector<S> {
        // SAFETY: the caller's promise.
        s.wrap(unsafe { s.read_bf16(from.cast()) })
    }

    #[inline(always)]
    fn load<S: Simd>(s: S, row: &[Self], at: usize) -> Vector<S> {
        if let Some(whole) = row.get(at..at + S::LANES) {
            // SAFETY: the slice holds a whole vector.
            return unsafe { Self::read(s, whole.as_ptr()) };
        }
        let mut lanes = [0.0; MAX_LANES];
        lanes.iter_mut().zip(row.iter().skip(at)).for_each(|(lane, x)| *lane = x.widen());
        s.load_whole(&lanes, 0)
    }
}
