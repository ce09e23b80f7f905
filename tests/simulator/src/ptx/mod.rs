//! Reads PTX. A [`Source`] indexes a module, and [`parse`] turns one of its kernels into a [`Body`]:
//! a flat list of statements in which names are resolved and calls are inlined.

mod declaration;
mod lexer;
mod parser;
mod source;

use std::ops::Range;

pub use parser::parse;
pub use source::Source;

use crate::program::{Origin, Site, Space};
use crate::registers::Row;

#[derive(Default)]
pub struct Body<'a> {
    pub statements: Vec<Statement<'a>>,
    /// The size of each register, by [`size_of_type`].
    pub sizes: Vec<usize>,
    /// The statement that each [`Operand::Label`] stands for.
    pub labels: Vec<usize>,
    pub sites: Vec<Site>,
    pub layout: Layout,
}

impl Body<'_> {
    pub fn is_wide(&self, register: usize) -> bool {
        self.sizes[register] == 8
    }
}

/// What a kernel asks of its launches.
#[derive(Default)]
pub struct Layout {
    pub parameters: Vec<Range<usize>>,
    /// Static shared memory, padded to where dynamic shared memory starts.
    pub shared_bytes: usize,
    pub local_bytes: usize,
    pub max_block: Option<[u32; 3]>,
    pub required_block: Option<[u32; 3]>,
}

impl Layout {
    pub fn parameter_bytes(&self) -> usize {
        self.parameters.last().map_or(0, |last| last.end)
    }
}

pub struct Statement<'a> {
    /// A predicate register, and the value that it must have.
    pub guard: Option<(usize, bool)>,
    /// With its modifiers, as in `ld.global.f32`.
    pub opcode: &'a str,
    pub operands: Vec<Operand<'a>>,
    pub origin: Origin,
}

#[derive(Clone)]
pub enum Operand<'a> {
    Register(usize),
    /// `!p`.
    Negated(usize),
    /// A special register, or a row of the decoder's own.
    Fixed(Row),
    Integer(u64),
    Single(f32),
    Double(f64),
    /// A variable's address in its space.
    Variable(Space, u64),
    DynamicShared,
    /// `[base + offset]`.
    Address(Box<Operand<'a>>, i64),
    /// `{a, b}`, `a|b` or a table of branch targets.
    List(Vec<Operand<'a>>),
    Label(usize),
    /// A function that the module does not define.
    Function(&'a str),
    /// `_`.
    Sink,
}

/// The size of a PTX type, named without its dot. A predicate counts as one byte.
pub fn size_of_type(name: &str) -> Option<usize> {
    Some(match name {
        "pred" | "b8" | "u8" | "s8" => 1,
        "b16" | "u16" | "s16" | "f16" | "bf16" => 2,
        "b32" | "u32" | "s32" | "f32" | "f16x2" | "bf16x2" | "tf32" => 4,
        "b64" | "u64" | "s64" | "f64" => 8,
        _ => return None,
    })
}
