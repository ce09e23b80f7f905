//! `mov` and `cvt`.

use super::float::{flush, saturate};
use super::rounding::{Half, Rounding};
use super::{Decoded, Decoder, Refusal};
use crate::ptx::Operand;
use crate::registers::Value;

/// The bits of an `f32` that a `tf32` keeps.
pub const TF32: u32 = !0x1FFF;

#[derive(Clone, Copy)]
enum Format {
    Integer { bits: u32, signed: bool },
    Half(Half),
    Single,
    Double,
}

/// Any value of any format, exactly.
enum Number {
    Whole(i128),
    Real(f64),
}

impl Format {
    fn named(ty: &str, size: usize) -> Decoded<Self> {
        Ok(match ty {
            "f16" => Self::Half(Half::Ieee),
            "bf16" => Self::Half(Half::Brain),
            "f32" => Self::Single,
            "f64" => Self::Double,
            _ if ty.starts_with(['s', 'u']) => {
                Self::Integer { bits: 8 * size as u32, signed: ty.starts_with('s') }
            }
            _ => return Err(Refusal::Unknown),
        })
    }

    fn read(self, raw: u64) -> Number {
        match self {
            Self::Integer { bits, signed: true } => {
                Number::Whole(i128::from(raw) << (128 - bits) >> (128 - bits))
            }
            Self::Integer { bits, signed: false } => Number::Whole(i128::from(raw) & ((1 << bits) - 1)),
            Self::Half(half) => Number::Real(half.widen(raw as u16).into()),
            Self::Single => Number::Real(f32::decode(raw).into()),
            Self::Double => Number::Real(f64::decode(raw)),
        }
    }
}

/// A `cvt` between any two scalar formats.
#[derive(Clone, Copy)]
struct Conversion {
    to: Format,
    from: Format,
    rounding: Rounding,
    /// Whether to round to a whole number.
    integral: bool,
    saturating: bool,
}

impl Conversion {
    #[inline(never)]
    fn apply(self, raw: u64) -> u64 {
        let (value, residue, whole) = match self.from.read(raw) {
            Number::Whole(n) => (n as f64, (n - n as f64 as i128) as f64, Some(n)),
            Number::Real(x) => (if self.integral { self.rounding.integral(x) } else { x }, 0.0, None),
        };
        match self.to {
            Format::Integer { bits, signed } => {
                let least = if signed { -1 << (bits - 1) } else { 0 };
                match whole {
                    Some(n) if !self.saturating => (((n - least) & ((1 << bits) - 1)) + least) as u64,
                    _ => whole.unwrap_or(value as i128).clamp(least, least + (1 << bits) - 1) as u64,
                }
            }
            Format::Half(half) => half.round(value, self.rounding).into(),
            Format::Single => match whole {
                Some(n) if self.rounding == Rounding::Nearest => (n as f32).encode(),
                _ => self.rounding.single(value, residue).encode(),
            },
            Format::Double => self.rounding.double((value, residue)).encode(),
        }
    }
}

