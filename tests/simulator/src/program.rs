//! A decoded kernel: what `decode` builds and `execute` runs.

use crate::FaultKind;
use crate::registers::{Mask, Registers, Row};

/// An instruction that touches only registers, given the active lanes.
pub type Compute = Box<dyn Fn(&mut Registers, Mask) + Send + Sync>;

pub struct Program {
    /// The last one is an unconditional [`Op::Exit`].
    pub instructions: Vec<Instruction>,
    /// Where each instruction came from.
    pub origins: Vec<Origin>,
    pub rows: Row,
    /// Immediate operands, each with the pair of rows that holds it.
    pub constants: Vec<(Row, u64)>,
    /// The size of the narrowest store that can reach shared memory.
    pub narrowest_store: usize,
    /// The narrowest that any `mma` takes.
    pub operands: Precision,
}

/// What a matmul multiplies, from the widest to the narrowest. Tensor cores do not take `F32`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Precision {
    F32,
    Tf32,
    Bf16,
}

impl Precision {
    pub fn name(self) -> &'static str {
        match self {
            Self::F32 => "f32",
            Self::Tf32 => "tf32",
            Self::Bf16 => "bf16",
        }
    }

    /// How many low bits of an `f32` it loses.
    pub fn dropped_bits(self) -> u32 {
        match self {
            Self::F32 => 0,
            Self::Tf32 => 13,
            Self::Bf16 => 16,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Origin {
    pub ptx_line: u32,
    /// An index into the kernel's sites.
    pub site: Option<u32>,
}

/// A line of source, and the site that it was inlined at.
pub struct Site {
    pub file: u32,
    pub line: u32,
    pub caller: Option<u32>,
}

pub struct Instruction {
    /// A predicate, and the value that it must have.
    pub guard: Option<(Row, bool)>,
    pub op: Op,
}

pub enum Op {
    Compute(Compute),
    Memory(Box<MemoryOp>),
    /// An instruction that lanes wait for each other to reach.
    Collective(Members, Collective),
    Branch(usize),
    Switch(Row, Box<[usize]>),
    Exit,
    Fail(Box<FaultKind>),
}

/// Who takes part in a collective instruction.
#[derive(Clone, Copy)]
pub enum Members {
    /// All 32 lanes.
    Warp,
    /// Every lane that is a thread of the block.
    Block,
    /// The lanes that this row names, unless they have exited.
    Named(Row),
}

pub enum Collective {
    Exchange(Compute),
    Mma { work: Compute, flops: u64 },
    LoadMatrices(Box<LoadMatrices>),
    WarpBarrier,
    BlockBarrier,
}

pub enum MemoryOp {
    Load(Address, Words),
    Store(Address, Words),
    /// A load from a fixed offset in the kernel's parameters.
    Parameter(usize, Words),
    Atomic(Atomic),
    Copy(AsyncCopy),
    CommitCopies,
    /// Waits until at most this many groups of copies are in flight.
    AwaitCopies(u32),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Space {
    Generic,
    /// Constant memory too.
    Global,
    Shared,
    Local,
    Parameter,
}

pub struct Address {
    pub space: Space,
    pub base: Row,
    pub wide: bool,
    pub offset: i64,
}

/// The rows that a load fills or a store empties: `size` bytes, at most 4, from each.
pub struct Words {
    pub size: usize,
    pub rows: Vec<Row>,
}

impl Words {
    pub fn bytes(&self) -> usize {
        self.size * self.rows.len()
    }
}

pub struct Atomic {
    pub address: Address,
    pub bytes: usize,
    pub result: Row,
    pub operands: [Row; 2],
    /// The new value, from the old one and the operands.
    pub update: fn(u64, u64, u64) -> u64,
}

pub struct AsyncCopy {
    pub to: Address,
    pub from: Address,
    pub bytes: usize,
    /// How many of the bytes are read; the rest become zero.
    pub present: Row,
}

pub struct LoadMatrices {
    pub address: Address,
    pub rows: Vec<Row>,
    pub transposed: bool,
}
