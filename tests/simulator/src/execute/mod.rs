//! Runs a launch on the calling thread.
//!
//! Blocks run one after another. Within a block, each warp in turn runs until it reaches a barrier or
//! its end. That is only one of the orders that a GPU may choose, so `races` and `global` report the
//! accesses whose outcome another order could change.

mod access;
mod copies;
mod counts;
mod global;
mod races;
mod warp;

use access::Memories;
pub use counts::Counts;
use warp::{Stop, Warp};

use crate::registers::{Registers, Row, SPECIALS, WARP, lanes};
use crate::{Error, Fault, FaultKind, Kernel, Shape};

/// What went wrong, and in which lane.
type Checked<T = ()> = Result<T, Box<(FaultKind, usize)>>;

#[cold]
fn fail<T>(kind: FaultKind, lane: usize) -> Checked<T> {
    Err(Box::new((kind, lane)))
}

/// Runs every block. The counts of memory traffic stay zero unless `counting`.
pub fn run(kernel: &Kernel, shape: Shape, parameters: Vec<u8>, counting: bool) -> Result<Counts, Error> {
    let threads = shape.block.iter().product::<u32>() as usize;
    let mut memories = Memories::new(kernel, shape, parameters, counting);
    let mut warps: Vec<_> = (0..threads.div_ceil(WARP))
        .map(|index| Warp::new(index, threads, registers(kernel, shape, index)))
        .collect();
    for index in 0..shape.grid.iter().map(|&size| u64::from(size)).product() {
        let block = coordinates(index, shape.grid);
        memories.start_block();
        warps.iter_mut().for_each(|warp| warp.start_block(block));
        run_block(kernel, &mut warps, &mut memories).map_err(|(kind, thread, pc)| {
            let thread = coordinates(thread as u64, shape.block);
            Error::Fault(Box::new(Fault {
                kind,
                kernel: kernel.name.clone(),
                block,
                thread,
                sites: kernel.locate(pc),
            }))
        })?;
    }
    Ok(memories.counts)
}

/// Fails with a fault, its thread and its instruction.
fn run_block(
    kernel: &Kernel,
    warps: &mut [Warp],
    memories: &mut Memories,
) -> Result<(), (FaultKind, usize, usize)> {
    loop {
        let mut agreed = None;
        for (index, warp) in warps.iter_mut().enumerate() {
            memories.start_warp(index);
            let stop = warp.run(&kernel.program, memories);
            let stop = stop.map_err(|fault| (fault.0, index * WARP + fault.1, warp.pc))?;
            match (*agreed.get_or_insert(stop), stop) {
                (Stop::Finished, Stop::Finished) => {}
                (Stop::Barrier(first), Stop::Barrier(this)) if first == this => {}
                (_, Stop::Barrier(pc)) => return Err((FaultKind::DivergentBarrier, index * WARP, pc)),
                (Stop::Barrier(pc), _) => return Err((FaultKind::DivergentBarrier, 0, pc)),
            }
        }
        if agreed == Some(Stop::Finished) {
            return Ok(());
        }
        memories.races.block_barrier();
    }
}

fn coordinates(index: u64, extent: [u32; 3]) -> [u32; 3] {
    let [x, y, _] = extent.map(u64::from);
    [index % x, index / x % y, index / x / y].map(|coordinate| coordinate as u32)
}

/// The registers of warp `index`, with all that is the same in every block filled in.
fn registers(kernel: &Kernel, shape: Shape, index: usize) -> Registers {
    let mut registers = Registers::new(kernel.program.rows);
    let threads = lanes(|lane| coordinates((index * WARP + lane) as u64, shape.block));
    for (row, name) in SPECIALS.iter().enumerate() {
        let axis = row % 3;
        registers[row as Row] = match name.split('.').next() {
            Some("%nctaid") => [shape.grid[axis]; WARP],
            Some("%ntid") => [shape.block[axis]; WARP],
            Some("%tid") => threads.map(|thread| thread[axis]),
            Some("%laneid") => lanes(|lane| lane as u32),
            Some("%warpid") => [index as u32; WARP],
            Some("%lanemask_lt") => lanes(|lane| !(!0 << lane)),
            Some("%lanemask_gt") => lanes(|lane| !1 << lane),
            Some("%dynamic_smem_size") => [shape.shared_bytes as u32; WARP],
            _ => continue,
        };
    }
    for &(row, bits) in &kernel.program.constants {
        registers[row] = [bits as u32; WARP];
        registers[row + 1] = [(bits >> 32) as u32; WARP];
    }
    registers
}
