//! Tensors whose numbers stay in a file, or in the memory of another framework.
//!
//! candle keeps a CPU tensor in a `Vec`, and has no way to borrow one. So the `Vec` is made over the other memory, and is taken
//! out of the tensor again before either can be dropped. It never reaches the allocator.

use std::cell::Cell;
use std::fs::File;
use std::io;

use candle_core::{CpuStorage, DType, Device, InplaceOp1, Layout, Tensor, WithDType};
use memmap2::{Mmap, MmapOptions};

use crate::Result;
use crate::error::require;

/// A tensor that must not be changed in place. Its clones are left with no elements when this is dropped.
pub struct Borrowed<Owner> {
    tensor: Tensor,
    _owner: Owner,
}

pub type Mapped = Borrowed<Mmap>;

impl<Owner> Borrowed<Owner> {
    /// # Safety
    /// `start` must point to the aligned numbers of `shape`, which stay there while `owner` lives.
    unsafe fn over<E: WithDType>(start: *const E, shape: &[usize], owner: Owner) -> Result<Self> {
        let len = shape.iter().product();
        // SAFETY: the `Vec` is only read, and as its length fits the shape, it goes straight into the tensor, from where `drop`
        // takes it and forgets it.
        let numbers = unsafe { Vec::from_raw_parts(start.cast_mut(), len, len) };
        Ok(Self { tensor: Tensor::from_vec(numbers, shape, &Device::Cpu)?, _owner: owner })
    }

    pub fn tensor(&self) -> &Tensor {
        &self.tensor
    }
}

impl<'a> Borrowed<&'a [f32]> {
    pub fn slice(numbers: &'a [f32], shape: &[usize]) -> Result<Self> {
        let len = shape.iter().try_fold(1_usize, |len, &axis| len.checked_mul(axis));
        require!(len == Some(numbers.len()), Shape, "{} numbers do not make {shape:?}", numbers.len());
        // SAFETY: the slice has just that many.
        unsafe { Self::over(numbers.as_ptr(), shape, numbers) }
    }
}

impl Mapped {
    /// The tensor at `offset` in `file`, unless it is empty, is not aligned, or has a type that no kernel reads.
    pub fn new(file: &File, offset: u64, dtype: DType, shape: &[usize]) -> io::Result<Option<Self>> {
        match dtype {
            DType::F32 => Self::of::<f32>(file, offset, shape),
            DType::BF16 => Self::of::<half::bf16>(file, offset, shape),
            _ => Ok(None),
        }
    }

    fn of<E: WithDType>(file: &File, offset: u64, shape: &[usize]) -> io::Result<Option<Self>> {
        let len = shape.iter().product::<usize>();
        if len == 0 || !offset.is_multiple_of(align_of::<E>() as u64) || cfg!(target_endian = "big") {
            return Ok(None);
        }
        // SAFETY: we replace files of weights by renaming, and never write to one. The manual asks the same of others.
        let map =
            unsafe { MmapOptions::new().offset(offset).len(len * size_of::<E>()).populate().map(file)? };
        // SAFETY: the map holds `len` aligned numbers, of which any bits are valid.
        unsafe { Self::over(map.as_ptr().cast::<E>(), shape, map) }.map(Some).map_err(io::Error::other)
    }
}

impl<Owner> Drop for Borrowed<Owner> {
    fn drop(&mut self) {
        std::mem::forget(take_storage(&self.tensor));
    }
}

/// The numbers of a kernel's output, without a copy. Its clones are left with none.
///
/// Every [`Borrowed`] that the kernel read must have been dropped. An output that shared its memory is then an error.
pub fn into_vec(output: Tensor) -> Result<Vec<f32>> {
    match take_storage(&output) {
        Some(CpuStorage::F32(numbers)) if output.is_contiguous() && numbers.len() == output.elem_count() => {
            Ok(numbers)
        }
        _ => Err(candle_core::Error::msg("a kernel's output does not have its memory to itself").into()),
    }
}

/// Empties a tensor, unless it is not on the CPU.
fn take_storage(tensor: &Tensor) -> Option<CpuStorage> {
    struct Take(Cell<Option<CpuStorage>>);

    impl InplaceOp1 for Take {
        fn name(&self) -> &'static str {
            "take"
        }

        fn cpu_fwd(&self, storage: &mut CpuStorage, _: &Layout) -> candle_core::Result<()> {
            self.0.set(Some(std::mem::replace(storage, CpuStorage::U8(Vec::new()))));
            Ok(())
        }
    }

    let taken = Take(Cell::new(None));
    tensor.inplace_op1(&taken).ok()?;
    taken.0.into_inner()
}
