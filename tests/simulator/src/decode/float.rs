//! Floating-point arithmetic. The `.approx` instructions are at least as exact as a GPU's.

use super::rounding::{Half, Rounding};
use super::{Decoded, Decoder, Refusal};

/// The instructions that `f32` and `f64` share, rounded to nearest.
macro_rules! arithmetic {
    ($self:ident, $name:ident, $t:ty) => {
        match $name {
            "add" => $self.binary(|a: $t, b: $t| a + b),
            "sub" => $self.binary(|a: $t, b: $t| a - b),
            "mul" => $self.binary(|a: $t, b: $t| a * b),
            "div" => $self.binary(|a: $t, b: $t| a / b),
            "fma" | "mad" => $self.ternary(<$t>::mul_add),
            "rcp" => $self.unary(<$t>::recip),
            "sqrt" => $self.unary(<$t>::sqrt),
            "rsqrt" => $self.unary(|a: $t| f64::from(a).sqrt().recip() as $t),
            "neg" => $self.unary(|a: $t| -a),
            "abs" => $self.unary(<$t>::abs),
            "copysign" => $self.binary(|sign: $t, magnitude: $t| magnitude.copysign(sign)),
            "min" | "max" => {
                let (least, keep_nan) = ($name == "min", $self.take("NaN"));
                $self.binary(move |a: $t, b: $t| match (a.is_nan(), b.is_nan()) {
                    (false, false) => {
                        if a.total_cmp(&b).is_lt() == least {
                            a
                        } else {
                            b
                        }
                    }
                    (first_is_nan, _) => {
                        if first_is_nan == keep_nan {
                            a
                        } else {
                            b
                        }
                    }
                })
            }
            "testp" => match $self.take_any(&["finite", "infinite", "number", "notanumber"]) {
                Some("finite") => $self.unary(<$t>::is_finite),
                Some("infinite") => $self.unary(<$t>::is_infinite),
                Some("number") => $self.unary(|a: $t| !a.is_nan()),
                Some(_) => $self.unary(<$t>::is_nan),
                None => Err(Refusal::Unknown),
            },
            _ => Err(Refusal::Unknown),
        }
    };
}

