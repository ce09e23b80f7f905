//! Runs tasks on all cores.
//!
//! Results must not depend on the thread count. So tasks write disjoint outputs, and wherever they
//! feed a sum, the shapes alone decide how the work is cut and in which order the parts are added.

use std::cell::Cell;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use rayon::prelude::*;

/// About how many elements one task of an elementwise kernel covers.
pub const BLOCK: usize = 1 << 14;

/// How many rows of `width` elements one task of a row-wise kernel covers.
pub fn block_rows(width: usize) -> usize {
    (BLOCK / width).max(16)
}

pub fn for_each<T>(tasks: impl Iterator<Item = T> + Send, work: impl Fn(T) + Sync) {
    for_each_with(tasks, || (), |(), task| work(task));
}

/// Hands each task to the next free thread, along with that thread's own `scratch`.
pub fn for_each_with<T, W>(
    tasks: impl Iterator<Item = T> + Send,
    scratch: impl Fn() -> W + Sync,
    work: impl Fn(&mut W, T) + Sync,
) {
    let threads = rayon::current_num_threads().min(tasks.size_hint().1.unwrap_or(usize::MAX));
    let queue = Mutex::new(tasks);
    let next = || queue.lock().unwrap_or_else(PoisonError::into_inner).next();
    let drain = |_| {
        let mut own = None;
        while let Some(task) = next() {
            work(own.get_or_insert_with(&scratch), task);
        }
    };
    if threads <= 1 { drain(0) } else { (0..threads).into_par_iter().for_each(drain) }
}

/// Keeps some other threads looking for work for a moment. To wake one takes longer than a task of decoding does.
pub fn stay_awake() {
    const MOMENT: Duration = Duration::from_millis(2);
    const MOST: usize = 8;
    thread_local!(static UNTIL: Cell<Option<Instant>> = const { Cell::new(None) });
    let now = Instant::now();
    let caller = rayon::current_thread_index();
    if rayon::current_num_threads() > 1 && UNTIL.get().is_none_or(|until| now > until) {
        UNTIL.set(Some(now + MOMENT));
        rayon::spawn_broadcast(move |thread| {
            while Some(thread.index()) != caller && thread.index() < MOST && now.elapsed() < MOMENT {
                if rayon::yield_now() == Some(rayon::Yield::Idle) {
                    std::hint::spin_loop();
                }
            }
        });
    }
}

/// Cuts an output that may be absent into blocks, for zipping with those that are not.
pub fn optional_blocks(
    data: &mut Option<Vec<f32>>,
    len: usize,
) -> impl Iterator<Item = Option<&mut [f32]>> + Send {
    let blocks = data.iter_mut().flat_map(move |data| data.chunks_mut(len));
    blocks.map(Some).chain(std::iter::repeat_with(|| None))
}
