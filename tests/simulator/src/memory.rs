//! Global memory, kept on the host.
//!
//! The address space is cut into regions of 256 GiB. The first few are the windows through which
//! generic addresses reach other spaces. Each allocation has a region to itself, which is never used
//! again, so an address tells which allocation it strayed from, and whether that has been freed. Only
//! a graph maps memory at one address twice.

use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::device::Device;
use crate::{Error, FaultKind, order};

pub(crate) const REGION_BITS: u32 = 38;
pub(crate) const SHARED_REGION: u64 = 1;
pub(crate) const LOCAL_REGION: u64 = 2;
pub(crate) const PARAMETER_REGION: u64 = 3;
const FIRST_HEAP_REGION: u64 = 16;
/// Where an allocation starts in its region: in the middle, and just short of a 32-bit carry.
const ORIGIN: u64 = (1 << (REGION_BITS - 1)) - 256;

/// Bytes that, like a GPU's, any thread may touch; the client orders conflicting accesses.
pub(crate) struct Allocation {
    pub base: u64,
    len: usize,
    /// Empty on a device that only records.
    bytes: NonNull<[u8]>,
}

// SAFETY: the allocation owns its bytes.
unsafe impl Send for Allocation {}
// SAFETY: CUDA obliges the client not to write memory on one thread while another uses it.
unsafe impl Sync for Allocation {}

impl Allocation {
    pub fn len(&self) -> usize {
        self.len
    }

    /// Its bytes, unless they are only counted.
    fn committed(&self) -> Option<View<'_>> {
        (self.bytes.len() == self.len).then(|| self.view())
    }

    /// The offset of `address`, if `bytes` bytes from there on are inside.
    pub fn offset(&self, address: u64, bytes: usize) -> Result<usize, FaultKind> {
        let offset = address.wrapping_sub(self.base) as usize;
        match offset.checked_add(bytes) {
            Some(end) if end <= self.len() => Ok(offset),
            _ => Err(FaultKind::OutOfBounds {
                space: "global",
                offset: offset as i64,
                bytes,
                size: self.len(),
            }),
        }
    }

    #[inline(always)]
    pub fn view(&self) -> View<'_> {
        View { bytes: self.bytes, owner: PhantomData }
    }
}

/// Bytes that can be copied in and out with no reference to them, which another thread might alias.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    bytes: NonNull<[u8]>,
    owner: PhantomData<&'a mut [u8]>,
}

impl<'a> View<'a> {
    #[inline(always)]
    pub fn new(bytes: &'a mut [u8]) -> Self {
        Self { bytes: bytes.into(), owner: PhantomData }
    }

    #[inline(always)]
    fn pointer(self, offset: usize, bytes: usize) -> *mut u8 {
        assert!(bytes <= self.bytes.len() && offset <= self.bytes.len() - bytes);
        self.bytes.as_ptr().cast::<u8>().wrapping_add(offset)
    }

    #[inline(always)]
    pub fn read(self, offset: usize, into: &mut [u8]) {
        // SAFETY: `pointer` checks the range, and no reference to it exists while the view does.
        unsafe { self.pointer(offset, into.len()).copy_to_nonoverlapping(into.as_mut_ptr(), into.len()) }
    }

    #[inline(always)]
    pub fn write(self, offset: usize, from: &[u8]) {
        // SAFETY: as in `read`.
        unsafe { self.pointer(offset, from.len()).copy_from_nonoverlapping(from.as_ptr(), from.len()) }
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        // SAFETY: the bytes were leaked from a box, and nothing else points to them.
        drop(unsafe { Box::from_raw(self.bytes.as_ptr()) });
    }
}

struct Heap {
    live: BTreeMap<u64, Arc<Allocation>>,
    next_region: u64,
    used: usize,
    peak: usize,
}

fn heap() -> MutexGuard<'static, Heap> {
    static HEAP: Mutex<Heap> =
        Mutex::new(Heap { live: BTreeMap::new(), next_region: FIRST_HEAP_REGION, used: 0, peak: 0 });
    HEAP.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The allocation in whose region `address` lies.
