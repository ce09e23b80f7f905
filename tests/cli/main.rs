//! Drives the real binary, as a user would.

mod harness;
mod inference;
mod outside_answers;
mod refusals;
#[cfg(unix)]
mod survival;
mod training;
