//! The record of launches, products, copies and fills, as one JSON object each.

use std::cell::RefCell;
use std::fs::{File, OpenOptions};
use std::io::Write;
use std::sync::LazyLock;

use serde_json::Value;

use crate::Error;

thread_local! {
    /// This thread's events since it last took them, or `None` if it never has.
    static RECORDED: RefCell<Option<Vec<String>>> = const { RefCell::new(None) };
}

static LOG: LazyLock<Option<std::io::Result<File>>> = LazyLock::new(|| {
    std::env::var_os("PTX_SIMULATOR_LOG").map(|path| OpenOptions::new().create(true).append(true).open(path))
});

/// Whether an event on this thread would be kept.
pub fn wanted() -> bool {
    LOG.is_some() || RECORDED.with_borrow(Option::is_some)
}

pub fn emit(event: impl FnOnce() -> Value) -> Result<(), Error> {
    if !wanted() {
        return Ok(());
    }
    let event = event().to_string();
    log(&event)?;
    RECORDED.with_borrow_mut(|recorded| recorded.as_mut().map(|events| events.push(event)));
    Ok(())
}

/// Appends an event to the log alone.
pub fn log(event: &str) -> Result<(), Error> {
    let Some(log) = &*LOG else { return Ok(()) };
    let failed = |error: &std::io::Error| Error::Invalid(format!("PTX_SIMULATOR_LOG: {error}"));
    // One write a line keeps the lines of different threads and processes apart.
    log.as_ref().map_err(failed)?.write_all(format!("{event}\n").as_bytes()).map_err(|error| failed(&error))
}

/// Returns this thread's events since the previous call, and records from now on.
pub fn take() -> Vec<String> {
    RECORDED.replace(Some(Vec::new())).unwrap_or_default()
}
