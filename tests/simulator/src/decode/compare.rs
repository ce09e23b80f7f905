//! `setp`, `set` and `selp`.

use super::rounding::Half;
use super::{Decoded, Decoder, Refusal};
use crate::ptx::Operand;
use crate::registers::Value;

/// The outcomes of a comparison. A relation is the set of those for which it holds.
const LESS: u32 = 1;
const EQUAL: u32 = 2;
const GREATER: u32 = 4;
const UNORDERED: u32 = 8;

fn relation(name: &str) -> Option<u32> {
    Some(match name {
        "eq" => EQUAL,
        "ne" => LESS | GREATER,
        "lt" | "lo" => LESS,
        "le" | "ls" => LESS | EQUAL,
        "gt" | "hi" => GREATER,
        "ge" | "hs" => GREATER | EQUAL,
        "num" => LESS | EQUAL | GREATER,
        "nan" => UNORDERED,
        _ => relation(name.strip_suffix('u')?)? | UNORDERED,
    })
}

impl Decoder<'_> {
    pub fn compare(&mut self) -> Decoded {
        let holds =
            self.take_if(|name| relation(name).is_some()).and_then(relation).ok_or(Refusal::Unknown)?;
        match self.take_type()? {
            "b16" | "u16" => self.compare_as::<u16>(holds),
            "b32" | "u32" => self.compare_as::<u32>(holds),
            "b64" | "u64" => self.compare_as::<u64>(holds),
            "s16" => self.compare_as::<i16>(holds),
            "s32" => self.compare_as::<i32>(holds),
            "s64" => self.compare_as::<i64>(holds),
            "f64" => self.compare_as::<f64>(holds),
            "f32" => {
                self.flush_sources(2)?;
                self.compare_as::<f32>(holds)
            }
            ty @ ("f16" | "bf16") => {
                let format = Half::named(ty).ok_or(Refusal::Unknown)?;
                (1..=2).try_for_each(|index| self.before(index, move |bits| format.widen(bits)))?;
                self.compare_as::<f32>(holds)
            }
            _ => Err(Refusal::Unknown),
        }
    }

    fn compare_as<T: Value + PartialOrd>(&mut self, holds: u32) -> Decoded {
        let test = move |a: T, b: T| {
            let outcome = u32::from(a < b) * LESS + u32::from(a == b) * EQUAL + u32::from(a > b) * GREATER;
            holds & (if outcome == 0 { UNORDERED } else { outcome }) != 0
        };
        let (results, join) = (self.items(0)?, self.take_any(&["and", "or", "xor"]));
        let sources = [self.source::<T>(1)?, self.source::<T>(2)?];
        let plain = results.len() == 1 && join.is_none();
        let outcome = if plain { self.result::<bool>(2)? } else { self.scratch()? };
        self.map2(outcome, sources, test)?;
        if plain {
            return Ok(());
        }
        // In `setp.lt.and p|q, a, b, c`, `q` joins `c` with the opposite outcome. Either may be `c`.
        let other = if join.is_some() { self.source::<bool>(3)? } else { self.constant(0) };
        let saved = self.scratch()?;
        self.map(saved, other, |c: bool| c)?;
        for (result, opposite) in results.iter().zip([false, true]) {
            let (d, sources) = (self.output::<bool>(result)?, [outcome, saved]);
            match join {
                Some("and") => self.map2(d, sources, move |t: bool, c: bool| (t ^ opposite) & c),
                Some("or") => self.map2(d, sources, move |t: bool, c: bool| (t ^ opposite) | c),
                _ => self.map2(d, sources, move |t: bool, c: bool| t ^ opposite ^ c),
            }?;
        }
        Ok(())
    }

    /// A comparison whose outcome is a number.
    pub fn set(&mut self) -> Decoded {
        let truth = match self.take_type()? {
            "u16" | "s16" | "u32" | "s32" => !0,
            "f32" => 1f32.to_bits(),
            ty @ ("f16" | "bf16") => Half::named(ty).ok_or(Refusal::Unknown)?.nearest(1.0).into(),
            _ => return Err(Refusal::Unknown),
        };
        let (d, outcome) = (self.output::<u32>(&self.operand(0)?)?, self.scratch()?);
        self.operands[0] = Operand::Fixed(outcome);
        self.compare()?;
        self.map(d, outcome, move |holds: bool| if holds { truth } else { 0 })
    }

    pub fn select(&mut self) -> Decoded {
        match self.take_sized_type()? {
            (_, 8) => self.ternary(|a: u64, b: u64, first: bool| if first { a } else { b }),
            _ => self.ternary(|a: u32, b: u32, first: bool| if first { a } else { b }),
        }
    }
}
