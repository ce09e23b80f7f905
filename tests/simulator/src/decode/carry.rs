//! Additions that pass a carry from one to the next, as in `add.cc` and `madc`.

use super::{CARRY, Decoded, Decoder, Refusal};

impl Decoder<'_> {
    pub fn with_carry(&mut self, name: &str) -> Decoded {
        self.require(&["u32"])?;
        let (mut a, mut b) = (self.source::<u32>(1)?, self.source::<u32>(2)?);
        let multiplies = name.starts_with("mad");
        if multiplies {
            let high = self.take_any(&["lo", "hi"]).ok_or(Refusal::Unknown)? == "hi";
            let (product, shift) = (self.scratch()?, if high { 32 } else { 0 });
            self.map2(product, [a, b], move |a: u32, b: u32| {
                ((u64::from(a) * u64::from(b)) >> shift) as u32
            })?;
            (a, b) = (product, self.source::<u32>(3)?);
        }
        let carry = if name.ends_with('c') { CARRY } else { self.constant(0) };
        let (sum, sign) = (self.scratch()?, if name.starts_with("sub") { -1 } else { 1 });
        self.map3(sum, [a, b, carry], move |a: u32, b: u32, carry: bool| {
            i64::from(a) + sign * (i64::from(b) + i64::from(carry))
        })?;
        if self.take("cc") {
            self.map(CARRY, sum + 1, |overflow: bool| overflow)?;
        }
        let d = self.result::<u32>(2 + usize::from(multiplies))?;
        self.map(d, sum, |low: u32| low)
    }
}
