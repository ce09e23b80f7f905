//! Opening a GPU, and what is kept for it between calls.

use std::collections::{HashMap, VecDeque};
use std::sync::Mutex;

use candle_core::{CudaDevice, DType, Device, Shape, Tensor};
use cudarc::cublas::sys::cublasMath_t::CUBLAS_MATH_DISALLOW_REDUCED_PRECISION_REDUCTION;
use cudarc::cublas::sys::cublasSetMathMode;
use cudarc::driver::sys::CUdevice_attribute as Attribute;
use cudarc::driver::sys::CUmemPool_attribute::CU_MEMPOOL_ATTR_RELEASE_THRESHOLD;
use cudarc::driver::{CudaContext, CudaFunction, result};

use super::simulator::Simulator;
use crate::error::{lock, require};
use crate::{Error, Result};

/// How many small tables stay on the device for reuse.
const TABLES: usize = 32;

/// One GPU. All its work but collectives goes to one stream, in order.
pub struct Cuda {
    pub device: Device,
    pub(super) raw: CudaDevice,
    pub(super) ordinal: usize,
    /// Whether we opened the device.
    is_ours: bool,
    pub(super) name: String,
    pub(super) multiprocessors: usize,
    /// The most shared memory that a thread block may have, in bytes.
    pub(super) shared_limit: usize,
    /// If that is what stands in for the driver.
    pub(super) simulator: Option<Simulator>,
    /// The kernels that have been loaded, by symbol.
    pub(super) functions: Mutex<HashMap<&'static str, CudaFunction>>,
    /// The most recently used first.
    tables: Mutex<VecDeque<(Vec<i64>, Tensor)>>,
}

impl From<cudarc::driver::DriverError> for Error {
    fn from(error: cudarc::driver::DriverError) -> Self {
        candle_core::Error::msg(format!("{error:?}")).into()
    }
}

impl Cuda {
    /// How many GPUs there are.
    pub fn count() -> Result<usize> {
        match CudaContext::device_count() {
            Err(error) if error.0 == cudarc::driver::sys::CUresult::CUDA_ERROR_NO_DEVICE => Ok(0),
            Err(error) => Err(Error::Input(format!(
                "the CUDA driver cannot start ({error:?}); check it, or use --device cpu"
            ))),
            Ok(count) => Ok(count as usize),
        }
    }

    /// The backend of a GPU, on a stream of its own.
    pub fn open(ordinal: usize) -> Result<&'static Self> {
        Self::find_or(|cuda| cuda.is_ours && cuda.ordinal == ordinal, || Self::new(ordinal, None))
    }

    /// The backend on `device`, which a user of the ops may have opened. Kernels then run on that device's stream, in order
    /// with candle's own.
    pub fn of(device: &CudaDevice) -> Result<&'static Self> {
        let new = || Self::new(device.cuda_stream().context().ordinal(), Some(device));
        Self::find_or(|cuda| cuda.raw.id() == device.id(), new)
    }

    /// Backends stay open until the process ends.
    fn find_or(
        is_wanted: impl Fn(&Self) -> bool,
        new: impl FnOnce() -> Result<Self>,
    ) -> Result<&'static Self> {
        static OPEN: Mutex<Vec<&Cuda>> = Mutex::new(Vec::new());
        let mut open = lock(&OPEN);
        if let Some(cuda) = open.iter().find(|cuda| is_wanted(cuda)) {
            return Ok(cuda);
        }
        let cuda = Box::leak(Box::new(new()?));
        open.push(cuda);
        Ok(cuda)
    }

    fn new(ordinal: usize, theirs: Option<&CudaDevice>) -> Result<Self> {
        super::driver::check()?;
        let count = Self::count()?;
        require!(
            ordinal < count,
            "there is no cuda:{ordinal}: the driver sees {count} GPUs; name one of them, or use --device cpu"
        );
        let context = CudaContext::new(ordinal)?;
        let (name, (major, minor)) = (context.name()?, context.compute_capability()?);
        require!(
            major >= 8,
            "cuda:{ordinal} ({name}) is too old: it has compute capability {major}.{minor}, and the kernels need 8.0 \
             (Ampere) or later; use a newer GPU, or --device cpu"
        );
        let raw = theirs.cloned().map_or_else(|| CudaDevice::new_with_stream(ordinal), Ok)?;
        if theirs.is_none() {
            // SAFETY: the events only order work between streams, and collectives order theirs by hand.
            unsafe { raw.disable_event_tracking() };
        }
        let mut everything = u64::MAX;
        let blas = raw.cublas_handle();
        // SAFETY: both handles are this device's, and the threshold is a u64.
        unsafe {
            // By default freed memory goes back to the system at every step, and bf16 matmuls may sum in bf16.
            let pool = result::device::get_default_mem_pool(context.cu_device())?;
            result::mem_pool::set_attribute(
                pool,
                CU_MEMPOOL_ATTR_RELEASE_THRESHOLD,
                (&raw mut everything).cast(),
            )?;
            let set = cublasSetMathMode(*blas.handle(), CUBLAS_MATH_DISALLOW_REDUCED_PRECISION_REDUCTION);
            set.result().map_err(candle_core::Error::wrap)?;
        };
        Ok(Self {
            device: Device::Cuda(raw.clone()),
            raw,
            ordinal,
            is_ours: theirs.is_none(),
            name,
            multiprocessors: context.attribute(Attribute::CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT)? as usize,
            shared_limit: context
                .attribute(Attribute::CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN)?
                as usize,
            simulator: Simulator::find(),
            functions: Mutex::default(),
            tables: Mutex::default(),
        })
    }

    /// Room for an output, every element of which a kernel writes before anything reads it.
    pub(super) fn uninit(&self, shape: impl Into<Shape>, dtype: DType) -> Result<Tensor> {
        // SAFETY: any bits are a valid number, and the host never looks at them in place.
        Ok(unsafe { Tensor::empty(shape, dtype, &self.device) }?)
    }

    pub(super) fn like(&self, tensor: &Tensor) -> Result<Tensor> {
        self.uninit(tensor.shape(), tensor.dtype())
    }

    pub(super) fn like_optional(&self, tensor: &Option<Tensor>) -> Result<Option<Tensor>> {
        tensor.as_ref().map(|tensor| self.like(tensor)).transpose()
    }

    /// `numbers` on the device. All layers and steps ask for the same few tables, so each is sent once.
    pub(super) fn table(&self, numbers: Vec<i64>) -> Result<Tensor> {
        let mut tables = lock(&self.tables);
        let table =
            match tables.iter().position(|(known, _)| *known == numbers).and_then(|at| tables.remove(at)) {
                Some((_, table)) => table,
                None => Tensor::new(&numbers[..], &self.device)?,
            };
        tables.push_front((numbers, table.clone()));
        tables.truncate(TABLES);
        Ok(table)
    }
}
