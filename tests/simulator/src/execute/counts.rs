//! What a launch would cost a GPU, in events rather than time.

use crate::registers::{Lanes, Mask, WARP, each};

pub const SECTOR: usize = 32;
/// The bytes that shared memory can serve at once: one word from each of 32 banks.
const BANKS_BYTES: usize = 128;

#[derive(Default)]
pub struct Counts {
    pub mma: u64,
    pub flops: u64,
    pub global_bytes: u64,
    pub shared_transactions: u64,
    pub bank_conflicts: u64,
    pub global_sectors: u64,
    pub global_sectors_ideal: u64,
}

impl Counts {
    /// Counts a load or store. Neighbours that want the same address halve its number of phases.
    pub fn shared_access(&mut self, offsets: &Lanes<usize>, lanes: Mask, bytes: usize) {
        let paired = |distance: usize| {
            each(lanes)
                .all(|lane| lanes >> (lane ^ distance) & 1 == 0 || offsets[lane] == offsets[lane ^ distance])
        };
        let width = BANKS_BYTES / bytes.max(4) * if paired(1) || paired(2) { 2 } else { 1 };
        self.shared_phases(offsets, lanes, bytes, width.min(WARP));
    }

    /// Counts an `ldmatrix` or `cp.async`, whose phases are fixed.
    pub fn shared_bulk(&mut self, offsets: &Lanes<usize>, lanes: Mask, bytes: usize) {
        self.shared_phases(offsets, lanes, bytes, BANKS_BYTES / bytes);
    }

    /// A phase of `width` lanes takes as many transactions as its busiest bank has distinct words.
    fn shared_phases(&mut self, offsets: &Lanes<usize>, lanes: Mask, bytes: usize, width: usize) {
        let unit = bytes.max(4);
        for start in (0..WARP).step_by(width) {
            let phase = lanes & (!0 >> (WARP - width)) << start;
            let bank = |offset: usize| (offset & !(unit - 1)) % BANKS_BYTES / 4;
            let banks = each(phase).fold(0u32, |banks, lane| banks | 1 << bank(offsets[lane]));
            let transactions = if banks.count_ones() == phase.count_ones() {
                u64::from(phase != 0)
            } else {
                let mut demand = [0u8; WARP];
                distinct(each(phase).map(|lane| offsets[lane] & !(unit - 1)), |offset| {
                    demand[bank(offset)] += 1
                });
                demand.into_iter().max().map_or(0, u64::from)
            };
            self.shared_transactions += transactions;
            self.bank_conflicts += transactions.saturating_sub(1);
        }
    }

    /// Counts one warp's request for `bytes` aligned bytes a lane.
    pub fn global_request(&mut self, offsets: &Lanes<usize>, lanes: Mask, bytes: usize) {
        let mut wanted = 0;
        distinct(each(lanes).map(|lane| offsets[lane]), |_| wanted += bytes);
        distinct(each(lanes).map(|lane| offsets[lane] / SECTOR), |_| self.global_sectors += 1);
        self.global_sectors_ideal += wanted.div_ceil(SECTOR) as u64;
    }
}

/// Visits each different one of at most a warp's values.
fn distinct(values: impl Iterator<Item = usize>, mut visit: impl FnMut(usize)) {
    let (mut seen, mut count, mut greatest) = ([0; WARP], 0, None);
    for value in values {
        if Some(value) > greatest || !seen[..count].iter().rev().any(|&old| old == value) {
            seen[count] = value;
            count += 1;
            greatest = greatest.max(Some(value));
            visit(value);
        }
    }
}
