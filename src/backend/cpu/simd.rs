//! Vectors of f32 on whichever instruction set the processor has.
//!
//! A kernel is written once, generic over [`Simd`], and [`with_simd!`] compiles a copy for each
//! [`Isa`]. Only code inlined into that macro gets the wide instructions, so everything that
//! touches a [`Vector`] is `#[inline(always)]`, and uses loops where it might have used closures.

use std::iter::StepBy;
use std::ops::{Add, AddAssign, Div, Mul, MulAssign, Neg, Range, Sub};

use bytemuck::cast;

/// The most lanes that any instruction set has. Scratch rows are padded to a multiple of it.
pub const MAX_LANES: usize = 16;

/// 2^-80, below which a decay, a state or a gradient counts as nothing. Those fade through the subnormal numbers all the
/// time, and many x86 cores take a hundred cycles over each. Rust assumes that the processor's mode for flushing them is
/// off, so kernels stop short of them by themselves, with room for a few more factors.
const NEGLIGIBLE: f32 = 1.0 / (1_u128 << 80) as f32;

/// An instruction set, with the proof that this processor has it.
#[derive(Clone, Copy, Debug)]
pub enum Isa {
    #[cfg(target_arch = "x86_64")]
    Avx512(pulp::x86::V4),
    #[cfg(target_arch = "x86_64")]
    Avx2(pulp::x86::V3),
    #[cfg(target_arch = "aarch64")]
    Neon(pulp::aarch64::Neon),
    Portable(pulp::Scalar128b),
}

impl Isa {
    /// Those that this processor has, by name, the best first.
    pub fn available() -> impl Iterator<Item = (&'static str, Isa)> {
        let all = [
            #[cfg(target_arch = "x86_64")]
            ("avx512", pulp::x86::V4::try_new().map(Isa::Avx512)),
            #[cfg(target_arch = "x86_64")]
            ("avx2", pulp::x86::V3::try_new().map(Isa::Avx2)),
            #[cfg(target_arch = "aarch64")]
            ("neon", pulp::aarch64::Neon::try_new().map(Isa::Neon)),
            ("portable", Some(Isa::Portable(pulp::Scalar128b))),
        ];
        all.into_iter().filter_map(|(name, isa)| Some((name, isa?)))
    }
}

/// Evaluates `$body` with `$s` bound to the [`Simd`] of `$isa`.
macro_rules! with_simd {
    ($isa:expr, |$s:ident| $body:expr) => {{
        use $crate::backend::cpu::simd::{Isa, enable};
        match $isa {
            #[cfg(target_arch = "x86_64")]
            Isa::Avx512($s) => enable!($s, $body),
            #[cfg(target_arch = "x86_64")]
            Isa::Avx2($s) => enable!($s, $body),
            #[cfg(target_arch = "aarch64")]
            Isa::Neon($s) => enable!($s, $body),
            Isa::Portable($s) => enable!($s, $body),
        }
    }};
}

/// Evaluates `$body` in a function of its own that may use the instructions of `$s`.
macro_rules! enable {
    ($s:expr, $body:expr) => {
        $crate::backend::cpu::simd::run_once(
            $s,
            #[inline(always)]
            || $body,
        )
    };
}

pub(super) use {enable, with_simd};

/// The `FnOnce` bound matters. Any other closure is called through a shim that is not inlined, and so
/// loses the wide instructions.
#[inline(always)]
pub fn run_once<S: Simd, T>(s: S, body: impl FnOnce() -> T) -> T {
    s.vectorize(body)
}

pub trait Simd: pulp::Simd {
    const LANES: usize = Self::F32_LANES;
    /// Whether there are 32 vector registers and not 16.
    const ROOMY: bool = Self::REGISTER_COUNT >= 32;

    /// Interleaves the lanes of `a` and `b`: `a0 b0 a1 b1 ...`.
    #[inline(always)]
    fn zip(self, a: Self::f32s, b: Self::f32s) -> [Self::f32s; 2] {
        let (pair, mut zipped) = ([a, b], [a, b]);
        let from: &[f32] = bytemuck::cast_slice(&pair);
        for (lane, to) in bytemuck::cast_slice_mut(&mut zipped).iter_mut().enumerate() {
            *to = from[lane % 2 * Self::LANES + lane / 2];
        }
        zipped
    }

    #[inline(always)]
    fn splat(self, x: f32) -> Vector<Self> {
        Vector(self.splat_f32s(x), self)
    }

