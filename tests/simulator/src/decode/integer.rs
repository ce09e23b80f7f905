//! Integer, bit and predicate arithmetic.

use super::{Decoded, Decoder, Refusal};
use crate::ptx::Operand;

/// The instructions that every integer type has. `$double` is twice as wide, and `$wide` holds the
/// result of `.wide`.
macro_rules! arithmetic {
    ($self:ident, $name:ident, $t:ty, $double:ty, $wide:ty) => {{
        const BITS: u32 = <$t>::BITS;
        let high = |a: $t, b: $t| ((a as $double * b as $double) >> BITS) as $t;
        let wide = |a: $t, b: $t| (a as $wide).wrapping_mul(b as $wide);
        let part = if matches!($name, "mul" | "mad") { $self.take_any(&["lo", "hi", "wide"]) } else { None };
        match ($name, part) {
            ("add", _) => $self.binary(<$t>::wrapping_add),
            ("sub", _) => $self.binary(<$t>::wrapping_sub),
            ("mul", Some("lo")) => $self.binary(<$t>::wrapping_mul),
            ("mul", Some("hi")) => $self.binary(high),
            ("mul", Some("wide")) if BITS < 64 => $self.binary(wide),
            ("mad", Some("lo")) => $self.ternary(|a: $t, b: $t, c: $t| a.wrapping_mul(b).wrapping_add(c)),
            ("mad", Some("hi")) => $self.ternary(move |a, b, c: $t| high(a, b).wrapping_add(c)),
            ("mad", Some("wide")) if BITS < 64 => {
                $self.ternary(move |a, b, c: $wide| wide(a, b).wrapping_add(c))
            }
            ("div", _) => $self.binary(|a: $t, b: $t| if b == 0 { !0 } else { a.wrapping_div(b) }),
            ("rem", _) => $self.binary(|a: $t, b: $t| if b == 0 { !0 } else { a.wrapping_rem(b) }),
            ("min", _) => $self.binary(<$t>::min),
            ("max", _) => $self.binary(<$t>::max),
            ("neg", _) => $self.unary(<$t>::wrapping_neg),
            ("abs", _) => $self.unary(|a: $t| a.abs_diff(0) as $t),
            ("shr", _) => $self.binary(|a: $t, by: u32| a.unbounded_shr(by)),
            ("bfe", _) => $self.ternary(|a: $t, start: u32, length: u32| {
                let (field, length) = (a.unbounded_shr(start & 0xFF), length & 0xFF);
                let above = BITS.saturating_sub(length);
                if length == 0 { 0 } else { field << above >> above }
            }),
            ("bfind", _) => {
                let as_shift = $self.take("shiftamt");
                $self.unary(move |a: $t| match (a ^ a.unbounded_shr(BITS)).leading_zeros() {
                    BITS => !0,
                    zeros if as_shift => zeros,
                    zeros => BITS - 1 - zeros,
                })
            }
            _ => Err(Refusal::Unknown),
        }
    }};
}

/// The instructions on untyped bits.
macro_rules! bitwise {
    ($self:ident, $name:ident, $t:ty) => {
        match $name {
            "and" => $self.binary(|a: $t, b: $t| a & b),
            "or" => $self.binary(|a: $t, b: $t| a | b),
            "xor" => $self.binary(|a: $t, b: $t| a ^ b),
            "not" => $self.unary(|a: $t| !a),
            "cnot" => $self.unary(|a: $t| <$t>::from(a == 0)),
            "shl" => $self.binary(|a: $t, by: u32| a.unbounded_shl(by)),
            "shr" => $self.binary(|a: $t, by: u32| a.unbounded_shr(by)),
            "clz" => $self.unary(<$t>::leading_zeros),
            "popc" => $self.unary(<$t>::count_ones),
            "brev" => $self.unary(<$t>::reverse_bits),
            "bfi" => {
                let (field, start, length) =
                    ($self.scratch()?, $self.source::<u32>(3)?, $self.source::<u32>(4)?);
                $self.map2(field, [start, length], |start: u32, length: u32| {
                    (!<$t>::MAX.unbounded_shl(length & 0xFF)).unbounded_shl(start & 0xFF)
                })?;
                $self.operands.splice(3..5, [Operand::Fixed(field)]);
                $self.ternary(|a: $t, b: $t, field: $t| {
                    a.unbounded_shl(field.trailing_zeros()) & field | b & !field
                })
            }
            _ => Err(Refusal::Unknown),
        }
    };
}

impl Decoder<'_> {
    pub fn integer(&mut self, name: &str, ty: &str) -> Decoded {
        match (name, ty) {
            ("and", "pred") => self.binary(|a: bool, b: bool| a & b),
            ("or", "pred") => self.binary(|a: bool, b: bool| a | b),
            ("xor", "pred") => self.binary(|a: bool, b: bool| a ^ b),
            ("not", "pred") => self.unary(|a: bool| !a),
            ("add", "s32") if self.take("sat") => self.binary(i32::saturating_add),
            ("sub", "s32") if self.take("sat") => self.binary(i32::saturating_sub),
            ("prmt", "b32") => self.ternary(permute),
            ("lop3", "b32") => self.truth_table(),
            ("shf", "b32") => self.funnel_shift(),
            (_, "b16") => bitwise!(self, name, u16),
            (_, "b32") => bitwise!(self, name, u32),
            (_, "b64") => bitwise!(self, name, u64),
            (_, "u16") => arithmetic!(self, name, u16, u32, u32),
            (_, "s16") => arithmetic!(self, name, i16, i32, i32),
            (_, "u32") => arithmetic!(self, name, u32, u64, u64),
            (_, "s32") => arithmetic!(self, name, i32, i64, i64),
            (_, "u64") => arithmetic!(self, name, u64, u128, u64),
            (_, "s64") => arithmetic!(self, name, i64, i128, i64),
            _ => Err(Refusal::Unknown),
        }
    }

    fn truth_table(&mut self) -> Decoded {
        let Some(Operand::Integer(table)) = self.operands.pop() else { return Err(Refusal::Operands) };
        self.ternary(move |a: u32, b: u32, c: u32| {
            let pick = |bits: u32, wanted: u64| if wanted != 0 { bits } else { !bits };
            let rows = (0..8).filter(|row| table >> row & 1 != 0);
            rows.fold(0, |result, row| result | pick(a, row & 4) & pick(b, row & 2) & pick(c, row & 1))
        })
    }

    fn funnel_shift(&mut self) -> Decoded {
        let left = self.take_any(&["l", "r"]).ok_or(Refusal::Unknown)? == "l";
        let clamp = self.take_any(&["clamp", "wrap"]).ok_or(Refusal::Unknown)? == "clamp";
        self.ternary(move |low: u32, high: u32, by: u32| {
            let by = if clamp { by.min(32) } else { by % 32 };
            ((u64::from(high) << 32 | u64::from(low)) >> if left { 32 - by } else { by }) as u32
        })
    }
}

/// Each nibble of `selector` picks a byte of `high:low`, or with its top bit that byte's sign.
#[inline(always)]
fn permute(low: u32, high: u32, selector: u32) -> u32 {
    let mut result = 0;
    for position in 0..4 {
        let nibble = selector >> (4 * position);
        let byte = (if nibble & 4 == 0 { low } else { high }) >> (8 * (nibble & 3)) & 0xFF;
        result |= (if nibble & 8 == 0 { byte } else { (byte >> 7) * 0xFF }) << (8 * position);
    }
    result
}
