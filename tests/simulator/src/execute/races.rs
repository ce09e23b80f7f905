//! Finds races in shared memory.
//!
//! Each cell remembers one read and one write as a stamp: a time, then a thread. The clock ticks at
//! every barrier and whenever another warp starts to run, so three times sort all stamps:
//!
//! ```text
//! ordered | earlier warps: conflict | this warp: ordered | this warp: conflict, unless this thread
//!      barrier                     turn                 now
//! ```
//!
//! A warp never runs twice between block barriers. So one read by an earlier warp conflicts with every
//! write still to come, and is the only read that the cell needs to remember.

use super::{Checked, fail};
use crate::registers::{Lanes, Mask, WARP, each};
use crate::{FaultKind, Use};

type Stamp = u32;
const THREAD: Stamp = 0x3FF;
/// Marks a read by several lanes, or a write that is atomic. Neither equals any thread's own stamp.
const SEVERAL: Stamp = 0x400;
const TICK: Stamp = 0x800;
/// The time of a write by a `cp.async` that has not been waited for. It conflicts with everything.
const IN_FLIGHT: Stamp = !(TICK - 1);

/// What happens to the cells.
#[derive(Clone, Copy, PartialEq)]
pub enum Touch {
    By(Use),
    /// A read on behalf of the whole warp.
    MatrixRead,
    CopyStart,
    CopyEnd,
}

#[derive(Clone, Copy)]
struct Clock {
    barrier: Stamp,
    turn: Stamp,
    now: Stamp,
}

impl Clock {
    const START: Self = Self { barrier: TICK, turn: TICK, now: TICK };

    #[inline(always)]
    fn by_earlier_warp(self, stamp: Stamp) -> bool {
        stamp.wrapping_sub(self.barrier) < self.turn - self.barrier
    }

    #[inline(always)]
    fn conflicts(self, stamp: Stamp, own: Stamp) -> bool {
        self.by_earlier_warp(stamp) | (stamp >= self.now) & (stamp != own)
    }

    /// The stamp that stands for both `old` and an access that does not conflict with it.
    #[inline(always)]
    fn merge(self, old: Stamp, own: Stamp) -> Stamp {
        let merged = if (old >= self.now) & (old != own) { own | SEVERAL } else { own };
        if self.by_earlier_warp(old) { old } else { merged }
    }
}

pub struct Races {
    /// A cell has `1 << shift` bytes, and no store is narrower.
    shift: u32,
    reads: Vec<Stamp>,
    writes: Vec<Stamp>,
    clock: Clock,
    first_thread: Stamp,
}

impl Races {
    pub fn new(bytes: usize, cell_bytes: usize) -> Self {
        let stamps = vec![0; bytes.div_ceil(cell_bytes)];
        Self {
            shift: cell_bytes.ilog2(),
            reads: stamps.clone(),
            writes: stamps,
            clock: Clock::START,
            first_thread: 0,
        }
    }

    pub fn start_block(&mut self) {
        self.reads.fill(0);
        self.writes.fill(0);
        self.clock = Clock::START;
    }

    pub fn start_warp(&mut self, warp: usize) {
        self.warp_barrier();
        self.clock.turn = self.clock.now;
        self.first_thread = (warp * WARP) as Stamp;
    }

    pub fn warp_barrier(&mut self) {
        self.clock.now += TICK;
        if self.clock.now == IN_FLIGHT {
            self.rewind();
        }
    }

    pub fn block_barrier(&mut self) {
        self.warp_barrier();
        (self.clock.barrier, self.clock.turn) = (self.clock.now, self.clock.now);
    }

    /// Restarts a clock that has just ticked, keeping what the stamps say about order.
    #[cold]
    fn rewind(&mut self) {
        let clock = self.clock;
        for stamp in self.reads.iter_mut().chain(&mut self.writes).filter(|stamp| **stamp < IN_FLIGHT) {
            *stamp = if clock.by_earlier_warp(*stamp) { TICK + *stamp % TICK } else { 0 };
        }
        self.clock = Clock { barrier: TICK, turn: 2 * TICK, now: 2 * TICK };
    }

