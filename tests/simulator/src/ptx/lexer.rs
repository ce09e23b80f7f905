//! Splits PTX into words, strings and single marks. Dots are part of words.

use super::Operand;
use crate::Error;

/// A position in a module. Copying it saves the position.
#[derive(Clone, Copy)]
pub struct Lexer<'a> {
    text: &'a str,
    pub position: Position,
}

#[derive(Clone, Copy)]
pub struct Position {
    offset: usize,
    pub line: u32,
}

impl Position {
    pub const START: Self = Self { offset: 0, line: 1 };
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a str, position: Position) -> Self {
        Self { text, position }
    }

    pub fn error(&self, reason: impl Into<String>) -> Error {
        Error::Ptx { line: self.position.line, reason: reason.into() }
    }

    fn rest(&self) -> &'a str {
        &self.text[self.position.offset..]
    }

    fn advance(&mut self, bytes: usize) -> &'a str {
        let passed = &self.rest()[..bytes];
        self.position.offset += bytes;
        self.position.line += passed.bytes().filter(|&byte| byte == b'\n').count() as u32;
        passed
    }

    fn skip_blanks(&mut self) {
        loop {
            let rest = self.rest();
            self.advance(match rest.as_bytes() {
                [b'/', b'/', ..] => rest.find('\n').unwrap_or(rest.len()),
                [b'/', b'*', ..] => rest.find("*/").map_or(rest.len(), |end| end + 2),
                [byte, ..] if byte.is_ascii_whitespace() => rest.len() - rest.trim_ascii_start().len(),
                _ => return,
            });
        }
    }

    pub fn at_end(&mut self) -> bool {
        self.skip_blanks();
        self.rest().is_empty()
    }

    pub fn token(&mut self) -> Result<&'a str, Error> {
        self.skip_blanks();
        let rest = self.rest();
        let mut length = 0;
        loop {
            length += match &rest.as_bytes()[length..] {
                [b':', b':', ..] => 2,
                // A directive may touch the next one, as in `.reg.b32`.
                [b'.', ..] if length > 0 && rest.starts_with('.') => break,
                [b'_' | b'$' | b'%' | b'.', ..] => 1,
                [byte, ..] if byte.is_ascii_alphanumeric() => 1,
                _ => break,
            };
        }
        let length = match rest.chars().next() {
            None => return Err(self.error("the module ends early")),
            Some('"') => rest[1..].find('"').ok_or_else(|| self.error("a string has no end"))? + 2,
            Some(mark) => length.max(mark.len_utf8()),
        };
        Ok(self.advance(length))
    }

    pub fn peek(&self) -> &'a str {
        { *self }.token().unwrap_or_default()
    }

    /// Passes the next token if it is `expected`.
    pub fn eat(&mut self, expected: &str) -> bool {
        self.skip_blanks();
        let found = self.rest().starts_with(expected) && self.peek() == expected;
        if found {
            self.advance(expected.len());
        }
        found
    }

    pub fn expect(&mut self, expected: &str) -> Result<(), Error> {
        if self.eat(expected) {
            return Ok(());
        }
        Err(self.error(format!("expected `{expected}`, found `{}`", self.peek())))
    }

    /// Passes everything up to the `}` that matches a `{` just read.
    pub fn skip_block(&mut self) -> Result<(), Error> {
        let mut depth = 1;
        while depth > 0 {
            let rest = self.rest();
            self.advance(rest.bytes().position(|byte| b"{}/\"".contains(&byte)).unwrap_or(rest.len()));
            match self.token()? {
                "{" => depth += 1,
                "}" => depth -= 1,
                _ => {}
            }
        }
        Ok(())
    }

    pub fn literal(&mut self) -> Result<Operand<'a>, Error> {
        let negative = self.eat("-");
        let word = self.token()?;
        let integer = |digits: &str, radix| u64::from_str_radix(digits.trim_end_matches('U'), radix).ok();
        let signed = |value: u64| Operand::Integer(if negative { value.wrapping_neg() } else { value });
        let literal = match word.split_at_checked(2) {
            Some(("0f" | "0F", digits)) => integer(digits, 16)
                .map(|bits| Operand::Single(f32::from_bits(bits as u32 ^ u32::from(negative) << 31))),
            Some(("0d" | "0D", digits)) => integer(digits, 16)
                .map(|bits| Operand::Double(f64::from_bits(bits ^ u64::from(negative) << 63))),
            Some(("0x" | "0X", digits)) => integer(digits, 16).map(signed),
            Some(("0b" | "0B", digits)) => integer(digits, 2).map(signed),
            _ if word.contains('.') => {
                word.parse().ok().map(|x: f64| Operand::Double(if negative { -x } else { x }))
            }
            _ => integer(word, if word.starts_with('0') { 8 } else { 10 }).map(signed),
        };
        literal.ok_or_else(|| self.error(format!("expected a number, found `{word}`")))
    }

    pub fn integer(&mut self) -> Result<u64, Error> {
        match self.literal()? {
            Operand::Integer(value) => Ok(value),
            _ => Err(self.error("expected an integer")),
        }
    }

    /// Reads items separated by commas, and then `close`.
    pub fn list<T>(
        &mut self,
        close: &str,
        mut item: impl FnMut(&mut Self) -> Result<T, Error>,
    ) -> Result<Vec<T>, Error> {
        let mut items = Vec::new();
        while !self.eat(close) {
            if !items.is_empty() {
                self.expect(",")?;
            }
            items.push(item(self)?);
        }
        Ok(items)
    }
}
