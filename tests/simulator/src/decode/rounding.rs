//! PTX's rounding modes, and the 16-bit float formats.

use half::f16;

#[derive(Clone, Copy, PartialEq)]
pub enum Rounding {
    Nearest,
    Zero,
    Down,
    Up,
}

impl Rounding {
    /// The mode of a modifier such as `rz` or `rzi`.
    pub fn named(name: &str) -> Self {
        match name.trim_end_matches('i') {
            "rz" => Self::Zero,
            "rm" => Self::Down,
            "rp" => Self::Up,
            _ => Self::Nearest,
        }
    }

    /// What to add to the bits of the nearest float, which the exact value exceeds by `excess`.
    #[inline(always)]
    fn step(self, negative: bool, excess: f64) -> i32 {
        let outward = if negative { -excess } else { excess };
        let (away, towards) = (self == Self::Up, self == Self::Down);
        let (away, towards) = if negative { (towards, away) } else { (away, towards) };
        i32::from(away & (outward > 0.0)) - i32::from((towards | (self == Self::Zero)) & (outward < 0.0))
    }

    /// Rounds `value + residue`, where `residue` is too small to change `value`.
    #[inline(always)]
    pub fn single(self, value: f64, residue: f64) -> f32 {
        let nearest = value as f32;
        let step = self.step(nearest.is_sign_negative(), value - f64::from(nearest) + residue);
        f32::from_bits(nearest.to_bits().wrapping_add_signed(step))
    }

    /// Rounds an exact value, given as the nearest double and what is left over.
    #[inline(always)]
    pub fn double(self, (value, residue): (f64, f64)) -> f64 {
        f64::from_bits(
            value.to_bits().wrapping_add_signed(self.step(value.is_sign_negative(), residue).into()),
        )
    }

    /// `a + b`, as the nearest double and what is left over.
    #[inline(always)]
    pub fn sum(self, a: f64, b: f64) -> (f64, f64) {
        // Negating twice gives an exact zero the sign that rounding down asks for.
        let sum = if self == Self::Down { -(-a - b) } else { a + b };
        let part = sum - a;
        (sum, (a - (sum - part)) + (b - part))
    }

    /// `a b + c`, for the directed modes.
    #[inline(always)]
    pub fn fused(self, a: f32, b: f32, c: f32) -> f32 {
        let (sum, residue) = self.sum(f64::from(a) * f64::from(b), c.into());
        self.single(sum, residue)
    }

    #[inline(always)]
    pub fn integral(self, x: f64) -> f64 {
        match self {
            Self::Nearest => x.round_ties_even(),
            Self::Zero => x.trunc(),
            Self::Down => x.floor(),
            Self::Up => x.ceil(),
        }
    }
}

/// The NaN that a GPU gives in either 16-bit format.
const HALF_NAN: u16 = 0x7FFF;

#[derive(Clone, Copy, PartialEq)]
pub enum Half {
    Ieee,
    Brain,
}

impl Half {
    /// The format of a type such as `f16` or `bf16x2`.
    pub fn named(ty: &str) -> Option<Self> {
        match ty.trim_end_matches("x2") {
            "f16" => Some(Self::Ieee),
            "bf16" => Some(Self::Brain),
            _ => None,
        }
    }

    #[inline(always)]
    pub fn widen(self, bits: u16) -> f32 {
        match self {
            Self::Ieee => f16::from_bits(bits).to_f32(),
            Self::Brain => f32::from_bits(u32::from(bits) << 16),
        }
    }

    #[inline(always)]
    pub fn nearest(self, x: f32) -> u16 {
        let bits = x.to_bits();
        match self {
            _ if x.is_nan() => HALF_NAN,
            Self::Ieee => f16::from_f32(x).to_bits(),
            Self::Brain => (bits.wrapping_add(0x7FFF + (bits >> 16 & 1)) >> 16) as u16,
        }
    }

    pub fn round(self, x: f64, rounding: Rounding) -> u16 {
        // An odd last bit records that the first step was inexact, so the second cannot see a false tie.
        let truncated = Rounding::Zero.single(x, 0.0);
        let nearest =
            self.nearest(f32::from_bits(truncated.to_bits() | u32::from(f64::from(truncated) != x)));
        let step = rounding.step(x.is_sign_negative(), x - f64::from(self.widen(nearest)));
        nearest.wrapping_add_signed(step as i16)
    }
}
