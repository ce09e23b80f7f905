//! Carries out memory instructions, in three steps: find what the addresses point to and check their
//! bounds, tell the checkers and counters, then move the bytes.

use super::copies::Copies;
use super::global::Buffers;
use super::races::{Races, Touch};
use super::{Checked, Counts, fail};
use crate::memory::{LOCAL_REGION, PARAMETER_REGION, REGION_BITS, SHARED_REGION, View};
use crate::program::{Address, AsyncCopy, Atomic, LoadMatrices, MemoryOp, Space, Words};
use crate::registers::{ALL, Lanes, Mask, Registers, WARP, each, first, for_each, lanes, mask_of, transpose};
use crate::simd::vectorised;
use crate::{FaultKind, Kernel, Shape, Use};

/// Everything that the running block can address.
pub struct Memories {
    parameters: Vec<u8>,
    shared: Vec<u8>,
    /// `local_bytes` for each thread in turn.
    local: Vec<u8>,
    local_bytes: usize,
    buffers: Buffers,
    /// One for each warp.
    copies: Vec<Copies>,
    pub races: Races,
    pub counts: Counts,
    counting: bool,
    block: u32,
    warp: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Target {
    Global(usize),
    Shared,
    Local,
    Parameters,
}

/// The lanes of an access that point into one target, each to an offset that is in bounds and aligned.
struct Request {
    target: Target,
    lanes: Mask,
    offsets: Lanes<usize>,
}

impl Request {
    #[inline(always)]
    fn move_words<const SIZE: usize>(
        &self,
        usage: Use,
        memory: View,
        words: &Words,
        registers: &mut Registers,
    ) {
        for (index, &row) in words.rows.iter().enumerate() {
            let row = &mut registers[row];
            for_each(
                self.lanes,
                #[inline(always)]
                |lane| {
                    let offset = self.offsets[lane] + index * SIZE;
                    if usage == Use::Read {
                        let mut word = [0; 4];
                        memory.read(offset, &mut word[..SIZE]);
                        row[lane] = u32::from_le_bytes(word);
                    } else {
                        memory.write(offset, &row[lane].to_le_bytes()[..SIZE]);
                    }
                },
            );
        }
    }
}

impl Memories {
    pub fn new(kernel: &Kernel, shape: Shape, parameters: Vec<u8>, counting: bool) -> Self {
        let warps = (shape.block.iter().product::<u32>() as usize).div_ceil(WARP);
        let (shared_bytes, local_bytes) =
            (kernel.layout.shared_bytes + shape.shared_bytes, kernel.layout.local_bytes);
        Self {
            parameters,
            shared: vec![0; shared_bytes],
            local: vec![0; warps * WARP * local_bytes],
            local_bytes,
            buffers: Buffers::default(),
            copies: (0..warps).map(|_| Copies::default()).collect(),
            races: Races::new(shared_bytes, kernel.program.narrowest_store),
            counts: Counts::default(),
            counting,
            block: 0,
            warp: 0,
        }
    }

    pub fn start_block(&mut self) {
        self.block = self.block.wrapping_add(1);
        self.shared.fill(0xFF);
        self.local.fill(0xFF);
        self.copies.iter_mut().for_each(Copies::clear);
        self.races.start_block();
    }

    pub fn start_warp(&mut self, warp: usize) {
        self.warp = warp;
        self.races.start_warp(warp);
    }

    #[inline(always)]
    pub fn execute(&mut self, op: &MemoryOp, registers: &mut Registers, active: Mask) -> Checked {
        match op {
            MemoryOp::Load(address, words) => self.transfer(Use::Read, address, words, registers, active)?,
            MemoryOp::Store(address, words) => {
                self.transfer(Use::Write, address, words, registers, active)?
            }
            MemoryOp::Parameter(start, words) => {
                for (&row, bytes) in words.rows.iter().zip(self.parameters[*start..].chunks(words.size)) {
                    let word = bytes.iter().rev().fold(0, |word, &byte| word << 8 | u32::from(byte));
                    registers.write(row, active, [word; WARP]);
                }
            }
            MemoryOp::Atomic(atomic) => self.atomic(atomic, registers, active)?,
            MemoryOp::Copy(copy) => self.copy(copy, registers, active)?,
            MemoryOp::CommitCopies => self.copies[self.warp].commit(active),
            MemoryOp::AwaitCopies(newest) => self.copies[self.warp].wait(
                active,
                *newest,
                #[inline(always)]
                |offsets, lanes, bytes| self.races.touch(Touch::CopyEnd, offsets, lanes, bytes),
            )?,
        }
        Ok(())
    }

