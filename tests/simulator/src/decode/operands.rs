//! Finds the rows of operands, and spreads one lane's arithmetic over a warp.

use super::{Decoded, Decoder, Refusal, SCRATCH};
use crate::program::{Compute, Op};
use crate::ptx::Operand;
use crate::registers::{Mask, Registers, Row, Value, lanes};
use crate::simd::vectorised;

/// A closure that an instruction can keep.
pub trait Keep: Send + Sync + 'static {}
impl<T: Send + Sync + 'static> Keep for T {}

/// Boxes `work`, which should be `#[inline(always)]`, compiled for the host's vectors.
pub fn compute(work: impl Fn(&mut Registers, Mask) + Keep) -> Compute {
    Box::new(move |registers, active| {
        vectorised(
            #[inline(always)]
            || work(registers, active),
        )
    })
}

impl<'a> Decoder<'a> {
    pub fn operand(&self, index: usize) -> Decoded<Operand<'a>> {
        self.operands.get(index).cloned().ok_or(Refusal::Operands)
    }

    /// The items of an operand that may or may not be a list.
    pub fn items(&self, index: usize) -> Decoded<Vec<Operand<'a>>> {
        Ok(match self.operand(index)? {
            Operand::List(items) => items,
            single => vec![single],
        })
    }

    pub fn is_wide(&self, operand: &Operand) -> bool {
        matches!(operand, Operand::Register(register) if self.body.is_wide(*register))
    }

    /// A pair of rows that is free until the next statement.
    pub fn scratch(&mut self) -> Decoded<Row> {
        self.scratch.nth(1).map(|second| second - 1).ok_or(Refusal::Operands)
    }

    pub fn constant(&mut self, bits: u64) -> Row {
        *self.constants.entry(bits).or_insert_with(|| {
            let row = self.program.rows;
            self.program.rows += 2;
            self.program.constants.push((row, bits));
            row
        })
    }

    /// The row from which to read `operand` as a `T`.
    pub fn input<T: Value>(&mut self, operand: &Operand) -> Decoded<Row> {
        let bits = match *operand {
            Operand::Register(register) if self.body.is_wide(register) || !T::WIDE => {
                return Ok(self.rows[register]);
            }
            Operand::Fixed(row) => return Ok(row),
            Operand::Negated(register) => {
                let negated = self.scratch()?;
                self.map(negated, self.rows[register], |p: bool| !p)?;
                return Ok(negated);
            }
            Operand::Integer(bits) if bits == 0 || !T::FLOAT => bits,
            Operand::Single(x) if T::WIDE => f64::from(x).encode(),
            Operand::Single(x) => x.encode(),
            Operand::Double(x) if T::WIDE => x.encode(),
            Operand::Double(x) => (x as f32).encode(),
            Operand::Variable(_, address) => address,
            Operand::DynamicShared => self.body.layout.shared_bytes as u64,
            _ => return Err(Refusal::Operands),
        };
        Ok(self.constant(bits))
    }

    /// The row at which to write `operand` as a `T`.
    pub fn output<T: Value>(&mut self, operand: &Operand) -> Decoded<Row> {
        match *operand {
            Operand::Register(register) if self.body.is_wide(register) == T::WIDE => Ok(self.rows[register]),
            Operand::Fixed(row) if SCRATCH.contains(&row) => Ok(row),
            Operand::Sink => self.scratch(),
            _ => Err(Refusal::Operands),
        }
    }

    pub fn source<T: Value>(&mut self, index: usize) -> Decoded<Row> {
        self.input::<T>(&self.operand(index)?)
    }

    /// The row of the result, in a statement that must have `sources` further operands.
    pub fn result<T: Value>(&mut self, sources: usize) -> Decoded<Row> {
        if self.operands.len() != 1 + sources {
            return Err(Refusal::Operands);
        }
        self.output::<T>(&self.operand(0)?)
    }

    /// Emits `d = f(a, b, c)`. Inactive lanes run `f` too, so it must not panic on any input.
    pub fn map3<A: Value, B: Value, C: Value, D: Value>(
        &mut self,
        d: Row,
        [a, b, c]: [Row; 3],
        f: impl Fn(A, B, C) -> D + Keep,
    ) -> Decoded {
        self.emit(Op::Compute(compute(
            #[inline(always)]
            move |registers, active| {
                let (a, b, c) = (registers.read(a), registers.read(b), registers.read(c));
                let values = lanes(
                    #[inline(always)]
                    |lane| f(a[lane], b[lane], c[lane]),
                );
                registers.write(d, active, values);
            },
        )))
    }

    pub fn map2<A: Value, B: Value, D: Value>(
        &mut self,
        d: Row,
        [a, b]: [Row; 2],
        f: impl Fn(A, B) -> D + Keep,
    ) -> Decoded {
        self.map3(
            d,
            [a, b, b],
            #[inline(always)]
            move |a, b, _: B| f(a, b),
        )
    }

    pub fn map<A: Value, D: Value>(&mut self, d: Row, a: Row, f: impl Fn(A) -> D + Keep) -> Decoded {
        self.map3(
            d,
            [a; 3],
            #[inline(always)]
            move |a, _: A, _: A| f(a),
        )
    }

    /// Decodes a statement of the form `op d, a`.
    pub fn unary<A: Value, D: Value>(&mut self, f: impl Fn(A) -> D + Keep) -> Decoded {
        let (d, a) = (self.result::<D>(1)?, self.source::<A>(1)?);
        self.map(d, a, f)
    }

    /// Decodes a statement of the form `op d, a, b`.
    pub fn binary<A: Value, B: Value, D: Value>(&mut self, f: impl Fn(A, B) -> D + Keep) -> Decoded {
        let (d, sources) = (self.result::<D>(2)?, [self.source::<A>(1)?, self.source::<B>(2)?]);
        self.map2(d, sources, f)
    }

    /// Decodes a statement of the form `op d, a, b, c`.
    pub fn ternary<A: Value, B: Value, C: Value, D: Value>(
        &mut self,
        f: impl Fn(A, B, C) -> D + Keep,
    ) -> Decoded {
        let sources = [self.source::<A>(1)?, self.source::<B>(2)?, self.source::<C>(3)?];
        let d = self.result::<D>(3)?;
        self.map3(d, sources, f)
    }

    /// Replaces source `index` with `f` of it.
    pub fn before<A: Value, D: Value>(&mut self, index: usize, f: impl Fn(A) -> D + Keep) -> Decoded {
        let (changed, source) = (self.scratch()?, self.source::<A>(index)?);
        self.operands[index] = Operand::Fixed(changed);
        self.map(changed, source, f)
    }

    /// Replaces the result with `f` of it.
    pub fn after<T: Value>(&mut self, f: impl Fn(T) -> T + Keep) -> Decoded {
        let result = self.output::<T>(&self.operand(0)?)?;
        self.map(result, result, f)
    }
}
