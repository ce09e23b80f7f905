//! The typed launcher.
//!
//! The driver takes a kernel's arguments as bare bytes, so a wrong one is silent garbage. Here each is
//! first checked against the kernel's C++ signature: a pointer's element type and whether it is written,
//! a number's range, and a struct's name and size.

use std::collections::HashMap;
use std::ffi::c_void;
use std::sync::LazyLock;

use candle_core::cuda::CudaStorageSlice as Slice;
use candle_core::{DType, Storage, Tensor};
use cudarc::driver::sys::CUfunction_attribute::CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES as MAX_SHARED;
use cudarc::driver::{DevicePtr, result};

use super::device::Cuda;
use crate::error::lock;
use crate::error::require;
use crate::{Error, ErrorKind, Result};

/// One file of kernels.
struct Module {
    name: &'static str,
    ptx: &'static str,
    kernels: &'static [Signature],
}

struct Signature {
    /// As in C++, with its template arguments: `chunk_forward<bf16, 2, true>`.
    name: &'static str,
    symbol: &'static str,
    /// The C++ type of each, and its size in bytes.
    parameters: &'static [(&'static str, usize)],
}

static MODULES: &[Module] = include!(concat!(env!("OUT_DIR"), "/modules.rs"));

static KERNELS: LazyLock<HashMap<&str, (&Module, &Signature)>> = LazyLock::new(|| {
    MODULES
        .iter()
        .flat_map(|module| module.kernels.iter().map(move |kernel| (kernel.name, (module, kernel))))
        .collect()
});

/// The C++ name of the kernel with this symbol.
pub fn name_of(symbol: &str) -> &str {
    KERNELS.values().find(|(_, kernel)| kernel.symbol == symbol).map_or(symbol, |(_, kernel)| kernel.name)
}

/// The C++ name of an element type.
pub fn c_type(dtype: DType) -> &'static str {
    match dtype {
        DType::F32 => "float",
        DType::U32 => "unsigned int",
        DType::I64 => "long long",
        other => other.as_str(),
    }
}

/// A value that is passed as it is, and the C++ type that it stands for.
pub trait Plain: bytemuck::Pod {
    const C_TYPE: &str;
}

impl Plain for f32 {
    const C_TYPE: &str = "float";
}

#[derive(Debug)]
pub enum Arg<'a> {
    /// A pointer to const, or null.
    Reads(Option<&'a Tensor>),
    Writes(Option<&'a Tensor>),
    /// An `int` or a `long long`, whichever the kernel takes, if it fits.
    Count(usize),
    Plain(&'static str, Vec<u8>),
    /// A `Few` or a `Many` of `lists.cuh`.
    List(Vec<Arg<'a>>),
}

/// How many items those have room for.
pub const FEW: usize = 8;
pub const MANY: usize = 64;

pub fn list<'a>(items: impl IntoIterator<Item = impl Into<Arg<'a>>>) -> Arg<'a> {
    Arg::List(items.into_iter().map(Into::into).collect())
}

impl Arg<'_> {
    fn tensors(&self) -> Vec<&Tensor> {
        match self {
            Self::Reads(tensor) | Self::Writes(tensor) => Vec::from_iter(*tensor),
            Self::List(items) => items.iter().flat_map(Self::tensors).collect(),
            Self::Count(_) | Self::Plain(..) => Vec::new(),
        }
    }
}

/// Marks a tensor that the kernel writes.
pub fn out<'a>(tensor: impl Into<Option<&'a Tensor>>) -> Arg<'a> {
    Arg::Writes(tensor.into())
}

impl<'a> From<&'a Tensor> for Arg<'a> {
    fn from(tensor: &'a Tensor) -> Self {
        Self::Reads(Some(tensor))
    }
}

impl<'a> From<&'a Option<Tensor>> for Arg<'a> {
    fn from(tensor: &'a Option<Tensor>) -> Self {
        Self::Reads(tensor.as_ref())
    }
}

impl From<usize> for Arg<'_> {
    fn from(count: usize) -> Self {
        Self::Count(count)
    }
}

impl<T: Plain> From<T> for Arg<'_> {
    fn from(value: T) -> Self {
        Self::Plain(T::C_TYPE, bytemuck::bytes_of(&value).to_vec())
    }
}

macro_rules! args {
    ($($arg:expr),+ $(,)?) => {
        &[$($crate::backend::cuda::launch::Arg::from($arg)),+]
    };
}

pub(super) use args;

/// A size for a field of a kernel's struct.
pub fn int(size: usize) -> Result<i32> {
    i32::try_from(size).map_err(|_| {
        ErrorKind::Limit.error(format!("a size of {size} is above the CUDA kernels' limit of 2^31 - 1"))
    })
}

/// The shape of a launch. Grids have one dimension, the only one that reaches 2^31.
#[derive(Clone, Copy)]
pub struct Grid {
    pub blocks: usize,
    pub threads: usize,
    /// Dynamic shared memory, in bytes.
    pub shared: usize,
}

