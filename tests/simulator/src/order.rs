//! Whether the streams really order the work that touches a collective's buffers.
//!
//! The simulator runs all work at once, so a missing wait would change no number. Instead each stream has a vector clock, which
//! events and the host's waits pass on. An access to an allocation is a fault if another stream's last access is not in the past of
//! this stream, and either of the two belongs to a collective. Reads count as writes do.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::FaultKind;
use crate::stream::Stream;

/// How much of each stream's work is known to be done.
type Clock = BTreeMap<Stream, u64>;

#[derive(Clone, Copy)]
struct Work {
    stream: Stream,
    number: u64,
    is_collective: bool,
}

struct Order {
    host: Clock,
    streams: BTreeMap<Stream, Clock>,
    events: BTreeMap<usize, Clock>,
    /// By the address of an allocation, each stream's last access.
    accesses: BTreeMap<u64, BTreeMap<Stream, Work>>,
}

static IS_ON: AtomicBool = AtomicBool::new(false);

thread_local!(static CURRENT: Cell<Option<Work>> = const { Cell::new(None) });

/// Nothing is tracked in a process without a communicator.
fn order() -> Option<MutexGuard<'static, Order>> {
    static ORDER: Mutex<Order> = Mutex::new(Order {
        host: Clock::new(),
        streams: BTreeMap::new(),
        events: BTreeMap::new(),
        accesses: BTreeMap::new(),
    });
    IS_ON.load(Relaxed).then(|| ORDER.lock().unwrap_or_else(PoisonError::into_inner))
}

pub fn start_tracking() {
    IS_ON.store(true, Relaxed);
}

fn join(clock: &mut Clock, other: &Clock) {
    for (stream, &number) in other {
        clock.entry(*stream).and_modify(|own| *own = number.max(*own)).or_insert(number);
    }
}

impl Order {
    /// What is given to a stream comes after all that the host has waited for.
    fn clock(&mut self, stream: Stream) -> &mut Clock {
        let clock = self.streams.entry(stream).or_default();
        join(clock, &self.host);
        clock
    }
}

/// Runs `work` as the next on `stream`.
pub fn on<T>(stream: Stream, is_collective: bool, work: impl FnOnce() -> T) -> T {
    let next = |mut order: MutexGuard<Order>| {
        let number = *order.clock(stream).entry(stream).and_modify(|number| *number += 1).or_insert(1);
        Work { stream, number, is_collective }
    };
    let before = CURRENT.replace(order().map(next));
    let result = work();
    CURRENT.set(before);
    result
}

/// Notes that the current work uses the allocation at `base`.
pub fn access(base: u64) -> Result<(), FaultKind> {
    let Some(work) = CURRENT.get() else { return Ok(()) };
    let Some(mut order) = order() else { return Ok(()) };
    let Order { streams, accesses, .. } = &mut *order;
    let (past, earlier) = (&streams[&work.stream], accesses.entry(base).or_default());
    let is_unordered = |other: &Work| past.get(&other.stream).is_none_or(|&done| done < other.number);
    if earlier.values().any(|other| (work.is_collective || other.is_collective) && is_unordered(other)) {
        return Err(FaultKind::Unordered(base));
    }
    earlier.insert(work.stream, work);
    Ok(())
}

pub fn forget(base: u64) {
    order().map(|mut order| order.accesses.remove(&base));
}

pub fn record(event: usize, stream: Stream) {
    if let Some(mut order) = order() {
        let clock = order.clock(stream).clone();
        order.events.insert(event, clock);
    }
}

pub fn destroy(event: usize) {
    order().map(|mut order| order.events.remove(&event));
}

/// Makes `stream`, or else the host, wait for `event`.
pub fn wait(stream: Option<Stream>, event: usize) {
    let Some(mut order) = order() else { return };
    let recorded = order.events.get(&event).cloned().unwrap_or_default();
    match stream {
        Some(stream) => join(order.clock(stream), &recorded),
        None => join(&mut order.host, &recorded),
    }
}

/// Makes the host wait for `stream`, or else for all.
pub fn synchronize(stream: Option<Stream>) {
    let Some(mut order) = order() else { return };
    let Order { host, streams, .. } = &mut *order;
    let waited = streams.iter().filter(|(own, _)| stream.is_none_or(|stream| stream == **own));
    waited.for_each(|(_, clock)| join(host, clock));
}