    /// Checks and records an access to `bytes` bytes at each lane's offset, which must be in bounds.
    #[inline(always)]
    pub fn touch(&mut self, touch: Touch, offsets: &Lanes<usize>, lanes: Mask, bytes: usize) -> Checked {
        match bytes >> self.shift {
            0 | 1 => self.touch_cells::<1>(touch, offsets, lanes),
            2 => self.touch_cells::<2>(touch, offsets, lanes),
            4 => self.touch_cells::<4>(touch, offsets, lanes),
            8 => self.touch_cells::<8>(touch, offsets, lanes),
            _ => self.touch_cells::<16>(touch, offsets, lanes),
        }
    }

    #[inline(always)]
    fn touch_cells<const N: usize>(&mut self, touch: Touch, offsets: &Lanes<usize>, lanes: Mask) -> Checked {
        let Self { clock, shift, first_thread, .. } = *self;
        let (reads, writes) = (&mut self.reads[..], &mut self.writes[..]);
        for lane in each(lanes) {
            let cell = offsets[lane] >> shift;
            let (reads, writes) = (&mut reads[cell..][..N], &mut writes[cell..][..N]);
            let thread = first_thread + lane as Stamp;
            let own = clock.now | thread | if touch == Touch::MatrixRead { SEVERAL } else { 0 };
            let any =
                |stamps: &[Stamp]| stamps.iter().fold(false, |any, &stamp| any | clock.conflicts(stamp, own));
            match touch {
                Touch::By(Use::Read) | Touch::MatrixRead if !any(writes) => {
                    reads.iter_mut().for_each(|stamp| *stamp = clock.merge(*stamp, own));
                }
                Touch::By(Use::Write) if !(any(reads) | any(writes)) => writes.fill(own),
                Touch::CopyStart if !(any(reads) | any(writes)) => writes.fill(IN_FLIGHT | thread),
                Touch::CopyEnd => writes.fill(own),
                Touch::By(Use::Atomic)
                    if !any(reads) && writes.iter().all(|w| w & SEVERAL != 0 || !any(&[*w])) =>
                {
                    writes.iter_mut().for_each(|stamp| *stamp = clock.merge(*stamp, own) | SEVERAL);
                }
                _ => return fail(self.explain(touch, cell..cell + N, own), lane),
            }
        }
        Ok(())
    }

    #[cold]
    fn explain(&self, touch: Touch, cells: std::ops::Range<usize>, own: Stamp) -> FaultKind {
        let (cell, stamp, other) = [(&self.writes, Use::Write), (&self.reads, Use::Read)]
            .into_iter()
            .flat_map(|(stamps, other)| cells.clone().map(move |cell| (cell, stamps[cell], other)))
            .find(|&(_, stamp, _)| self.clock.conflicts(stamp, own))
            .expect("one of the cells conflicts");
        let (offset, thread) = (cell << self.shift, stamp & THREAD);
        if stamp >= IN_FLIGHT {
            return FaultKind::CopyInFlight { offset, thread };
        }
        let this = match touch {
            Touch::By(this) => this,
            Touch::MatrixRead => Use::Read,
            Touch::CopyStart | Touch::CopyEnd => Use::Write,
        };
        let by = match stamp & SEVERAL {
            0 => format!("thread {thread}"),
            _ => format!("lanes of warp {}", thread as usize / WARP),
        };
        FaultKind::Race { offset, this, other, by }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_race_is_found_across_a_rewind_of_the_clock() {
        let mut races = Races::new(8, 4);
        races.start_warp(0);
        races.touch(Touch::By(Use::Write), &[0; WARP], 1, 4).unwrap();
        races.start_warp(1);
        races.touch(Touch::By(Use::Write), &[4; WARP], 1, 4).unwrap();
        (0..IN_FLIGHT / TICK).for_each(|_| races.warp_barrier());
        assert!(races.touch(Touch::By(Use::Read), &[4; WARP], 2, 4).is_ok());
        assert!(races.touch(Touch::By(Use::Read), &[0; WARP], 2, 4).is_err());
    }
}
