//! The index of a module: where each function and variable is declared.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

use super::declaration::Declaration;
use super::lexer::{Lexer, Position};
use crate::device::{Device, Version};
use crate::{Error, memory};

#[derive(Clone, Copy, PartialEq)]
pub enum Item {
    Kernel,
    Function,
    /// A `.global` or `.const` variable.
    Table,
    Shared,
}

#[derive(Default)]
pub struct Source {
    text: String,
    /// Each position is just after the directive that introduces the item.
    items: HashMap<String, (Item, Position)>,
    files: HashMap<u32, String>,
    /// The addresses of the tables that kernels have named so far.
    tables: Mutex<HashMap<String, u64>>,
}

impl Source {
    pub fn index(text: &str) -> Result<Self, Error> {
        let (mut items, mut files) = (HashMap::new(), HashMap::new());
        let mut lexer = Lexer::new(text, Position::START);
        while !lexer.at_end() {
            let item = match lexer.token()? {
                ".entry" => Item::Kernel,
                ".func" => Item::Function,
                ".global" | ".const" => Item::Table,
                ".shared" => Item::Shared,
                directive => {
                    read_directive(&mut lexer, directive, &mut files)?;
                    continue;
                }
            };
            let position = lexer.position;
            if let Some(name) = skip_item(&mut lexer, item)? {
                items.insert(name.to_owned(), (item, position));
            }
        }
        Ok(Self { text: text.to_owned(), items, files, tables: Mutex::default() })
    }

    pub(super) fn item(&self, name: &str) -> Option<(Item, Lexer<'_>)> {
        self.items.get(name).map(|&(item, position)| (item, Lexer::new(&self.text, position)))
    }

    pub fn file(&self, index: u32) -> &str {
        self.files.get(&index).map_or("an unnamed file", String::as_str)
    }

    /// The address of a table, which all kernels of the module share.
    pub(super) fn table(&self, table: Declaration) -> Result<u64, Error> {
        let mut tables = self.tables.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(&address) = tables.get(table.name) {
            return Ok(address);
        }
        let address = memory::allocate(table.bytes)?;
        tables.insert(table.name.to_owned(), address);
        memory::fill(address, 0, table.bytes)?;
        memory::write(address, &table.initial)?;
        Ok(address)
    }
}

impl Drop for Source {
    fn drop(&mut self) {
        for &address in self.tables.get_mut().unwrap_or_else(PoisonError::into_inner).values() {
            // This fails only if the client has freed the table, which leaves nothing to do.
            let _ = memory::free(address);
        }
    }
}

fn read_directive(lexer: &mut Lexer, directive: &str, files: &mut HashMap<u32, String>) -> Result<(), Error> {
    match directive {
        ".visible" | ".extern" | ".weak" => {}
        ".version" => {
            let (text, device) = (lexer.token()?, Device::get()?);
            let version: Version =
                text.parse().map_err(|_| lexer.error(format!("`{text}` is no version")))?;
            let (driver, newest) = (device.driver, device.newest_ptx());
            if version > newest {
                return Err(Error::PtxVersion(format!("{version}, and CUDA {driver} stops at {newest}")));
            }
        }
        ".address_size" => lexer.expect("64")?,
        ".pragma" => drop(lexer.list(";", Lexer::token)?),
        ".target" => {
            let (target, capability) = (lexer.token()?, Device::get()?.capability);
            let version = target.trim_matches(|c: char| !c.is_ascii_digit()).parse::<usize>();
            if !version.is_ok_and(|version| version <= capability) {
                return Err(lexer.error(format!("an sm_{capability} cannot run PTX for {target}")));
            }
            if lexer.eat(",") {
                lexer.expect("debug")?;
            }
        }
        ".file" => {
            files.insert(lexer.integer()? as u32, lexer.token()?.trim_matches('"').to_owned());
            while lexer.eat(",") {
                lexer.integer()?;
            }
        }
        ".section" => {
            while lexer.token()? != "{" {}
            lexer.skip_block()?;
        }
        _ => return Err(lexer.error(format!("unknown directive `{directive}`"))),
    }
    Ok(())
}

/// Passes an item and returns its name, unless it is a function with no body.
fn skip_item<'a>(lexer: &mut Lexer<'a>, item: Item) -> Result<Option<&'a str>, Error> {
    let is_code = matches!(item, Item::Kernel | Item::Function);
    if is_code && lexer.eat("(") {
        while lexer.token()? != ")" {}
    }
    let mut name = None;
    loop {
        match lexer.token()? {
            ";" => return Ok(name.filter(|_| !is_code)),
            "{" => {
                lexer.skip_block()?;
                if is_code {
                    return Ok(name);
                }
            }
            word if !word.starts_with(|c: char| c == '.' || c.is_ascii_digit()) => name = name.or(Some(word)),
            _ => {}
        }
    }
}
