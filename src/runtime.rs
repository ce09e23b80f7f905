//! Where, and in which precision, the work is done.

use candle_core::{DType, Device, Tensor};

use crate::error::refuse;
use crate::{Result, backend};

/// A device and a precision that this build has kernels for.
#[derive(Clone, Debug)]
pub struct Runtime {
    pub(crate) device: Device,
    pub(crate) dtype: DType,
}

impl Runtime {
    /// `device` is `auto`, `cpu`, `cuda` or `cuda:N`; `dtype` is `f32` or `bf16`.
    ///
    /// # Errors
    /// If there are no kernels for that pair. Nothing else is ever used in its place.
    pub fn new(device: &str, dtype: &str) -> Result<Self> {
        let device = match device.split_once(':').unwrap_or((device, "0")) {
            ("auto" | "cpu", "0") => Device::Cpu,
            ("cuda", index) if index.parse::<usize>().is_ok() => {
                refuse!("this build has no CUDA backend; use --device cpu")
            }
            _ => refuse!("unknown device `{device}`; use auto, cpu, cuda or cuda:N"),
        };
        let dtype = match dtype {
            "f32" => DType::F32,
            "bf16" => refuse!("the CPU backend computes in f32 only; use --dtype f32"),
            _ => refuse!("unknown dtype `{dtype}`; use f32 or bf16"),
        };
        backend::of(&Tensor::zeros((), dtype, &device)?)?;
        Ok(Self { device, dtype })
    }

    /// The f64 definitions.
    pub(crate) fn reference() -> Self {
        Self { device: Device::Cpu, dtype: DType::F64 }
    }

    /// Puts a tensor on this device, in this precision.
    pub(crate) fn place(&self, tensor: &Tensor) -> Result<Tensor> {
        Ok(tensor.to_dtype(self.dtype)?.to_device(&self.device)?)
    }
}

impl std::fmt::Display for Runtime {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let simd = backend::cpu::Cpu::detect().map_or("?", |cpu| cpu.name);
        write!(f, "cpu ({simd}, {} threads), {}", rayon::current_num_threads(), self.dtype.as_str())
    }
}
