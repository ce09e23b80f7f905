//! How much memory there is, so that work which cannot fit is refused before it starts.

use indicatif::HumanBytes;
use sysinfo::System;

use crate::Result;
use crate::error::{TO_USE_LESS, require};

/// The first number after `label` in one of Linux's files about this process.
fn proc_number(file: &str, label: &str) -> Option<u64> {
    let text = std::fs::read_to_string(format!("/proc/self/{file}")).ok()?;
    text.lines().find_map(|line| line.strip_prefix(label))?.split_whitespace().next()?.parse().ok()
}

/// The least of what the machine, the container and the process's own limit allow, if any is known.
fn available() -> Option<u64> {
    let mut system = System::new();
    system.refresh_memory();
    let machine = Some(system.available_memory()).filter(|&bytes| bytes > 0);
    let container = system.cgroup_limits().map(|limits| limits.total_memory.saturating_sub(limits.rss));
    [machine, container, proc_number("limits", "Max address space")].into_iter().flatten().min()
}

/// The most that this process has had resident, in bytes. Known on Linux only.
pub fn peak() -> Option<u64> {
    proc_number("status", "VmHWM:").map(|kilobytes| kilobytes * 1024)
}

/// Refuses `work` unless its `parts`, in bytes, fit. They are f64 so that absurd sizes cannot overflow.
pub fn require(work: &str, parts: &[(&str, f64)]) -> Result<()> {
    const TRIFLE: f64 = 16e6;
    let needed: f64 = parts.iter().map(|(_, bytes)| bytes).sum();
    match (needed > TRIFLE).then(available).flatten() {
        Some(available) => require_within(available, "memory", work, parts),
        None => Ok(()),
    }
}

/// The same, for the `available` bytes of some other `place`.
pub fn require_within(available: u64, place: &str, work: &str, parts: &[(&str, f64)]) -> Result<()> {
    let needed: f64 = parts.iter().map(|(_, bytes)| bytes).sum();
    let parts: Vec<String> =
        parts.iter().map(|(part, bytes)| format!("{} for {part}", HumanBytes(*bytes as u64))).collect();
    require!(
        needed <= available as f64,
        "{work} is too large for {place}: it needs about {}, and {} is available. {TO_USE_LESS}",
        parts.join(" and "),
        HumanBytes(available)
    );
    Ok(())
}