impl Decoder<'_> {
    pub fn float(&mut self, name: &str, ty: &str) -> Decoded {
        if let Some(format) = Half::named(ty) {
            return self.half(name, format, ty.ends_with("x2"));
        }
        match ty {
            "f32" => self.single(name),
            "f64" => {
                if let Some(mode) = self.take_any(&["rz", "rm", "rp"]).map(Rounding::named) {
                    return self.directed_double(name, mode);
                }
                self.take_any(&["rn", "approx"]);
                if self.take("ftz") {
                    self.before(1, |x: f64| if x.is_subnormal() { 0f64.copysign(x) } else { x })?;
                }
                arithmetic!(self, name, f64)
            }
            _ => Err(Refusal::Unknown),
        }
    }

    /// Takes `.ftz`, and if it is there flushes the first `sources` sources.
    pub fn flush_sources(&mut self, sources: usize) -> Decoded<bool> {
        let flushing = self.take("ftz");
        if flushing {
            (1..=sources).try_for_each(|index| self.before(index, flush))?;
        }
        Ok(flushing)
    }

    fn single(&mut self, name: &str) -> Decoded {
        let flushing = self.flush_sources(self.operands.len().saturating_sub(1))?;
        let precision = self.take_any(&["rn", "rz", "rm", "rp", "approx", "full"]);
        match (name, precision) {
            (_, Some(mode @ ("rz" | "rm" | "rp"))) => self.directed(name, Rounding::named(mode)),
            ("ex2", Some("approx")) => self.unary(exp2),
            ("lg2", Some("approx")) => self.unary(f32::log2),
            ("sin", Some("approx")) => self.unary(f32::sin),
            ("cos", Some("approx")) => self.unary(f32::cos),
            ("tanh", Some("approx")) => self.unary(f32::tanh),
            // A GPU multiplies by a reciprocal, which vanishes for a divisor above 2^126.
            ("div", Some("approx")) => self.binary(|a: f32, b: f32| a * flush(b.recip())),
            _ => arithmetic!(self, name, f32),
        }?;
        if flushing {
            self.after(flush)?;
        }
        if self.take("sat") { self.after(saturate) } else { Ok(()) }
    }

    fn directed(&mut self, name: &str, mode: Rounding) -> Decoded {
        match name {
            "add" => self.binary(move |a, b| mode.fused(a, 1.0, b)),
            "sub" => self.binary(move |a, b| mode.fused(b, -1.0, a)),
            "fma" | "mad" => self.ternary(
                #[inline(always)]
                move |a, b, c| mode.fused(a, b, c),
            ),
            "mul" => self.binary(move |a: f32, b: f32| mode.single(f64::from(a) * f64::from(b), 0.0)),
            "div" => self.binary(move |a: f32, b: f32| mode.single(f64::from(a) / f64::from(b), 0.0)),
            "rcp" => self.unary(move |a: f32| mode.single(f64::from(a).recip(), 0.0)),
            "sqrt" => self.unary(move |a: f32| mode.single(f64::from(a).sqrt(), 0.0)),
            _ => Err(Refusal::Unknown),
        }
    }

    fn directed_double(&mut self, name: &str, mode: Rounding) -> Decoded {
        match name {
            "add" => self.binary(move |a, b| mode.double(mode.sum(a, b))),
            "sub" => self.binary(move |a, b: f64| mode.double(mode.sum(a, -b))),
            "mul" => self.binary(move |a: f64, b: f64| mode.double((a * b, a.mul_add(b, -(a * b))))),
            _ => Err(Refusal::Unknown),
        }
    }

    fn half(&mut self, name: &str, format: Half, paired: bool) -> Decoded {
        self.take("rn");
        let (sources, f): (usize, fn(f64, f64, f64) -> f64) = match name {
            "neg" => (1, |a, _, _| -a),
            "abs" => (1, |a, _, _| a.abs()),
            "add" => (2, |a, b, _| a + b),
            "sub" => (2, |a, b, _| a - b),
            "mul" => (2, |a, b, _| a * b),
            "min" if self.take("NaN") => (2, |a, b, _| if a.is_nan() || a < b { a } else { b }),
            "max" if self.take("NaN") => (2, |a, b, _| if a.is_nan() || a > b { a } else { b }),
            "min" => (2, |a, b, _| a.min(b)),
            "max" => (2, |a, b, _| a.max(b)),
            "fma" => (3, |a, b, c| a * b + c),
            _ => return Err(Refusal::Unknown),
        };
        let d = self.result::<u32>(sources)?;
        let rows =
            [self.source::<u32>(1)?, self.source::<u32>(sources.min(2))?, self.source::<u32>(sources)?];
        self.map3(d, rows, move |a: u32, b: u32, c: u32| {
            let part = |shift: u32| {
                let [a, b, c] = [a, b, c].map(|bits| format.widen((bits >> shift) as u16).into());
                u32::from(format.round(f(a, b, c), Rounding::Nearest)) << shift
            };
            if paired { part(0) | part(16) } else { part(0) }
        })
    }
}

#[inline(always)]
pub fn flush(x: f32) -> f32 {
    if x.abs() < f32::MIN_POSITIVE { 0f32.copysign(x) } else { x }
}

/// Clamps to `[0, 1]`, with NaN becoming 0.
#[inline(always)]
pub fn saturate(x: f32) -> f32 {
    if x > 0.0 { x.min(1.0) } else { 0.0 }
}

/// `2^x`, in a form that vectorises: a Taylor series about the nearest whole power.
#[inline(always)]
fn exp2(x: f32) -> f32 {
    /// Adding this leaves a small whole number in the low bits of a double.
    const SHIFTER: f64 = (3u64 << 51) as f64;
    let x = f64::from(x).clamp(-200.0, 200.0);
    let shifted = x + SHIFTER;
    let fraction = (x - (shifted - SHIFTER)) * std::f64::consts::LN_2;
    let mut series = 1.0 / 40320.0;
    for factorial in [5040.0, 720.0, 120.0, 24.0, 6.0, 2.0, 1.0, 1.0] {
        series = fraction.mul_add(series, 1.0 / factorial);
    }
    (series * f64::from_bits(shifted.to_bits().wrapping_add(1023) << 52)) as f32
}
