//! Turns statements into instructions.
//!
//! [`Decoder::statement`] sends each opcode to the module that knows it. That module takes the
//! modifiers that it understands, and any that are left over make the statement an error. Arithmetic
//! is written for one lane, as a closure whose argument types say how to read the operands.

mod allocate;
mod carry;
mod compare;
mod convert;
mod float;
mod integer;
mod memory;
mod operands;
mod rounding;
mod tensor;
mod warp;

use std::collections::HashMap;
use std::ops::Range;

use crate::program::{Instruction, Op, Precision, Program};
use crate::ptx::{Body, Operand, Statement, size_of_type};
use crate::registers::{Row, SPECIALS};
use crate::{Error, FaultKind};

/// The row of the carry flag.
const CARRY: Row = SPECIALS.len() as Row;
/// Rows for the values that pass between the instructions of one statement.
const SCRATCH: Range<Row> = CARRY + 1..CARRY + 17;

/// Why a statement cannot be decoded.
#[derive(Debug, thiserror::Error)]
enum Refusal {
    #[error("unknown instruction")]
    Unknown,
    #[error("unknown modifier `.{0}` in")]
    Modifier(String),
    #[error("unsuitable operands for")]
    Operands,
}

type Decoded<T = ()> = Result<T, Refusal>;

pub fn decode(body: &Body) -> Result<Program, Error> {
    let (rows, used) = allocate::allocate(body, SCRATCH.end);
    let mut decoder = Decoder {
        body,
        rows,
        constants: HashMap::new(),
        program: Program {
            instructions: Vec::new(),
            origins: Vec::new(),
            rows: used,
            constants: Vec::new(),
            narrowest_store: 16,
            operands: Precision::F32,
        },
        current: &body.statements[0],
        modifiers: Vec::new(),
        operands: Vec::new(),
        scratch: SCRATCH,
    };
    let mut starts = Vec::new();
    for statement in &body.statements {
        starts.push(decoder.program.instructions.len());
        decoder.statement(statement).map_err(|refusal| Error::Ptx {
            line: statement.origin.ptx_line,
            reason: format!("{refusal} `{}`", statement.opcode),
        })?;
    }
    let mut program = decoder.program;
    for instruction in &mut program.instructions {
        let targets = match &mut instruction.op {
            Op::Branch(target) => std::slice::from_mut(target),
            Op::Switch(_, targets) => targets,
            _ => continue,
        };
        targets.iter_mut().for_each(|target| *target = starts[body.labels[*target]]);
    }
    Ok(program)
}

struct Decoder<'a> {
    body: &'a Body<'a>,
    /// The first row of each register.
    rows: Vec<Row>,
    constants: HashMap<u64, Row>,
    program: Program,
    current: &'a Statement<'a>,
    /// The modifiers of the current statement that nothing has taken yet.
    modifiers: Vec<&'a str>,
    /// The operands of the current statement, which a modifier may replace with scratch rows.
    operands: Vec<Operand<'a>>,
    scratch: Range<Row>,
}

impl<'a> Decoder<'a> {
    fn statement(&mut self, statement: &'a Statement<'a>) -> Decoded {
        self.current = statement;
        self.operands.clone_from(&statement.operands);
        self.scratch = SCRATCH;
        self.modifiers.clear();
        self.modifiers.extend(statement.opcode.split('.'));
        match self.modifiers.remove(0) {
            name @ ("bra" | "brx" | "ret" | "exit" | "trap" | "call") => self.control(name),
            "ld" | "ldu" => self.load(),
            "st" => self.store(),
            name @ ("atom" | "red") => self.atomic(name),
            "cp" => self.copy(),
            "cvta" => self.convert_address(),
            name @ ("prefetch" | "membar" | "fence") => self.hint(name),
            "bar" | "barrier" => self.barrier(),
            "shfl" => self.shuffle(),
            "vote" => self.vote(),
            "match" => self.match_any(),
            "redux" => self.reduce(),
            "activemask" => self.active_mask(),
            "mma" => self.mma(),
            "ldmatrix" => self.load_matrices(),
            "movmatrix" => self.transpose_matrix(),
            "mov" => self.mov(),
            "cvt" => self.convert(),
            "setp" => self.compare(),
            "set" => self.set(),
            name @ ("addc" | "subc" | "madc") => self.with_carry(name),
            name @ ("add" | "sub" | "mad") if self.modifiers.contains(&"cc") => self.with_carry(name),
            "selp" => self.select(),
            name => match self.take_type()? {
                ty if ty.contains('f') => self.float(name, ty),
                ty => self.integer(name, ty),
            },
        }?;
        self.modifiers.first().map_or(Ok(()), |&left| Err(Refusal::Modifier(left.to_owned())))
    }

    fn control(&mut self, name: &str) -> Decoded {
        self.take("uni");
        let indexed = name == "brx" && self.take("idx");
        let label = |operand: &Operand| match operand {
            Operand::Label(label) => Ok(*label),
            _ => Err(Refusal::Operands),
        };
        let op = match (name, &self.current.operands[..]) {
            ("bra", [target]) => Op::Branch(label(target)?),
            ("brx", [_, Operand::List(targets)]) if indexed => {
                Op::Switch(self.source::<u32>(0)?, targets.iter().map(label).collect::<Decoded<_>>()?)
            }
            ("ret" | "exit", []) => Op::Exit,
            ("trap", []) => Op::Fail(FaultKind::Trap.into()),
            ("call", [Operand::Function("__assertfail")]) => Op::Fail(FaultKind::Assertion.into()),
            ("call", [Operand::Function(name)]) => {
                Op::Fail(FaultKind::UndefinedCall(name.to_string()).into())
            }
            _ => return Err(Refusal::Operands),
        };
        self.emit(op)
    }

    fn emit(&mut self, op: Op) -> Decoded {
        let guard = self.current.guard.map(|(register, value)| (self.rows[register], value));
        self.program.instructions.push(Instruction { guard, op });
        self.program.origins.push(self.current.origin);
        Ok(())
    }

    /// Takes the first modifier that is `wanted`.
    fn take_if(&mut self, wanted: impl Fn(&str) -> bool) -> Option<&'a str> {
        let position = self.modifiers.iter().position(|modifier| wanted(modifier))?;
        Some(self.modifiers.remove(position))
    }

    fn take_any(&mut self, choices: &[&str]) -> Option<&'a str> {
        self.take_if(|modifier| choices.contains(&modifier))
    }

    fn take(&mut self, modifier: &str) -> bool {
        self.take_any(&[modifier]).is_some()
    }

    fn require(&mut self, modifiers: &[&str]) -> Decoded {
        if modifiers.iter().all(|modifier| self.take(modifier)) { Ok(()) } else { Err(Refusal::Unknown) }
    }

    fn take_type(&mut self) -> Decoded<&'a str> {
        self.take_if(|modifier| size_of_type(modifier).is_some()).ok_or(Refusal::Unknown)
    }

    /// Takes a type, and returns it with its size.
    fn take_sized_type(&mut self) -> Decoded<(&'a str, usize)> {
        let ty = self.take_type()?;
        Ok((ty, size_of_type(ty).ok_or(Refusal::Unknown)?))
    }
}