    /// The request of the first of `active`, and of all others that point into the same target.
    /// Addresses must be multiples of `align`.
    #[inline(always)]
    fn resolve(
        &mut self,
        space: Space,
        addresses: &Lanes<u64>,
        active: Mask,
        bytes: usize,
        align: usize,
    ) -> Checked<Request> {
        let lane = first(active);
        let window = addresses[lane] >> REGION_BITS << REGION_BITS;
        let (target, base) = match (space, addresses[lane] >> REGION_BITS) {
            (Space::Shared, _) => (Target::Shared, 0),
            (Space::Local, _) => (Target::Local, 0),
            (Space::Parameter, _) => (Target::Parameters, 0),
            (Space::Generic, SHARED_REGION) => (Target::Shared, window),
            (Space::Generic, LOCAL_REGION) => (Target::Local, window),
            (Space::Generic, PARAMETER_REGION) => (Target::Parameters, window),
            _ => {
                let index = self.buffers.find(addresses[lane]).or_else(|kind| fail(kind, lane))?;
                (Target::Global(index), self.buffers.0[index].allocation.base)
            }
        };
        let (space, size) = match target {
            Target::Global(index) => ("global", self.buffers.0[index].allocation.len()),
            Target::Shared => ("shared", self.shared.len()),
            Target::Local => ("local", self.local_bytes),
            Target::Parameters => ("parameter", self.parameters.len()),
        };
        let mut offsets = lanes(|lane| addresses[lane].wrapping_sub(base) as usize);
        let starts = (size + 1).saturating_sub(bytes);
        let good = active & mask_of(|lane| (offsets[lane] < starts) & (offsets[lane] & (align - 1) == 0));
        if good >> lane & 1 == 0 {
            let offset = offsets[lane] as i64;
            if offsets[lane] < starts {
                return fail(FaultKind::Misaligned { space, offset, bytes: align }, lane);
            }
            return fail(FaultKind::OutOfBounds { space, offset, bytes, size }, lane);
        }
        if target == Target::Local {
            offsets = lanes(|lane| offsets[lane].wrapping_add((self.warp * WARP + lane) * size));
        }
        Ok(Request { target, lanes: good, offsets })
    }

    /// The offsets of an access in which every lane must point to shared memory.
    #[inline(always)]
    fn resolve_shared(
        &mut self,
        address: &Address,
        registers: &Registers,
        active: Mask,
        bytes: usize,
    ) -> Checked<Lanes<usize>> {
        let mut addresses = addresses(address, registers);
        if address.space == Space::Generic {
            addresses = lanes(|lane| addresses[lane].wrapping_sub(SHARED_REGION << REGION_BITS));
        }
        let request = self.resolve(Space::Shared, &addresses, active, bytes, bytes)?;
        if request.lanes != active {
            // Starting from a lane that was left out makes its fault the one reported.
            self.resolve(Space::Shared, &addresses, active & !request.lanes, bytes, bytes)?;
        }
        Ok(request.offsets)
    }

    #[inline(always)]
    fn observe(&mut self, request: &Request, usage: Use, bytes: usize) -> Checked {
        let Request { target, lanes, ref offsets } = *request;
        match target {
            Target::Shared => {
                if self.counting {
                    self.counts.shared_access(offsets, lanes, bytes);
                }
                self.races.touch(Touch::By(usage), offsets, lanes, bytes)
            }
            Target::Global(index) => {
                let buffer = &mut self.buffers.0[index];
                if self.counting {
                    self.counts.global_request(offsets, lanes, bytes);
                    buffer.count(&mut self.counts.global_bytes, offsets, lanes, bytes)?;
                }
                if usage == Use::Write { buffer.claim(self.block, offsets, lanes, bytes) } else { Ok(()) }
            }
            Target::Parameters if usage != Use::Read => fail(FaultKind::ParameterWrite, first(lanes)),
            Target::Parameters | Target::Local => Ok(()),
        }
    }

    #[inline(always)]
    fn view(&mut self, target: Target) -> View<'_> {
        match target {
            Target::Global(index) => self.buffers.0[index].allocation.view(),
            Target::Shared => View::new(&mut self.shared),
            Target::Local => View::new(&mut self.local),
            Target::Parameters => View::new(&mut self.parameters),
        }
    }

    #[inline(always)]
    fn transfer(
        &mut self,
        usage: Use,
        address: &Address,
        words: &Words,
        registers: &mut Registers,
        mut active: Mask,
    ) -> Checked {
        let (addresses, bytes) = (addresses(address, registers), words.bytes());
        while active != 0 {
            let request = self.resolve(address.space, &addresses, active, bytes, bytes)?;
            self.observe(&request, usage, bytes)?;
            let memory = self.view(request.target);
            match words.size {
                1 => request.move_words::<1>(usage, memory, words, registers),
                2 => request.move_words::<2>(usage, memory, words, registers),
                _ => request.move_words::<4>(usage, memory, words, registers),
            }
            active &= !request.lanes;
        }
        Ok(())
    }

