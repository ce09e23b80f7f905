//! What one launch has done to the allocations that it touches.

use std::sync::Arc;

use super::counts::{Counts, SECTOR};
use super::{Checked, fail};
use crate::FaultKind;
use crate::memory::{self, Allocation, REGION_BITS};
use crate::registers::{Lanes, Mask, each};

pub struct Buffer {
    pub allocation: Arc<Allocation>,
    /// For each sector: the last block to write it, the bytes that block wrote, and those that any did.
    /// As arrays of zeros, these cost nothing until their pages are touched.
    written: Vec<[u32; 3]>,
    /// For each sector, the bytes that have been counted.
    counted: Vec<u32>,
}

#[derive(Default)]
pub struct Buffers(pub Vec<Buffer>);

impl Buffers {
    /// The index of the buffer in whose region `address` lies.
    #[inline(always)]
    pub fn find(&mut self, address: u64) -> Result<usize, FaultKind> {
        let known = self.0.iter().position(|buffer| (buffer.allocation.base ^ address) >> REGION_BITS == 0);
        known.map_or_else(|| self.add(address), Ok)
    }

    #[cold]
    fn add(&mut self, address: u64) -> Result<usize, FaultKind> {
        self.0.push(Buffer { allocation: memory::find(address)?, written: Vec::new(), counted: Vec::new() });
        Ok(self.0.len() - 1)
    }
}

impl Buffer {
    /// Records that `block` writes `bytes` bytes at each offset, and fails if another block has.
    #[inline(always)]
    pub fn claim(&mut self, block: u32, offsets: &Lanes<usize>, lanes: Mask, bytes: usize) -> Checked {
        if self.written.is_empty() {
            self.written = vec![[0; 3]; self.allocation.len().div_ceil(SECTOR)];
        }
        for lane in each(lanes) {
            let [writer, own, all] = &mut self.written[offsets[lane] / SECTOR];
            let claimed = bytes_in_sector(offsets[lane], bytes);
            if *writer != block {
                (*writer, *own) = (block, 0);
            }
            if claimed & *all & !*own != 0 {
                return fail(FaultKind::BlocksOverlap(offsets[lane]), lane);
            }
            *own |= claimed;
            *all |= claimed;
        }
        Ok(())
    }

    /// Counts those of the bytes that the launch has not touched before.
    pub fn count(&mut self, counts: &mut Counts, offset: usize, bytes: usize) {
        if self.counted.is_empty() {
            self.counted = vec![0; self.allocation.len().div_ceil(SECTOR)];
        }
        let (counted, touched) = (&mut self.counted[offset / SECTOR], bytes_in_sector(offset, bytes));
        counts.global_bytes += u64::from((touched & !*counted).count_ones());
        *counted |= touched;
    }
}

/// One bit a byte. An aligned access of at most 16 bytes stays within its sector.
#[inline(always)]
fn bytes_in_sector(offset: usize, bytes: usize) -> u32 {
    ((1 << bytes) - 1) << (offset % SECTOR)
}