impl Decoder<'_> {
    pub fn mov(&mut self) -> Decoded {
        let (_, size) = self.take_sized_type()?;
        match (&self.current.operands[..], size) {
            ([Operand::List(parts), _], 4 | 8) if matches!(parts.len(), 2 | 4) => self.unpack(parts, size),
            ([_, Operand::List(parts)], 4 | 8) if matches!(parts.len(), 2 | 4) => self.pack(parts, size),
            (_, 8) => self.unary(|a: u64| a),
            _ => self.unary(|a: u32| a),
        }
    }

    fn unpack(&mut self, parts: &[Operand], size: usize) -> Decoded {
        let whole = if size == 8 { self.source::<u64>(1)? } else { self.source::<u32>(1)? };
        let bits = (8 * size / parts.len()) as u32;
        for (part, start) in parts.iter().zip((0..).step_by(bits as usize)) {
            let d = self.output::<u32>(part)?;
            self.map(d, whole + start / 32, move |word: u32| word >> (start % 32) & !0 >> (32 - bits))?;
        }
        Ok(())
    }

    fn pack(&mut self, parts: &[Operand], size: usize) -> Decoded {
        let whole = if size == 8 { self.result::<u64>(1)? } else { self.result::<u32>(1)? };
        let parts = parts.iter().map(|part| self.input::<u32>(part)).collect::<Decoded<Vec<_>>>()?;
        let halves = |low: u16, high: u16| u32::from(high) << 16 | u32::from(low);
        for (word, parts) in (whole..).zip(parts.chunks(4 * parts.len() / size)) {
            match *parts {
                [all] => self.map(word, all, |all: u32| all),
                [low, high] => self.map2(word, [low, high], halves),
                _ => Err(Refusal::Operands),
            }?;
        }
        Ok(())
    }

    pub fn convert(&mut self) -> Decoded {
        let (to, from) = (self.take_sized_type()?, self.take_sized_type()?);
        let mode = self.take_any(&["rn", "rz", "rm", "rp", "rna", "rni", "rzi", "rmi", "rpi"]);
        let rounding = mode.map_or(Rounding::Nearest, Rounding::named);
        let flushing = self.flush_sources(usize::from(from.0 == "f32"))?;
        let saturating = (to.0 == "f32" || !to.0.contains('f')) && self.take("sat");
        let pair = |high: u16, low: u16| u32::from(high) << 16 | u32::from(low);
        // The last arm gives the same answers as any scalar arm above it, but does not vectorise.
        match (to.0, from.0, mode) {
            ("tf32", "f32", Some("rna")) => self
                .unary(|x: f32| if x.is_nan() { !0 >> 1 } else { x.to_bits().wrapping_add(0x1000) } & TF32),
            (_, _, Some("rna")) => Err(Refusal::Unknown),
            ("bf16x2", "f32", Some("rn")) => {
                self.binary(move |a, b| pair(Half::Brain.nearest(a), Half::Brain.nearest(b)))
            }
            ("bf16x2" | "f16x2", "f32", Some("rn" | "rz")) => {
                let half = Half::named(to.0).ok_or(Refusal::Unknown)?;
                self.binary(move |a: f32, b: f32| {
                    pair(half.round(a.into(), rounding), half.round(b.into(), rounding))
                })
            }
            ("bf16", "f32", Some("rn")) => self.unary(|x| Half::Brain.nearest(x)),
            ("f32", "bf16", None) => self.unary(|bits| Half::Brain.widen(bits)),
            ("f32", "f32", None) => self.unary(|x: f32| x),
            ("f32", "f32", Some("rni" | "rzi" | "rmi" | "rpi")) => {
                self.unary(move |x: f32| rounding.integral(x.into()) as f32)
            }
            ("f32", "f64", Some("rn")) => self.unary(|x: f64| x as f32),
            ("f64", "f32", None) => self.unary(|x: f32| f64::from(x)),
            ("f32", "s32", Some("rn")) => self.unary(|n: i32| n as f32),
            ("f32", "u32", Some("rn")) => self.unary(|n: u32| n as f32),
            ("s32", "f32", Some(_)) => self.unary(move |x: f32| rounding.integral(x.into()) as i32),
            ("u64" | "s64", "u32", None) => self.unary(|n: u32| u64::from(n)),
            ("u64" | "s64", "s32", None) if !saturating => self.unary(|n: i32| i64::from(n)),
            ("u32" | "s32", "u64" | "s64", None) if !saturating => self.unary(|n: u32| n),
            ("u32" | "s32", "s16", None) if !saturating => self.unary(|n: i16| i32::from(n)),
            ("u32" | "s32", "u16", None) | ("u16", "u32" | "u64", None) if !saturating => {
                self.unary(|n: u16| n)
            }
            _ => self.convert_any(Conversion {
                to: Format::named(to.0, to.1)?,
                from: Format::named(from.0, from.1)?,
                rounding,
                integral: mode.is_some_and(|mode| mode.ends_with('i')),
                saturating,
            }),
        }?;
        if to.0 == "f32" && flushing {
            self.after(flush)?;
        }
        if to.0 == "f32" && saturating { self.after(saturate) } else { Ok(()) }
    }

    fn convert_any(&mut self, conversion: Conversion) -> Decoded {
        if !matches!(conversion.from, Format::Double | Format::Integer { bits: 64, .. }) {
            self.before(1, |word: u32| u64::from(word))?;
        }
        if self.is_wide(&self.operand(0)?) {
            self.unary(move |raw| conversion.apply(raw))
        } else {
            self.unary(move |raw| conversion.apply(raw) as u32)
        }
    }
}
