//! Time by op. Each op marks its end on the device's clock, and is charged the time since the mark before. So the times
//! add up to the whole, and the host never waits for the device between ops.

use std::cell::RefCell;
use std::time::Duration;

use crate::Result;
use crate::backend::{Backend, Timestamp};

/// An op's name, and whether this is its backward pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Label {
    Forward(&'static str),
    Backward(&'static str),
}

impl std::fmt::Display for Label {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Forward(name) => write!(f, "{name}"),
            Self::Backward(name) => write!(f, "{name} backward"),
        }
    }
}

struct Marks {
    backend: &'static dyn Backend,
    ends: Vec<(Label, Result<Timestamp>)>,
}

thread_local!(static MARKS: RefCell<Option<Marks>> = const { RefCell::new(None) });

/// Says that an op has just been given all its work. It does nothing outside of [`profiled`].
pub fn mark(label: Label) {
    MARKS.with_borrow_mut(|marks| {
        if let Some(Marks { backend, ends }) = marks {
            ends.push((label, backend.timestamp()));
        }
    });
}

/// Each op that ran, in order, with its time if the device has a clock.
pub type Laps = Vec<(Label, Option<Duration>)>;

pub fn profiled<T>(backend: &'static dyn Backend, work: impl FnOnce() -> Result<T>) -> Result<(T, Laps)> {
    let mut previous = backend.timestamp()?;
    let mut laps = Vec::new();
    MARKS.set(Some(Marks { backend, ends: Vec::new() }));
    let result = work();
    let marks = MARKS.take();
    let result = result?;
    for (label, end) in marks.into_iter().flat_map(|marks| marks.ends) {
        let end = end?;
        laps.push((label, (!backend.is_simulated()).then(|| end.since(&previous)).transpose()?));
        previous = end;
    }
    Ok((result, laps))
}