impl Grid {
    /// As in `rows.cuh`.
    pub const THREADS: usize = 256;

    /// At least `count` threads.
    pub fn threads(count: usize) -> Self {
        Self { blocks: count.div_ceil(Self::THREADS), threads: Self::THREADS, shared: 0 }
    }

    /// `count` thread blocks of that size.
    pub fn blocks(count: usize) -> Self {
        Self::threads(count * Self::THREADS)
    }

    /// A thread for each four channels of each row.
    pub fn cells(rows: usize, width: usize) -> Self {
        Self::threads(rows * width.div_ceil(4))
    }
}

/// What a launch does, as its caller reckons it. `scripts/gpu-estimate` adds these up where nothing is executed.
#[derive(Clone, Copy, Default)]
pub struct Cost {
    /// Of the tensor-core instructions, padding included.
    pub flops: f64,
    /// The distinct bytes of global memory that it touches, unless those are just its tensor arguments, whole.
    pub bytes: Option<f64>,
}

impl Cost {
    pub fn bytes(bytes: f64) -> Self {
        Self { flops: 0.0, bytes: Some(bytes) }
    }
}

/// The size of a tensor's elements.
pub fn bytes_of(tensor: &Tensor) -> f64 {
    (tensor.elem_count() * tensor.dtype().size_in_bytes()) as f64
}

pub fn defect(message: String) -> Error {
    candle_core::Error::msg(message).into()
}

impl Cuda {
    /// Refuses a kernel that needs more shared memory than the device has.
    pub(super) fn check_fits(&self, name: &str, grid: Grid) -> Result<()> {
        require!(
            grid.shared <= self.shared_limit,
            "this head size needs {} KiB of shared memory in {name}, and {} has {} KiB; use smaller heads or --device cpu",
            grid.shared.div_ceil(1024),
            self.name,
            self.shared_limit / 1024
        );
        Ok(())
    }

    pub(super) fn launch(&self, name: &str, grid: Grid, args: &[Arg]) -> Result<()> {
        self.launch_at(Cost::default(), name, grid, args)
    }

    pub(super) fn launch_at(&self, cost: Cost, name: &str, grid: Grid, args: &[Arg]) -> Result<()> {
        let &(module, kernel) =
            KERNELS.get(name).ok_or_else(|| defect(format!("there is no kernel {name}")))?;
        if args.len() != kernel.parameters.len() {
            return Err(defect(format!(
                "{name} takes {} arguments, and was given {}",
                kernel.parameters.len(),
                args.len()
            )));
        }
        let mut values = Vec::new();
        for (index, (arg, &(wanted, size))) in args.iter().zip(kernel.parameters).enumerate() {
            let value = self.encode(arg, wanted, size)?.filter(|value| value.len() == size);
            values.push(value.ok_or_else(|| {
                defect(format!("argument {index} of {name} must be `{wanted}`, and is {arg:?}"))
            })?);
        }
        self.check_fits(name, grid)?;
        let blocks = int(grid.blocks)? as u32;
        let stream = self.stream_for(args.iter().flat_map(Arg::tensors));
        if blocks == 0 {
            return Ok(());
        }
        stream.context().bind_to_thread()?;
        let function = self.function(module, kernel, grid.shared)?;
        if let Some(simulator) = &self.simulator {
            simulator.builder(cost.flops, cost.bytes.map_or_else(|| self.argument_bytes(args), Ok)?);
        }
        let mut pointers: Vec<*mut c_void> =
            values.iter_mut().map(|value| value.as_mut_ptr().cast()).collect();
        let threads = (grid.threads as u32, 1, 1);
        let shared = grid.shared as u32;
        // SAFETY: the arguments have the kernel's types, and the op has checked its tensors' shapes. Memory
        // is freed in the order of this same stream, or kept by the graph, so it outlives the kernel.
        let launched = unsafe {
            result::launch_kernel(
                function.cu_function(),
                (blocks, 1, 1),
                threads,
                shared,
                stream.cu_stream(),
                &mut pointers,
            )
        };
        launched.map_err(|error| defect(format!("{name} failed: {error:?}")))
    }

    /// The size of the tensors among `args`, of which one that is given twice counts once.
    fn argument_bytes(&self, args: &[Arg]) -> Result<f64> {
        let sizes =
            args.iter().flat_map(Arg::tensors).map(|tensor| Ok((self.address(tensor)?, bytes_of(tensor))));
        Ok(sizes.collect::<Result<HashMap<_, _>>>()?.values().sum())
    }

