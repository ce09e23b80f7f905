//! Tensors whose numbers stay in a file.
//!
//! candle keeps a CPU tensor in a `Vec`, and has no way to borrow one. So the `Vec` is made over a memory map, and is taken out
//! of the tensor again before either can be dropped. It never reaches the allocator.

use std::fs::File;
use std::io;

use candle_core::{CpuStorage, DType, Device, InplaceOp1, Layout, Tensor, WithDType};
use memmap2::{Mmap, MmapOptions};

/// A tensor that must not be changed in place. Its clones are left with no elements when this is dropped.
pub struct Mapped {
    tensor: Tensor,
    _map: Mmap,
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
        // SAFETY: the map holds `len` aligned numbers, of which any bits are valid. The `Vec` is only read, and as its length
        // fits the shape, it goes straight into the tensor, from where `drop` takes it and forgets it.
        let numbers = unsafe { Vec::from_raw_parts(map.as_ptr().cast::<E>().cast_mut(), len, len) };
        let tensor = Tensor::from_vec(numbers, shape, &Device::Cpu).map_err(io::Error::other)?;
        Ok(Some(Self { tensor, _map: map }))
    }

    pub fn tensor(&self) -> &Tensor {
        &self.tensor
    }
}

/// Empties a tensor's storage without freeing it.
struct Forget;

impl InplaceOp1 for Forget {
    fn name(&self) -> &'static str {
        "forget"
    }

    fn cpu_fwd(&self, storage: &mut CpuStorage, _: &Layout) -> candle_core::Result<()> {
        std::mem::forget(std::mem::replace(storage, CpuStorage::U8(Vec::new())));
        Ok(())
    }
}

impl Drop for Mapped {
    fn drop(&mut self) {
        // On a CPU it cannot fail.
        self.tensor.inplace_op1(&Forget).ok();
    }
}
