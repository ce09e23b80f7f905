//! Where, and in which precision, the work is done.

use candle_core::{DType, Device, Tensor};

use crate::backend::{self, Backend, cpu::Cpu};
use crate::error::refuse;
use crate::{Result, memory};

/// A device and a precision that this build has kernels for.
#[derive(Clone)]
pub struct Runtime {
    pub(crate) device: Device,
    /// Of activations. Gates, states, sums and weights that train are never narrower than f32.
    pub(crate) dtype: DType,
    /// Whether projections round their operands to bf16, although activations are f32. This is bf16 on a CPU.
    pub(crate) low_precision_matmuls: bool,
    pub(crate) backend: &'static dyn Backend,
}

impl Runtime {
    /// `device` is `cpu`, `cuda`, `cuda:N`, or `auto` for the first GPU if this build can see one. `dtype`
    /// is `f32` or `bf16`.
    ///
    /// # Errors
    /// If there are no kernels for that pair. Nothing else is ever used in its place.
    pub fn new(device: &str, dtype: &str) -> Result<Self> {
        Self::nth(device, dtype, 0)
    }

    /// The same, with another GPU in place of the first. A process that is shown only one takes that.
    pub(crate) fn nth(device: &str, dtype: &str, ordinal: usize) -> Result<Self> {
        let dtype = self::dtype(dtype)?;
        match (device, device.strip_prefix("cuda:").map(str::parse)) {
            ("auto" | "cuda", _) if gpus()? > 0 => Self::cuda(ordinal % gpus()?, dtype),
            ("auto" | "cpu", _) => {
                Ok(Self { low_precision_matmuls: dtype == DType::BF16, ..Self::cpu(Cpu::detect()?) })
            }
            ("cuda", _) => Self::cuda(0, dtype),
            (_, Some(Ok(ordinal))) => Self::cuda(ordinal, dtype),
            _ => refuse!("unknown device `{device}`; use auto, cpu, cuda or cuda:N"),
        }
    }

    pub(crate) fn cpu(backend: &'static Cpu) -> Self {
        Self { device: Device::Cpu, dtype: DType::F32, low_precision_matmuls: false, backend }
    }

    #[cfg(feature = "cuda")]
    fn cuda(ordinal: usize, dtype: DType) -> Result<Self> {
        let backend = backend::cuda::Cuda::open(ordinal)?;
        Ok(Self { device: backend.device.clone(), dtype, low_precision_matmuls: false, backend })
    }

    #[cfg(not(feature = "cuda"))]
    fn cuda(_: usize, _: DType) -> Result<Self> {
        refuse!(
            "this build has no CUDA backend; build with `cargo build --release --features cuda`, or use --device cpu"
        )
    }

    /// The f64 definitions.
    pub(crate) fn reference() -> Self {
        Self {
            device: Device::Cpu,
            dtype: DType::F64,
            low_precision_matmuls: false,
            backend: &backend::reference::Reference,
        }
    }

    /// Puts a weight on this device.
    pub(crate) fn place_weight(&self, tensor: &Tensor) -> Result<Tensor> {
        Ok(tensor.to_dtype(backend::accumulation_dtype(self.dtype))?.to_device(&self.device)?)
    }

    /// Whether matmuls are in bf16.
    pub(crate) fn is_bf16(&self) -> bool {
        self.low_precision_matmuls || self.dtype == DType::BF16
    }

    /// Whether its matmuls can read a weight in bf16. A CPU widens it on the way, in either precision.
    pub(crate) fn reads_bf16(&self) -> bool {
        self.is_bf16() || self.device.is_cpu() && self.dtype == DType::F32
    }

    /// Puts an op's input on this device, in the precision that goes with its name.
    pub(crate) fn place(&self, name: &str, tensor: &Tensor) -> Result<Tensor> {
        if backend::ALWAYS_F32.contains(&name) {
            return self.place_weight(tensor);
        }
        Ok(tensor.to_dtype(self.dtype)?.to_device(&self.device)?)
    }

    /// Refuses `work` unless its `parts`, in bytes, fit in this device's memory.
    pub(crate) fn require_memory(&self, work: &str, parts: &[(&str, f64)]) -> Result<()> {
        match self.backend.free_memory()? {
            Some(free) => memory::require_within(
                free,
                &format!("the memory of {}", self.backend.describe()),
                work,
                parts,
            ),
            None => memory::require(work, parts),
        }
    }

    /// A measured throughput, unless it is only a simulator's.
    pub(crate) fn throughput(&self, per_second: f64) -> Option<f64> {
        (!self.backend.is_simulated()).then_some(per_second)
    }
}

pub fn dtype(name: &str) -> Result<DType> {
    match name {
        "f32" => Ok(DType::F32),
        "bf16" => Ok(DType::BF16),
        _ => refuse!("unknown dtype `{name}`; use f32 or bf16"),
    }
}

fn gpus() -> Result<usize> {
    #[cfg(feature = "cuda")]
    return backend::cuda::Cuda::count();
    #[cfg(not(feature = "cuda"))]
    Ok(0)
}

impl std::fmt::Display for Runtime {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(
            f,
            "{}, {}",
            self.backend.describe(),
            if self.low_precision_matmuls {
                "bf16 projections and f32 otherwise"
            } else {
                self.dtype.as_str()
            }
        )
    }
}

impl std::fmt::Debug for Runtime {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "Runtime({self})")
    }
}