    #[inline(never)]
    fn atomic(&mut self, atomic: &Atomic, registers: &mut Registers, active: Mask) -> Checked {
        let (addresses, bytes) = (addresses(&atomic.address, registers), atomic.bytes);
        let [b, c] = atomic
            .operands
            .map(|row| if bytes == 8 { registers.read(row) } else { registers[row].map(u64::from) });
        let (mut olds, mut left) = ([0; WARP], active);
        while left != 0 {
            let request = self.resolve(atomic.address.space, &addresses, left, bytes, bytes)?;
            self.observe(&request, Use::Atomic, bytes)?;
            for lane in each(request.lanes) {
                let mut old = [0; 8];
                self.view(request.target).read(request.offsets[lane], &mut old[..bytes]);
                olds[lane] = u64::from_le_bytes(old);
                let new = (atomic.update)(olds[lane], b[lane], c[lane]);
                self.view(request.target).write(request.offsets[lane], &new.to_le_bytes()[..bytes]);
            }
            left &= !request.lanes;
        }
        match bytes {
            8 => registers.write(atomic.result, active, olds),
            _ => registers.write(atomic.result, active, olds.map(|old| old as u32)),
        }
        Ok(())
    }

    #[inline(always)]
    fn copy(&mut self, copy: &AsyncCopy, registers: &Registers, active: Mask) -> Checked {
        let (bytes, present) = (copy.bytes, &registers[copy.present]);
        let to = self.resolve_shared(&copy.to, registers, active, bytes)?;
        self.races.touch(Touch::CopyStart, &to, active, bytes)?;
        self.copies[self.warp].issue(to, active, bytes);
        if self.counting {
            self.counts.shared_bulk(&to, active, bytes);
        }
        for lane in each(active & mask_of(|lane| present[lane] as usize != bytes)) {
            if present[lane] as usize > bytes {
                return fail(FaultKind::CopySize { present: present[lane], bytes }, lane);
            }
            self.shared[to[lane]..][..bytes].fill(0);
        }
        // A lane that reads nothing may point anywhere.
        let (from, mut left) = (addresses(&copy.from, registers), active & registers.truth(copy.present));
        while left != 0 {
            let length = present[first(left)];
            let (alike, length) = (left & mask_of(|lane| present[lane] == length), length as usize);
            let request = self.resolve(Space::Global, &from, alike, length, bytes)?;
            self.observe(&request, Use::Read, length)?;
            for lane in each(request.lanes) {
                let mut piece = [0; 16];
                if length == 16 {
                    self.view(request.target).read(request.offsets[lane], &mut piece);
                    self.view(Target::Shared).write(to[lane], &piece);
                } else {
                    self.view(request.target).read(request.offsets[lane], &mut piece[..length]);
                    self.view(Target::Shared).write(to[lane], &piece[..length]);
                }
            }
            left &= !request.lanes;
        }
        Ok(())
    }

    /// Each of the first lanes points to a row of 16 bytes, and eight rows make a matrix.
    pub fn load_matrices(&mut self, load: &LoadMatrices, registers: &mut Registers) -> Checked {
        vectorised(
            #[inline(always)]
            || {
                let pointing = ALL >> (WARP - 8 * load.rows.len());
                let offsets = self.resolve_shared(&load.address, registers, pointing, 16)?;
                self.races.touch(Touch::MatrixRead, &offsets, pointing, 16)?;
                if self.counting {
                    self.counts.shared_bulk(&offsets, pointing, 16);
                }
                for (&row, offsets) in load.rows.iter().zip(offsets.as_chunks::<8>().0) {
                    let mut bytes = [[0; 4]; WARP];
                    for (into, &offset) in bytes.as_flattened_mut().chunks_exact_mut(16).zip(offsets) {
                        self.view(Target::Shared).read(offset, into);
                    }
                    let words = lanes(|lane| u32::from_le_bytes(bytes[lane]));
                    registers[row] = if load.transposed { transpose(&words) } else { words };
                }
                Ok(())
            },
        )
    }
}

#[inline(always)]
fn addresses(address: &Address, registers: &Registers) -> Lanes<u64> {
    if address.wide {
        let bases = registers.read::<u64>(address.base);
        lanes(|lane| bases[lane].wrapping_add_signed(address.offset))
    } else {
        let bases = &registers[address.base];
        lanes(|lane| bases[lane].wrapping_add(address.offset as u32).into())
    }
}