    /// Widens the bits of bf16 numbers.
    ///
    /// # Safety
    /// `LANES` of them must be readable at `from`.
    #[inline(always)]
    unsafe fn read_bf16(self, from: *const u16) -> Self::f32s {
        let mut lanes = [self.splat_f32s(0.0)];
        for (lane, to) in bytemuck::cast_slice_mut(&mut lanes).iter_mut().enumerate() {
            // SAFETY: the caller's promise.
            *to = u32::from(unsafe { *from.add(lane) }) << 16;
        }
        lanes[0]
    }

    #[inline(always)]
    fn wrap(self, raw: Self::f32s) -> Vector<Self> {
        Vector(raw, self)
    }

    /// Each lane's own index.
    #[inline(always)]
    fn lane_numbers(self) -> Vector<Self> {
        const NUMBERS: [f32; MAX_LANES] =
            [0., 1., 2., 3., 4., 5., 6., 7., 8., 9., 10., 11., 12., 13., 14., 15.];
        self.load_whole(&NUMBERS, 0)
    }

    /// The offset of each vector in a row of `len` elements.
    #[inline(always)]
    fn offsets(self, len: usize) -> StepBy<Range<usize>> {
        (0..len).step_by(Self::LANES)
    }

    /// The vector at `row[at..]`, with zeros past the row's end.
    #[inline(always)]
    fn load(self, row: &[f32], at: usize) -> Vector<Self> {
        if at + Self::LANES <= row.len() {
            self.load_whole(row, at)
        } else {
            Vector(self.partial_load_f32s(row.get(at..).unwrap_or_default()), self)
        }
    }

    /// The vector at `row[at..]`, all of which must lie in the row.
    #[inline(always)]
    fn load_whole(self, row: &[f32], at: usize) -> Vector<Self> {
        // SAFETY: the slice holds a whole vector.
        unsafe { self.read(row[at..at + Self::LANES].as_ptr()) }
    }

    /// # Safety
    /// `LANES` elements must be readable at `from`.
    #[inline(always)]
    unsafe fn read(self, from: *const f32) -> Vector<Self> {
        // SAFETY: the caller's promise; any bits are a valid vector.
        Vector(unsafe { from.cast::<Self::f32s>().read_unaligned() }, self)
    }

    #[inline(always)]
    fn dot(self, a: &[f32], b: &[f32]) -> f32 {
        let mut sum = self.splat(0.0);
        for at in self.offsets(a.len()) {
            sum = self.load(a, at).mul_add(self.load(b, at), sum);
        }
        sum.sum()
    }

    #[inline(always)]
    fn sum(self, row: &[f32]) -> f32 {
        let mut sum = self.splat(0.0);
        for at in self.offsets(row.len()) {
            sum += self.load(row, at);
        }
        sum.sum()
    }

    /// `to = factor * from`, with zeros where `from` is the shorter.
    #[inline(always)]
    fn set_scaled(self, to: &mut [f32], factor: f32, from: &[f32]) {
        for at in self.offsets(to.len()) {
            (self.load(from, at) * factor).store(to, at);
        }
    }

    /// `sum += factor * x`.
    #[inline(always)]
    fn add_scaled(self, sum: &mut [f32], factor: f32, x: &[f32]) {
        for at in self.offsets(sum.len()) {
            self.load(x, at).mul_add(self.splat(factor), self.load(sum, at)).store(sum, at);
        }
    }

    /// `row *= factor`, for what will be multiplied again and again.
    #[inline(always)]
    fn decay(self, row: &mut [f32], factor: f32) {
        for at in self.offsets(row.len()) {
            (self.load(row, at) * factor).flushed().store(row, at);
        }
    }

    /// `row *= factor`.
    #[inline(always)]
    fn scale(self, row: &mut [f32], factor: f32) {
        for at in self.offsets(row.len()) {
            (self.load(row, at) * factor).store(row, at);
        }
    }
}

#[cfg(target_arch = "x86_64")]
impl Simd for pulp::x86::V4 {
    #[inline(always)]
    unsafe fn read_bf16(self, from: *const u16) -> Self::f32s {
        // SAFETY: the caller's promise.
        let bits = unsafe { from.cast::<[u16; 16]>().read() };
        cast(self.avx512f._mm512_slli_epi32::<16>(self.avx512f._mm512_cvtepu16_epi32(cast(bits))))
    }

