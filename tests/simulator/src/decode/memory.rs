//! Loads, stores, atomics, asynchronous copies and `cvta`.

use super::{Decoded, Decoder, Refusal};
use crate::FaultKind;
use crate::memory::{LOCAL_REGION, PARAMETER_REGION, REGION_BITS, SHARED_REGION};
use crate::program::{Address, AsyncCopy, Atomic, MemoryOp, Op, Space, Words};
use crate::ptx::Operand;
use crate::registers::Row;

/// Cache and ordering hints. They change nothing where threads take turns on one memory.
#[rustfmt::skip]
const HINTS: [&str; 28] = [
    "nc", "ca", "cg", "cs", "lu", "cv", "wb", "wt",
    "weak", "volatile", "relaxed", "acquire", "release", "acq_rel", "sc", "cta", "gl", "gpu", "sys",
    "L1::evict_normal", "L1::evict_first", "L1::evict_last", "L1::no_allocate",
    "L2::evict_normal", "L2::evict_last", "L2::64B", "L2::128B", "L2::256B",
];

impl Decoder<'_> {
    pub fn take_space(&mut self) -> Space {
        while self.take_any(&HINTS).is_some() {}
        match self.take_any(&["global", "const", "shared", "shared::cta", "local", "param"]) {
            None => Space::Generic,
            Some("global" | "const") => Space::Global,
            Some("local") => Space::Local,
            Some("param") => Space::Parameter,
            Some(_) => Space::Shared,
        }
    }

    pub fn address(&mut self, index: usize, space: Space) -> Decoded<Address> {
        let Operand::Address(base, offset) = self.operand(index)? else { return Err(Refusal::Operands) };
        let (space, wide) = match *base {
            Operand::Variable(home, _) => (home, true),
            Operand::DynamicShared => (Space::Shared, true),
            Operand::Integer(_) => (space, true),
            _ => (space, self.is_wide(&base)),
        };
        Ok(Address { space, base: self.input::<u32>(&base)?, wide, offset })
    }

    fn emit_memory(&mut self, op: MemoryOp) -> Decoded {
        self.emit(Op::Memory(Box::new(op)))
    }

    fn note_store(&mut self, address: &Address, bytes: usize) {
        if matches!(address.space, Space::Shared | Space::Generic) {
            self.program.narrowest_store = self.program.narrowest_store.min(bytes);
        }
    }

    /// Splits elements of `size` bytes in `rows` into words, and checks them against `.v2` or `.v4`.
    fn words(&mut self, rows: &[Row], size: usize) -> Decoded<Words> {
        let count = self.take_any(&["v2", "v4"]).map_or(1, |vector| if vector == "v2" { 2 } else { 4 });
        if rows.len() != count || count * size > 16 {
            return Err(Refusal::Operands);
        }
        let rows = rows.iter().flat_map(|&row| row..row + size.div_ceil(4) as Row).collect();
        Ok(Words { size: size.min(4), rows })
    }

    pub fn load(&mut self) -> Decoded {
        let (space, (ty, size)) = (self.take_space(), self.take_sized_type()?);
        let (address, elements) = (self.address(1, space)?, self.items(0)?);
        let mut rows = Vec::new();
        for element in &elements {
            let wide = size == 8 || self.is_wide(element);
            rows.push(if wide { self.output::<u64>(element)? } else { self.output::<u32>(element)? });
        }
        let words = self.words(&rows, size)?;
        let fixed = match self.operand(1)? {
            Operand::Address(base, offset) => match *base {
                Operand::Variable(Space::Parameter, start) => start.checked_add_signed(offset),
                _ => None,
            },
            _ => None,
        };
        let inside = |&start: &u64| start as usize + words.bytes() <= self.body.layout.parameter_bytes();
        self.emit_memory(match fixed.filter(inside) {
            Some(start) => MemoryOp::Parameter(start as usize, words),
            None => MemoryOp::Load(address, words),
        })?;
        // A register may be wider than what is loaded into it.
        let signed = ty.starts_with('s');
        for (element, row) in elements.iter().zip(rows) {
            if signed && size < 4 {
                let spare = 32 - 8 * size;
                self.map(row, row, move |word: i32| word << spare >> spare)?;
            }
            if size < 8 && self.is_wide(element) {
                self.map(row + 1, row, move |low: i32| if signed { low >> 31 } else { 0 })?;
            }
        }
        Ok(())
    }

    pub fn store(&mut self) -> Decoded {
        let (space, (_, size)) = (self.take_space(), self.take_sized_type()?);
        let address = self.address(0, space)?;
        if address.space == Space::Parameter {
            return Err(Refusal::Operands);
        }
        let mut rows = Vec::new();
        for element in self.items(1)? {
            rows.push(if size == 8 { self.input::<u64>(&element)? } else { self.input::<u32>(&element)? });
        }
        let words = self.words(&rows, size)?;
        self.note_store(&address, words.bytes());
        self.emit_memory(MemoryOp::Store(address, words))
    }

    pub fn atomic(&mut self, name: &str) -> Decoded {
        let (space, (ty, bytes)) = (self.take_space(), self.take_sized_type()?);
        let operation =
            self.take_any(&["add", "min", "max", "and", "or", "xor", "exch", "cas", "inc", "dec"]);
        if ty.contains('f') {
            self.take("noftz");
            return self.emit(Op::Fail(FaultKind::FloatAtomic.into()));
        }
        let update: fn(u64, u64, u64) -> u64 = match (operation.ok_or(Refusal::Unknown)?, ty) {
            _ if bytes < 4 => return Err(Refusal::Unknown),
            ("add", _) => |old, b, _| old.wrapping_add(b),
            ("min", "s32") => |old, b, _| (old as i32).min(b as i32) as u64,
            ("max", "s32") => |old, b, _| (old as i32).max(b as i32) as u64,
            ("min", "s64") => |old, b, _| (old as i64).min(b as i64) as u64,
            ("max", "s64") => |old, b, _| (old as i64).max(b as i64) as u64,
            ("min", _) => |old, b, _| old.min(b),
            ("max", _) => |old, b, _| old.max(b),
            ("and", _) => |old, b, _| old & b,
            ("or", _) => |old, b, _| old | b,
            ("xor", _) => |old, b, _| old ^ b,
            ("exch", _) => |_, b, _| b,
            ("cas", _) => |old, b, c| if old == b { c } else { old },
            ("inc", _) => |old, b, _| if old >= b { 0 } else { old + 1 },
            _ => |old, b, _| if old == 0 || old > b { b } else { old - 1 },
        };
        if name == "red" {
            self.operands.insert(0, Operand::Sink);
        }
        let sources = 2 + usize::from(operation == Some("cas"));
        let (result, operands) = match bytes {
            8 => (self.result::<u64>(sources)?, [self.source::<u64>(2)?, self.source::<u64>(sources)?]),
            _ => (self.result::<u32>(sources)?, [self.source::<u32>(2)?, self.source::<u32>(sources)?]),
        };
        let address = self.address(1, space)?;
        self.note_store(&address, bytes);
        self.emit_memory(MemoryOp::Atomic(Atomic { address, bytes, result, operands, update }))
    }

    pub fn copy(&mut self) -> Decoded {
        self.require(&["async"])?;
        let form =
            self.take_any(&["commit_group", "wait_group", "wait_all", "ca", "cg"]).ok_or(Refusal::Unknown)?;
        match (form, &self.current.operands[..]) {
            ("commit_group", []) => self.emit_memory(MemoryOp::CommitCopies),
            ("wait_group", &[Operand::Integer(groups)]) => {
                self.emit_memory(MemoryOp::AwaitCopies(groups as u32))
            }
            ("wait_all", []) => {
                self.emit_memory(MemoryOp::CommitCopies)?;
                self.emit_memory(MemoryOp::AwaitCopies(0))
            }
            ("ca", &[_, _, Operand::Integer(bytes @ (4 | 8 | 16)), ref rest @ ..])
            | ("cg", &[_, _, Operand::Integer(bytes @ 16), ref rest @ ..]) => {
                if (self.take_space(), self.take_space()) != (Space::Shared, Space::Global) {
                    return Err(Refusal::Unknown);
                }
                let present = match rest {
                    [] => self.constant(bytes),
                    [Operand::Register(ignore)] if self.body.sizes[*ignore] == 1 => {
                        self.before(3, move |ignore: bool| if ignore { 0 } else { bytes as u32 })?;
                        self.source::<u32>(3)?
                    }
                    [present] => self.input::<u32>(present)?,
                    _ => return Err(Refusal::Operands),
                };
                let (to, from) = (self.address(0, Space::Shared)?, self.address(1, Space::Global)?);
                self.note_store(&to, bytes as usize);
                self.emit_memory(MemoryOp::Copy(AsyncCopy { to, from, bytes: bytes as usize, present }))
            }
            _ => Err(Refusal::Operands),
        }
    }

    pub fn convert_address(&mut self) -> Decoded {
        self.require(&["u64"])?;
        let window = match self.take_space() {
            Space::Global => 0,
            Space::Shared => SHARED_REGION << REGION_BITS,
            Space::Local => LOCAL_REGION << REGION_BITS,
            Space::Parameter => PARAMETER_REGION << REGION_BITS,
            Space::Generic => return Err(Refusal::Unknown),
        };
        let shift = if self.take("to") { window.wrapping_neg() } else { window };
        self.unary(move |address: u64| address.wrapping_add(shift))
    }

    /// Prefetches and fences, which have no effect here.
    pub fn hint(&mut self, name: &str) -> Decoded {
        self.take_space();
        if name == "prefetch" {
            self.take_any(&["L1", "L2"]);
        }
        Ok(())
    }
}
