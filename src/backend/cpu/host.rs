//! Between candle's tensors and slices.

use std::cell::Cell;
use std::marker::PhantomData;
use std::ops::{Deref, Range};

use candle_core::{CpuStorage, DType, Device, InplaceOp1, Layout, Shape, Storage, StorageRef, Tensor};
use half::bf16;

use super::element::Element;
use super::matrix::Mat;
use crate::Result;

/// A tensor's elements, borrowed for reading.
pub struct Host<'a, E = f32> {
    storage: StorageRef<'a>,
    range: Range<usize>,
    element: PhantomData<E>,
}

impl<'a> Host<'a> {
    pub fn of(tensor: &'a Tensor) -> Result<Self> {
        Self::typed(tensor)
    }

    pub fn optional(tensor: &'a Option<Tensor>) -> Result<Option<Self>> {
        tensor.as_ref().map(Self::of).transpose()
    }
}

impl<'a, E: Element> Host<'a, E> {
    pub fn typed(tensor: &'a Tensor) -> Result<Self> {
        let (storage, layout) = tensor.storage_and_layout();
        match (&*storage, layout.contiguous_offsets()) {
            (Storage::Cpu(_), Some((start, end))) if tensor.dtype() == E::DTYPE => {
                Ok(Self { storage, range: start..end, element: PhantomData })
            }
            _ => Err(unfit(layout).into()),
        }
    }

    /// The elements as rows of `width`.
    pub fn matrix(&self, width: usize) -> Mat<'_, E> {
        Mat::new(self, width)
    }
}

impl<E: Element> Deref for Host<'_, E> {
    type Target = [E];

    fn deref(&self) -> &[E] {
        if let Storage::Cpu(data) = &*self.storage
            && let Ok(data) = data.as_slice()
        {
            return &data[self.range.clone()];
        }
        unreachable!("`Host::typed` saw this type on the CPU, and has held the lock since")
    }
}

/// The elements of a tensor that may be a weight in bf16.
pub enum Floats<'a> {
    F32(Host<'a>),
    Bf16(Host<'a, bf16>),
}

impl<'a> Floats<'a> {
    pub fn of(tensor: &'a Tensor) -> Result<Self> {
        match tensor.dtype() {
            DType::BF16 => Host::typed(tensor).map(Self::Bf16),
            _ => Host::of(tensor).map(Self::F32),
        }
    }
}

fn unfit(layout: &Layout) -> candle_core::Error {
    candle_core::Error::msg(format!("a CPU kernel needs contiguous f32, and got something else: {layout:?}"))
}

/// Lends a tensor's elements for writing.
pub fn modify(tensor: &Tensor, change: impl FnOnce(&mut [f32]) -> Result<()>) -> Result<()> {
    struct Once<F>(Cell<Option<F>>);

    impl<F: FnOnce(&mut [f32]) -> Result<()>> InplaceOp1 for Once<F> {
        fn name(&self) -> &'static str {
            "modify"
        }

        fn cpu_fwd(&self, storage: &mut CpuStorage, layout: &Layout) -> candle_core::Result<()> {
            match (storage, layout.contiguous_offsets(), self.0.take()) {
                (CpuStorage::F32(data), Some((start, end)), Some(change)) => {
                    change(&mut data[start..end]).map_err(candle_core::Error::wrap)
                }
                _ => Err(unfit(layout)),
            }
        }
    }

    Ok(tensor.inplace_op1(&Once(Cell::new(Some(change))))?)
}

pub fn tensor(data: Vec<f32>, shape: impl Into<Shape>) -> Result<Tensor> {
    Ok(Tensor::from_vec(data, shape.into(), &Device::Cpu)?)
}

/// The gradient of an input that may be absent.
pub fn optional_tensor(data: Option<Vec<f32>>, like: &Option<Tensor>) -> Result<Option<Tensor>> {
    data.zip(like.as_ref()).map(|(data, like)| tensor(data, like.shape())).transpose()
}
