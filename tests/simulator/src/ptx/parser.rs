//! Parses the body of one kernel.
//!
//! A call is replaced by the callee's statements. Its parameters are bound to the caller's `.param`
//! variables, which live in local memory.

use std::collections::HashMap;

use super::declaration::{Declaration, parameters};
use super::lexer::Lexer;
use super::source::Item;
use super::{Body, Operand, Source, Statement, size_of_type};
use crate::Error;
use crate::device::DEFAULT_SHARED_BYTES;
use crate::program::{Origin, Site, Space};
use crate::registers::{Row, SPECIALS, WARP};

/// Calls nested deeper than this are taken for recursion.
const MAX_CALL_DEPTH: usize = 16;
/// The label at the end of an inlined function. No PTX identifier can clash with it.
const RETURN: &str = "<return>";

pub fn parse<'a>(source: &'a Source, name: &str) -> Result<Body<'a>, Error> {
    let Some((Item::Kernel, mut lexer)) = source.item(name) else {
        return Err(Error::NotFound(name.to_owned()));
    };
    let mut parser = Parser { source, body: Body::default(), names: Names::default(), site: None, depth: 0 };
    parser.signature(&mut lexer)?;
    parser.block(&mut lexer)?;
    parser.push(&lexer, None, "exit", Vec::new());
    let Parser { mut body, names, .. } = parser;
    for &(scope, label, line) in &names.jumps {
        let mut scopes = std::iter::successors(scope, |&scope| names.parents[scope]);
        let target = scopes.find_map(|scope| names.labels.get(&(Some(scope), label)));
        body.labels
            .push(*target.ok_or_else(|| Error::Ptx { line, reason: format!("unknown label `{label}`") })?);
    }
    body.layout.shared_bytes = body.layout.shared_bytes.next_multiple_of(names.dynamic_align.max(1));
    if body.layout.shared_bytes > DEFAULT_SHARED_BYTES {
        return Err(
            lexer.error(format!("{name} has over {DEFAULT_SHARED_BYTES} bytes of static shared memory"))
        );
    }
    Ok(body)
}

struct Parser<'a> {
    source: &'a Source,
    body: Body<'a>,
    names: Names<'a>,
    site: Option<u32>,
    /// How many calls are being inlined.
    depth: usize,
}

