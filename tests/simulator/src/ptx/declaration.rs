//! Declarations of variables and parameters, and the signatures of functions.

use super::lexer::Lexer;
use super::{Operand, size_of_type};
use crate::Error;

pub struct Declaration<'a> {
    pub name: &'a str,
    pub align: usize,
    /// Zero for an array of no stated length.
    pub bytes: usize,
    /// The initial value of the first bytes.
    pub initial: Vec<u8>,
}

impl<'a> Declaration<'a> {
    /// Reads what follows the state space, as in `.align 4 .b8 table[8] = {1, 2}`.
    pub fn read(lexer: &mut Lexer<'a>) -> Result<Self, Error> {
        let (mut align, mut size, mut pointer) = (1, 1, false);
        let name = loop {
            match lexer.token()? {
                ".ptr" => pointer = true,
                ".global" | ".shared" | ".const" | ".local" if pointer => {}
                // After `.ptr`, this describes what is pointed to.
                ".align" if pointer => drop(lexer.integer()?),
                ".align" => align = lexer.integer()? as usize,
                word => match word.strip_prefix('.') {
                    Some(ty) => {
                        size =
                            size_of_type(ty).ok_or_else(|| lexer.error(format!("unknown type `{word}`")))?
                    }
                    None => break word,
                },
            }
        };
        let mut bytes = size;
        while lexer.eat("[") {
            bytes *= lexer.list("]", Lexer::integer)?.first().map_or(0, |&length| length as usize);
        }
        let mut initial = Vec::new();
        if lexer.eat("=") {
            let values =
                if lexer.eat("{") { lexer.list("}", Lexer::literal)? } else { vec![lexer.literal()?] };
            for value in values {
                let bits = match (value, size) {
                    (Operand::Integer(bits), _) => bits,
                    (Operand::Single(x), 4) => x.to_bits().into(),
                    (Operand::Double(x), 4) => (x as f32).to_bits().into(),
                    (Operand::Double(x), 8) => x.to_bits(),
                    _ => return Err(lexer.error(format!("an initial value does not suit `{name}`"))),
                };
                initial.extend(&bits.to_le_bytes()[..size]);
            }
        }
        Ok(Self { name, align: align.max(size), bytes: bytes.max(initial.len()), initial })
    }

    /// Places the variable after the `used` bytes of its space, and returns its offset.
    pub fn place(&self, used: &mut usize) -> u64 {
        let offset = used.next_multiple_of(self.align);
        *used = offset + self.bytes;
        offset as u64
    }
}

/// Reads a list of parameters in parentheses, if there is one.
pub fn parameters<'a>(lexer: &mut Lexer<'a>) -> Result<Vec<Declaration<'a>>, Error> {
    if !lexer.eat("(") {
        return Ok(Vec::new());
    }
    lexer.list(")", |lexer| {
        lexer.expect(".param")?;
        Declaration::read(lexer)
    })
}
