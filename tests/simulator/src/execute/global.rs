//! What one launch has done to the allocations that it touches.

use std::sync::Arc;

use super::counts::SECTOR;
use super::{Checked, fail};
use crate::FaultKind;
use crate::memory::{self, Allocation, REGION_BITS};
use crate::registers::{Lanes, Mask, WARP, contiguous, each, first, mask_of};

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
        let written = &mut self.written[..];
        for_sectors(
            offsets,
            lanes,
            bytes,
            #[inline(always)]
            |sector, claimed| {
                let [writer, own, all] = &mut written[sector];
                if *writer != block {
                    (*writer, *own) = (block, 0);
                }
                let clash = claimed & *all & !*own;
                if clash != 0 {
                    let offset = sector * SECTOR + clash.trailing_zeros() as usize;
                    let lane = first(lanes & mask_of(|lane| offset.wrapping_sub(offsets[lane]) < bytes));
                    return fail(FaultKind::BlocksOverlap(offset), lane);
                }
                *own |= claimed;
                *all |= claimed;
                Ok(())
            },
        )
    }

    /// Adds to `total` those of the bytes that the launch has not touched before.
    #[inline(always)]
    pub fn count(&mut self, total: &mut u64, offsets: &Lanes<usize>, lanes: Mask, bytes: usize) -> Checked {
        if self.counted.is_empty() {
            self.counted = vec![0; self.allocation.len().div_ceil(SECTOR)];
        }
        for_sectors(
            offsets,
            lanes,
            bytes,
            #[inline(always)]
            |sector, touched| {
                *total += u64::from((touched & !self.counted[sector]).count_ones());
                self.counted[sector] |= touched;
                Ok(())
            },
        )
    }
}

/// Visits the sectors of an access, each with one bit for each byte that is touched.
#[inline(always)]
fn for_sectors(
    offsets: &Lanes<usize>,
    lanes: Mask,
    bytes: usize,
    mut visit: impl FnMut(usize, u32) -> Checked,
) -> Checked {
    if offsets[0].is_multiple_of(SECTOR) && contiguous(offsets, lanes, bytes) {
        for sector in 0..WARP * bytes / SECTOR {
            visit(offsets[0] / SECTOR + sector, !0)?;
        }
    } else {
        // An aligned access of at most 16 bytes stays within its sector.
        for lane in each(lanes) {
            visit(offsets[lane] / SECTOR, ((1 << bytes) - 1) << (offsets[lane] % SECTOR))?;
        }
    }
    Ok(())
}
