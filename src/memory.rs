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
    // macOS keeps its memory full and compresses it on demand, so what it calls available can be next to nothing.
    let machine = if cfg!(target_os = "macos") { system.total_memory() } else { system.available_memory() };
    let machine = Some(machine).filter(|&bytes| bytes > 0);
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
        Limit,
        "{work} is too large for {place}: it needs about {}, and {} is available. {TO_USE_LESS}",
        parts.join(" and "),
        HumanBytes(available)
    );
    Ok(())
}

/// For a buffer whose final size is not known, as that of a file which is being unpacked.
pub struct Allowance {
    work: String,
    part: &'static str,
    granted: f64,
}

impl Allowance {
    pub fn new(work: String, part: &'static str) -> Self {
        Self { work, part, granted: 0.0 }
    }

    pub fn reserve(&mut self, bytes: f64) -> Result<()> {
        self.granted = bytes;
        require(&self.work, &[(self.part, bytes)])
    }

    /// Refuses a buffer of `bytes` unless there is room for it to grow by a quarter and then to double, which copies it.
    pub fn grow_to(&mut self, bytes: usize) -> Result<()> {
        if bytes as f64 > self.granted {
            self.reserve(5.0 * bytes as f64)?;
            self.granted = 1.25 * bytes as f64;
        }
        Ok(())
    }
}