    #[inline(always)]
    fn zip(self, a: Self::f32s, b: Self::f32s) -> [Self::f32s; 2] {
        const LOW: [u32; 16] = [0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23];
        const HIGH: [u32; 16] = [8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31];
        let low = self.avx512f._mm512_permutex2var_ps(cast(a), cast(LOW), cast(b));
        let high = self.avx512f._mm512_permutex2var_ps(cast(a), cast(HIGH), cast(b));
        [cast(low), cast(high)]
    }
}

#[cfg(target_arch = "x86_64")]
impl Simd for pulp::x86::V3 {
    #[inline(always)]
    unsafe fn read_bf16(self, from: *const u16) -> Self::f32s {
        // SAFETY: the caller's promise.
        let bits = unsafe { from.cast::<[u16; 8]>().read() };
        cast(self.avx2._mm256_slli_epi32::<16>(self.avx2._mm256_cvtepu16_epi32(cast(bits))))
    }

    #[inline(always)]
    fn zip(self, a: Self::f32s, b: Self::f32s) -> [Self::f32s; 2] {
        let low = self.avx._mm256_unpacklo_ps(cast(a), cast(b));
        let high = self.avx._mm256_unpackhi_ps(cast(a), cast(b));
        [
            cast(self.avx._mm256_permute2f128_ps::<0x20>(low, high)),
            cast(self.avx._mm256_permute2f128_ps::<0x31>(low, high)),
        ]
    }
}

#[cfg(target_arch = "aarch64")]
impl Simd for pulp::aarch64::Neon {}

impl Simd for pulp::Scalar128b {}

/// One register of f32.
#[derive(Clone, Copy)]
pub struct Vector<S: Simd>(S::f32s, S);

impl<S: Simd> Vector<S> {
    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    pub fn raw(self) -> S::f32s {
        self.0
    }

    /// Writes to `row[at..]`, dropping lanes past the row's end.
    #[inline(always)]
    pub fn store(self, row: &mut [f32], at: usize) {
        if at + S::LANES <= row.len() {
            self.store_whole(row, at);
        } else {
            self.1.partial_store_f32s(row.get_mut(at..).unwrap_or_default(), self.0);
        }
    }

    /// Writes to `row[at..]`, where a whole vector must fit.
    #[inline(always)]
    pub fn store_whole(self, row: &mut [f32], at: usize) {
        // SAFETY: the slice holds a whole vector.
        unsafe { self.write(row[at..at + S::LANES].as_mut_ptr()) }
    }

    /// # Safety
    /// `LANES` elements must be writable at `to`.
    #[inline(always)]
    pub unsafe fn write(self, to: *mut f32) {
        // SAFETY: the caller's promise.
        unsafe { to.cast::<S::f32s>().write_unaligned(self.0) }
    }

    /// `self * factor + addend`.
    #[inline(always)]
    pub fn mul_add(self, factor: Self, addend: Self) -> Self {
        Self(self.1.mul_add_e_f32s(self.0, factor.0, addend.0), self.1)
    }

    /// `then` in the lanes where `self < bound`; `otherwise` in the rest, and where either is NaN.
    #[inline(always)]
    pub fn if_below(self, bound: Self, then: Self, otherwise: Self) -> Self {
        Self(self.1.select_f32s(self.1.less_than_f32s(self.0, bound.0), then.0, otherwise.0), self.1)
    }

    /// pulp's own is not always inlined.
    #[inline(always)]
    fn abs(self) -> Self {
        Self(cast(self.1.and_u32s(cast(self.0), self.1.splat_u32s(0x7fff_ffff))), self.1)
    }

    /// With zero for what is [`NEGLIGIBLE`].
    #[inline(always)]
    pub fn flushed(self) -> Self {
        self.abs().if_below(self.1.splat(NEGLIGIBLE), self.1.splat(0.0), self)
    }

    /// The nearest numbers that bf16 has, with ties going to the even one.
    #[inline(always)]
    pub fn rounded_to_bf16(self) -> Self {
        let s = self.1;
        let bits = cast(self.0);
        let odd = s.and_u32s(s.wrapping_dyn_shr_u32s(bits, s.splat_u32s(16)), s.splat_u32s(1));
        let carried = s.add_u32s(bits, s.add_u32s(odd, s.splat_u32s(0x7fff)));
        let rounded = Self(cast(s.and_u32s(carried, s.splat_u32s(0xffff_0000))), s);
        // The carry could take a NaN to zero.
        self.abs().if_below(s.splat(f32::INFINITY), rounded, self)
    }

    /// `self * alpha`, which comes to rest at [`NEGLIGIBLE`]. For inner loops, as it costs no more than the product.
    #[inline(always)]
    pub fn decayed(self, alpha: Self) -> Self {
        self.mul_add(alpha, self.1.splat(NEGLIGIBLE))
    }

