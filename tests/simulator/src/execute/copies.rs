//! Which of a warp's asynchronous copies are in flight.
//!
//! The bytes move as soon as a copy is issued. Until it is waited for, `races` lets nothing see them.

use crate::registers::{Lanes, Mask, lanes, mask_of};

struct Pending {
    offsets: Lanes<usize>,
    lanes: Mask,
    bytes: usize,
    /// How many groups each lane had committed before this copy.
    groups: Lanes,
}

#[derive(Default)]
pub struct Copies {
    pending: Vec<Pending>,
    committed: Lanes,
}

impl Copies {
    pub fn clear(&mut self) {
        self.pending.clear();
    }

    pub fn issue(&mut self, offsets: Lanes<usize>, lanes: Mask, bytes: usize) {
        self.pending.push(Pending { offsets, lanes, bytes, groups: self.committed });
    }

    pub fn commit(&mut self, active: Mask) {
        self.committed = lanes(|lane| self.committed[lane].wrapping_add(active >> lane & 1));
    }

    /// Ends the committed copies outside each lane's `newest` groups, passing `end` their offsets,
    /// lanes and size.
    #[inline(always)]
    pub fn wait<E>(
        &mut self,
        active: Mask,
        newest: u32,
        mut end: impl FnMut(&Lanes<usize>, Mask, usize) -> Result<(), E>,
    ) -> Result<(), E> {
        for copy in &mut self.pending {
            let old = mask_of(|lane| self.committed[lane].wrapping_sub(copy.groups[lane]) > newest);
            end(&copy.offsets, copy.lanes & active & old, copy.bytes)?;
            copy.lanes &= !(active & old);
        }
        self.pending.retain(|copy| copy.lanes != 0);
        Ok(())
    }
}