#[derive(Default)]
struct Names<'a> {
    /// What is in scope, innermost last.
    bindings: Vec<(&'a str, Binding<'a>)>,
    /// The module's variables that the kernel has named.
    variables: HashMap<&'a str, Operand<'a>>,
    dynamic_align: usize,
    scope: Option<usize>,
    parents: Vec<Option<usize>>,
    labels: HashMap<(Option<usize>, &'a str), usize>,
    /// The scope, name and line of each use of a label.
    jumps: Vec<(Option<usize>, &'a str, u32)>,
    /// The latest site at each file, line and column.
    sites: HashMap<[u32; 3], u32>,
}

enum Binding<'a> {
    One(Operand<'a>),
    /// `%r<count>`.
    Numbered {
        first: usize,
        count: usize,
    },
}

impl<'a> Parser<'a> {
    fn bind(&mut self, name: &'a str, operand: Operand<'a>) {
        self.names.bindings.push((name, Binding::One(operand)));
    }

    fn push(
        &mut self,
        lexer: &Lexer,
        guard: Option<(usize, bool)>,
        opcode: &'a str,
        operands: Vec<Operand<'a>>,
    ) {
        let origin = Origin { ptx_line: lexer.position.line, site: self.site };
        self.body.statements.push(Statement { guard, opcode, operands, origin });
    }

    /// Reads from the kernel's name to its opening brace.
    fn signature(&mut self, lexer: &mut Lexer<'a>) -> Result<(), Error> {
        lexer.token()?;
        let mut used = 0;
        for parameter in parameters(lexer)? {
            let offset = parameter.place(&mut used);
            self.body.layout.parameters.push(offset as usize..used);
            self.bind(parameter.name, Operand::Variable(Space::Parameter, offset));
        }
        loop {
            match lexer.token()? {
                "{" => return Ok(()),
                ".maxntid" => self.body.layout.max_block = Some(extent(lexer)?),
                ".reqntid" => self.body.layout.required_block = Some(extent(lexer)?),
                ".minnctapersm" | ".maxnreg" => drop(lexer.integer()?),
                other => return Err(lexer.error(format!("unknown directive `{other}`"))),
            }
        }
    }

    /// Reads a scope whose opening brace has been passed, and returns its number.
    fn block(&mut self, lexer: &mut Lexer<'a>) -> Result<Option<usize>, Error> {
        let (outer, bindings) = (self.names.scope, self.names.bindings.len());
        let scope = Some(self.names.parents.len());
        self.names.parents.push(outer);
        self.names.scope = scope;
        loop {
            match lexer.token()? {
                "}" => break,
                "{" => drop(self.block(lexer)?),
                ";" => {}
                ".reg" => self.registers(lexer)?,
                ".loc" => self.location(lexer)?,
                ".pragma" => drop(lexer.list(";", Lexer::token)?),
                ".shared" => {
                    let variable = Declaration::read(lexer)?;
                    let address = self.shared(&variable);
                    self.bind(variable.name, address);
                }
                ".local" | ".param" => {
                    let variable = Declaration::read(lexer)?;
                    let offset = variable.place(&mut self.body.layout.local_bytes);
                    self.bind(variable.name, Operand::Variable(Space::Local, offset));
                }
                "@" => {
                    let guard = match self.operand(lexer)? {
                        Operand::Register(register) => (register, true),
                        Operand::Negated(register) => (register, false),
                        _ => return Err(lexer.error("a guard must be a predicate")),
                    };
                    let opcode = lexer.token()?;
                    self.statement(lexer, Some(guard), opcode)?;
                }
                word if word.starts_with('.') => {
                    return Err(lexer.error(format!("unknown directive `{word}`")));
                }
                label if lexer.eat(":") => {
                    if lexer.eat(".branchtargets") {
                        let targets = lexer.list(";", |lexer| Ok(self.jump(lexer.token()?, lexer)))?;
                        self.bind(label, Operand::List(targets));
                    } else {
                        self.names.labels.insert((scope, label), self.body.statements.len());
                    }
                }
                opcode => self.statement(lexer, None, opcode)?,
            }
        }
        self.names.scope = outer;
        self.names.bindings.truncate(bindings);
        Ok(scope)
    }

    fn registers(&mut self, lexer: &mut Lexer<'a>) -> Result<(), Error> {
        let ty = lexer.token()?;
        let size = ty.strip_prefix('.').and_then(size_of_type);
        let size = size.ok_or_else(|| lexer.error(format!("unknown type `{ty}`")))?;
        lexer.list(";", |lexer| {
            let (name, first) = (lexer.token()?, self.body.sizes.len());
            let mut count = 1;
            if lexer.eat("<") {
                count = lexer.integer()? as usize;
                lexer.expect(">")?;
                self.names.bindings.push((name, Binding::Numbered { first, count }));
            } else {
                self.bind(name, Operand::Register(first));
            }
            self.body.sizes.resize(first + count, size);
            Ok(())
        })?;
        Ok(())
    }

    /// Reads a `.loc`. Its `inlined_at` refers to the latest `.loc` of that place, which may have its own.
    fn location(&mut self, lexer: &mut Lexer<'a>) -> Result<(), Error> {
        let place = |lexer: &mut Lexer| -> Result<[u32; 3], Error> {
            Ok([lexer.integer()? as u32, lexer.integer()? as u32, lexer.integer()? as u32])
        };
        let here = place(lexer)?;
        let mut caller = None;
        if lexer.eat(",") {
            while lexer.token()? != "inlined_at" {}
            let there = place(lexer)?;
            caller =
                Some(self.names.sites.get(&there).copied().unwrap_or_else(|| self.add_site(there, None)));
        }
        self.site = Some(self.add_site(here, caller));
        Ok(())
    }

    fn add_site(&mut self, place: [u32; 3], caller: Option<u32>) -> u32 {
        let index = self.body.sites.len() as u32;
        self.body.sites.push(Site { file: place[0], line: place[1], caller });
        self.names.sites.insert(place, index);
        index
    }

    fn shared(&mut self, variable: &Declaration) -> Operand<'a> {
        if variable.bytes == 0 {
            self.names.dynamic_align = self.names.dynamic_align.max(variable.align);
            return Operand::DynamicShared;
        }
        Operand::Variable(Space::Shared, variable.place(&mut self.body.layout.shared_bytes))
    }

    fn jump(&mut self, label: &'a str, lexer: &Lexer) -> Operand<'a> {
        self.names.jumps.push((self.names.scope, label, lexer.position.line));
        Operand::Label(self.names.jumps.len() - 1)
    }

    fn statement(
        &mut self,
        lexer: &mut Lexer<'a>,
        guard: Option<(usize, bool)>,
        opcode: &'a str,
    ) -> Result<(), Error> {
        let (opcode, operands) = match opcode {
            "call" | "call.uni" if guard.is_none() => return self.call(lexer),
            "bra" | "bra.uni" => (opcode, vec![self.jump(lexer.token()?, lexer)]),
            "ret" | "ret.uni" if self.depth > 0 => ("bra", vec![self.jump(RETURN, lexer)]),
            _ => (opcode, lexer.list(";", |lexer| self.operand(lexer))?),
        };
        self.push(lexer, guard, opcode, operands);
        Ok(())
    }

    fn call(&mut self, lexer: &mut Lexer<'a>) -> Result<(), Error> {
        let mut actual = Vec::new();
        if lexer.eat("(") {
            actual = lexer.list(")", |lexer| self.operand(lexer))?;
            lexer.expect(",")?;
        }
        let name = lexer.token()?;
        if lexer.eat(",") {
            lexer.expect("(")?;
            actual.extend(lexer.list(")", |lexer| self.operand(lexer))?);
        }
        let Some((Item::Function, mut callee)) = self.source.item(name) else {
            self.push(lexer, None, "call", vec![Operand::Function(name)]);
            return Ok(());
        };
        if self.depth == MAX_CALL_DEPTH {
            return Err(lexer.error(format!("`{name}` is recursive")));
        }
        let mut formal = parameters(&mut callee)?;
        callee.token()?;
        formal.extend(parameters(&mut callee)?);
        callee.eat(".noreturn");
        callee.expect("{")?;
        let (site, bindings) = (self.site, self.names.bindings.len());
        for (formal, actual) in formal.iter().zip(actual) {
            self.bind(formal.name, actual);
        }
        self.depth += 1;
        let scope = self.block(&mut callee)?;
        self.depth -= 1;
        self.names.labels.insert((scope, RETURN), self.body.statements.len());
        self.names.bindings.truncate(bindings);
        self.site = site;
        Ok(())
    }

    fn operand(&mut self, lexer: &mut Lexer<'a>) -> Result<Operand<'a>, Error> {
        let start = *lexer;
        Ok(match lexer.token()? {
            "_" => Operand::Sink,
            "{" => Operand::List(lexer.list("}", |lexer| self.operand(lexer))?),
            "[" => {
                let base = self.operand(lexer)?;
                let offset = if lexer.eat("+") || lexer.peek() == "-" { lexer.integer()? } else { 0 };
                lexer.expect("]")?;
                Operand::Address(Box::new(base), offset as i64)
            }
            "!" => match self.operand(lexer)? {
                Operand::Register(register) => Operand::Negated(register),
                _ => return Err(lexer.error("only a predicate can be negated")),
            },
            word if word.starts_with(|c: char| c == '-' || c.is_ascii_digit()) => {
                *lexer = start;
                lexer.literal()?
            }
            name => {
                let operand = self.resolve(name, lexer)?;
                if lexer.eat("|") { Operand::List(vec![operand, self.operand(lexer)?]) } else { operand }
            }
        })
    }

    fn resolve(&mut self, name: &'a str, lexer: &Lexer) -> Result<Operand<'a>, Error> {
        let bound = self.names.bindings.iter().rev().find_map(|(bound, binding)| match binding {
            Binding::One(operand) => (*bound == name).then(|| operand.clone()),
            Binding::Numbered { first, count } => {
                let number: usize = name.strip_prefix(bound)?.parse().ok()?;
                (number < *count).then(|| Operand::Register(first + number))
            }
        });
        if let Some(operand) = bound.or_else(|| self.names.variables.get(name).cloned()) {
            return Ok(operand);
        }
        if let Some(row) = SPECIALS.iter().position(|&special| special == name) {
            return Ok(Operand::Fixed(row as Row));
        }
        let variable = match self.source.item(name) {
            Some((Item::Shared, mut at)) => self.shared(&Declaration::read(&mut at)?),
            Some((Item::Table, mut at)) => {
                Operand::Variable(Space::Global, self.source.table(Declaration::read(&mut at)?)?)
            }
            _ if name == "WARP_SZ" => Operand::Integer(WARP as u64),
            _ => return Err(lexer.error(format!("unknown name `{name}`"))),
        };
        self.names.variables.insert(name, variable.clone());
        Ok(variable)
    }
}

/// Reads one to three dimensions.
fn extent(lexer: &mut Lexer) -> Result<[u32; 3], Error> {
    let mut extent = [1; 3];
    for dimension in &mut extent {
        *dimension = lexer.integer()? as u32;
        if !lexer.eat(",") {
            break;
        }
    }
    Ok(extent)
}