    #[inline(always)]
    pub fn zip(self, other: Self) -> [Self; 2] {
        let [low, high] = self.1.zip(self.0, other.0);
        [Self(low, self.1), Self(high, self.1)]
    }

    #[inline(always)]
    pub fn max(self, other: Self) -> Self {
        Self(self.1.max_f32s(self.0, other.0), self.1)
    }

    #[inline(always)]
    pub fn sqrt(self) -> Self {
        Self(self.1.sqrt_f32s(self.0), self.1)
    }

    #[inline(always)]
    pub fn sum(self) -> f32 {
        self.1.reduce_sum_f32s(self.0)
    }

    #[inline(always)]
    pub fn largest(self) -> f32 {
        self.1.reduce_max_f32s(self.0)
    }

    /// `e^x` to about one unit in the last place. It is 0 where that is [`NEGLIGIBLE`], constant above 88, and keeps NaN.
    #[inline(always)]
    pub fn exp(self) -> Self {
        // Adding this rounds to an integer, and leaves that integer plus 127 in the low bits.
        const ROUNDER: f32 = 1.5 * (1 << 23) as f32 + 127.0;
        // ln 2 in two parts, the first so short that its product with the integer is exact.
        const LN_2: [f32; 2] = [355.0 / 512.0, (std::f64::consts::LN_2 - 355.0 / 512.0) as f32];
        let s = self.1;
        let x = s.splat(88.0).if_below(self, s.splat(88.0), self);
        let rounded = x.mul_add(s.splat(std::f32::consts::LOG2_E), s.splat(ROUNDER));
        let n = rounded - ROUNDER;
        let r = n.mul_add(s.splat(-LN_2[1]), n.mul_add(s.splat(-LN_2[0]), x));
        let series = r.polynomial([
            1.0,
            1.0,
            1.0 / 2.0,
            1.0 / 6.0,
            1.0 / 24.0,
            1.0 / 120.0,
            1.0 / 720.0,
            1.0 / 5040.0,
        ]);
        let power = Self(cast(s.wrapping_dyn_shl_u32s(cast(rounded.0), s.splat_u32s(23))), s);
        x.if_below(s.splat(-55.0), s.splat(0.0), series * power)
    }

    #[inline(always)]
    pub fn sigmoid(self) -> Self {
        self.1.splat(1.0) / ((-self).exp() + 1.0)
    }

    /// `ln(1 + e^x)`, accurate relative to its own size in both tails.
    #[inline(always)]
    pub fn softplus(self) -> Self {
        let zero = self.1.splat(0.0);
        let small = self.if_below(zero, self, -self).exp();
        // ln(1 + y) = 2 atanh(y / (2 + y)), whose argument here is at most 1/3.
        let t = small / (small + 2.0);
        let series =
            (t * t).polynomial([2.0, 2.0 / 3.0, 2.0 / 5.0, 2.0 / 7.0, 2.0 / 9.0, 2.0 / 11.0, 2.0 / 13.0]);
        t.mul_add(series, self.if_below(zero, zero, self))
    }

    /// `sum(coefficients[i] x^i)`.
    #[inline(always)]
    fn polynomial<const N: usize>(self, coefficients: [f32; N]) -> Self {
        let mut sum = self.1.splat(coefficients[N - 1]);
        for i in (0..N - 1).rev() {
            sum = sum.mul_add(self, self.1.splat(coefficients[i]));
        }
        sum
    }
}

macro_rules! operator {
    ($name:ident, $method:ident, $instruction:ident) => {
        impl<S: Simd> $name for Vector<S> {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self(self.1.$instruction(self.0, other.0), self.1)
            }
        }

        impl<S: Simd> $name<f32> for Vector<S> {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: f32) -> Self {
                self.$method(self.1.splat(other))
            }
        }
    };
}

operator!(Add, add, add_f32s);
operator!(Sub, sub, sub_f32s);
operator!(Mul, mul, mul_f32s);
operator!(Div, div, div_f32s);

impl<S: Simd> AddAssign for Vector<S> {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl<S: Simd> MulAssign for Vector<S> {
    #[inline(always)]
    fn mul_assign(&mut self, other: Self) {
        *self = *self * other;
    }
}

impl<S: Simd> Neg for Vector<S> {
    type Output = Self;
    #[inline(always)]
    fn neg(self) -> Self {
        Self(self.1.neg_f32s(self.0), self.1)
    }
}