    /// The bytes of `arg`, if it is of the C++ type `wanted`. A list is padded to `size`.
    fn encode(&self, arg: &Arg, wanted: &str, size: usize) -> Result<Option<Vec<u8>>> {
        let (tensor, element) = match arg {
            Arg::Count(count) if wanted == "int" => return Ok(Some(int(*count)?.to_ne_bytes().into())),
            Arg::Count(count) => {
                return Ok((wanted == "long long").then(|| (*count as i64).to_ne_bytes().into()));
            }
            Arg::Plain(given, bytes) => return Ok((*given == wanted).then(|| bytes.clone())),
            Arg::List(items) => {
                let item =
                    ["Few<", "Many<"].iter().find_map(|list| wanted.strip_prefix(list)?.strip_suffix('>'));
                let Some(item) = item else { return Ok(None) };
                let items =
                    items.iter().map(|arg| self.encode(arg, item, 0)).collect::<Result<Option<Vec<_>>>>()?;
                return Ok(items.map(|items| {
                    let mut bytes = items.concat();
                    bytes.resize(size.max(bytes.len()), 0);
                    bytes
                }));
            }
            Arg::Reads(tensor) => (tensor, wanted.strip_suffix(" const*")),
            Arg::Writes(tensor) => {
                (tensor, wanted.strip_suffix('*').filter(|element| !element.ends_with(" const")))
            }
        };
        Ok(match (tensor, element) {
            (None, Some(_)) => Some(0_u64.to_ne_bytes().into()),
            (Some(tensor), Some(element)) if c_type(tensor.dtype()) == element && tensor.is_contiguous() => {
                Some(self.address(tensor)?.to_ne_bytes().into())
            }
            _ => None,
        })
    }

    /// Of a tensor's first element.
    pub(super) fn address(&self, tensor: &Tensor) -> Result<u64> {
        let (storage, layout) = tensor.storage_and_layout();
        let stream = self.raw.cuda_stream();
        let start = match &*storage {
            Storage::Cuda(storage) if storage.device.id() == self.raw.id() => match &storage.slice {
                Slice::BF16(slice) => slice.device_ptr(&stream).0,
                Slice::F32(slice) => slice.device_ptr(&stream).0,
                Slice::U32(slice) => slice.device_ptr(&stream).0,
                Slice::I64(slice) => slice.device_ptr(&stream).0,
                _ => return Err(defect(format!("no CUDA kernel takes {tensor:?}"))),
            },
            _ => return Err(defect(format!("{tensor:?} is not on cuda:{}", self.ordinal))),
        };
        Ok(start + (layout.start_offset() * tensor.dtype().size_in_bytes()) as u64)
    }

    /// Loads a kernel on its first use.
    fn function(
        &self,
        module: &Module,
        kernel: &Signature,
        shared: usize,
    ) -> Result<cudarc::driver::CudaFunction> {
        let mut functions = lock(&self.functions);
        if let Some(function) = functions.get(kernel.symbol) {
            return Ok(function.clone());
        }
        let function =
            self.raw.get_or_load_custom_func(kernel.symbol, module.name, module.ptx)?.into_cuda_function();
        // More than 48 KiB must be asked for. No kernel has both static and dynamic shared memory.
        if shared > 0 {
            function.set_attribute(MAX_SHARED, int(self.shared_limit)?)?;
        }
        functions.insert(kernel.symbol, function.clone());
        Ok(function)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arguments_that_do_not_fit_the_signature_are_refused() -> Result<()> {
        let cuda = Cuda::open(0)?;
        let [x, half] =
            [DType::F32, DType::BF16].map(|dtype| Tensor::zeros((2, 4), dtype, &cuda.device).unwrap());
        let sums = cuda.like(&x)?;
        let host = x.to_device(&candle_core::Device::Cpu)?;
        let strided = x.t()?;
        let launch = |args: &[Arg]| cuda.launch("sum_groups<float>", Grid::cells(1, 4), args);
        let rows = 2_usize;
        let width = 4_usize;
        launch(args![&x, out(&sums), rows, width, rows])?;
        let sum_squares = |args: &[Arg]| cuda.launch("sum_squares", Grid::blocks(1), args);
        sum_squares(args![list([&x]), list([8_usize]), out(&sums)])?;
        for tensors in [vec![&half], vec![&x; MANY + 1]] {
            let message =
                sum_squares(args![list(tensors), list([8_usize]), out(&sums)]).unwrap_err().to_string();
            assert!(message.contains("must be `Many<float const*>`"), "{message}");
        }
        let wrong: [(&[Arg], &str); 8] = [
            (args![&x, out(&sums), rows, width], "takes 5 arguments"),
            (
                args![&half, out(&sums), rows, width, rows],
                "argument 0 of sum_groups<float> must be `float const*`",
            ),
            (args![&strided, out(&sums), rows, width, rows], "argument 0"),
            (args![out(&x), out(&sums), rows, width, rows], "argument 0"),
            (args![&x, &sums, rows, width, rows], "must be `float*`"),
            (args![&x, out(&sums), rows, 4.0_f32, rows], "must be `int`"),
            (args![&x, out(&sums), rows, 1_usize << 31, rows], "above the CUDA kernels' limit"),
            (args![&host, out(&sums), rows, width, rows], "is not on cuda:0"),
        ];
        for (args, complaint) in wrong {
            let message = launch(args).unwrap_err().to_string();
            assert!(message.contains(complaint), "{message}");
        }
        Ok(())
    }
}