pub(crate) fn find(address: u64) -> Result<Arc<Allocation>, FaultKind> {
    let (heap, region) = (heap(), address >> REGION_BITS);
    match heap.live.get(&region) {
        Some(allocation) => order::access(allocation.base).map(|()| allocation.clone()),
        None if (FIRST_HEAP_REGION..heap.next_region).contains(&region) => {
            Err(FaultKind::UseAfterFree(address))
        }
        None => Err(FaultKind::Unallocated(address)),
    }
}

/// The allocation that holds `bytes` bytes at `address`, and their offset in it.
pub(crate) fn span(address: u64, bytes: usize) -> Result<(Arc<Allocation>, usize), FaultKind> {
    let allocation = find(address)?;
    let offset = allocation.offset(address, bytes)?;
    Ok((allocation, offset))
}

/// How many bytes are allocated.
pub(crate) fn used() -> usize {
    heap().used
}

/// The most bytes that have ever been allocated at once.
pub(crate) fn peak() -> usize {
    heap().peak
}

/// Returns the address of `bytes` new bytes, which read as NaN.
pub fn allocate(bytes: usize) -> Result<u64, Error> {
    let base = reserve();
    map(base, bytes).map(|()| base)
}

/// A new address, with no memory at it yet.
pub(crate) fn reserve() -> u64 {
    let mut heap = heap();
    heap.next_region += 1;
    (heap.next_region - 1) << REGION_BITS | ORIGIN
}

/// Puts `len` new bytes at a reserved address.
pub(crate) fn map(base: u64, len: usize) -> Result<(), Error> {
    let device = Device::get()?;
    let (mut storage, committed) = (Vec::new(), if device.executes { len } else { 0 });
    {
        let mut heap = heap();
        let room = (device.memory_bytes - heap.used).min(ORIGIN as usize);
        if len > room || storage.try_reserve_exact(committed).is_err() {
            return Err(Error::OutOfMemory(len));
        }
        heap.used += len;
        heap.peak = heap.peak.max(heap.used);
    }
    storage.resize(committed, 0xFF);
    let bytes = NonNull::from(Box::leak(storage.into_boxed_slice()));
    let mut heap = heap();
    // A launch of a graph that failed halfway may have left its memory there.
    if let Some(stale) = heap.live.insert(base >> REGION_BITS, Arc::new(Allocation { base, len, bytes })) {
        heap.used -= stale.len;
    }
    Ok(())
}

/// Frees what [`allocate`] returned.
pub fn free(address: u64) -> Result<(), Error> {
    let allocation = find(address)?;
    let mut heap = heap();
    if allocation.base != address || heap.live.remove(&(address >> REGION_BITS)).is_none() {
        return Err(Error::Invalid(format!("{address:#x} is not the start of an allocation")));
    }
    heap.used -= allocation.len();
    order::forget(address);
    Ok(())
}

/// Copies from the device.
pub fn read(address: u64, into: &mut [u8]) -> Result<(), Error> {
    let (allocation, offset) = span(address, into.len())?;
    match allocation.committed() {
        Some(view) => view.read(offset, into),
        None => into.fill(0),
    }
    Ok(())
}

/// Copies to the device.
pub fn write(address: u64, from: &[u8]) -> Result<(), Error> {
    let (allocation, offset) = span(address, from.len())?;
    if let Some(view) = allocation.committed() {
        view.write(offset, from);
    }
    Ok(())
}

/// Copies within the device.
pub(crate) fn copy(to: u64, from: u64, bytes: usize) -> Result<(), Error> {
    let ((target, to), (source, from)) = (span(to, bytes)?, span(from, bytes)?);
    if let Some((target, source)) = target.committed().zip(source.committed()) {
        // SAFETY: `pointer` checks both ranges, which may overlap.
        unsafe { target.pointer(to, bytes).copy_from(source.pointer(from, bytes), bytes) };
    }
    Ok(())
}

pub(crate) fn fill(address: u64, value: u8, bytes: usize) -> Result<(), Error> {
    let (allocation, offset) = span(address, bytes)?;
    if let Some(view) = allocation.committed() {
        // SAFETY: `pointer` checks the range.
        unsafe { view.pointer(offset, bytes).write_bytes(value, bytes) };
    }
    Ok(())
}
