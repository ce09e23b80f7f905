//! Modules, the kernels that they decode on demand, and the limits on a launch.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use crate::device::{DEFAULT_SHARED_BYTES, Device, MAX_BLOCK, MAX_GRID, MAX_THREADS};
use crate::launch::{DECLARED, Launch};
use crate::program::{Program, Site};
use crate::ptx::{self, Layout, Source};
use crate::{Error, decode};

/// Loaded PTX.
pub struct Module {
    source: Arc<Source>,
    kernels: Mutex<HashMap<String, Arc<Kernel>>>,
}

impl Module {
    /// Indexes `text` without reading the bodies of its kernels.
    pub fn load(text: &str) -> Result<Self, Error> {
        Ok(Self { source: Arc::new(Source::index(text)?), kernels: Mutex::default() })
    }

    /// The kernel called `name`, which is decoded on the first request.
    pub fn kernel(&self, name: &str) -> Result<Arc<Kernel>, Error> {
        let kernels = || self.kernels.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(kernel) = kernels().get(name) {
            return Ok(kernel.clone());
        }
        let body = ptx::parse(&self.source, name)?;
        let kernel = Kernel {
            name: name.to_owned(),
            program: decode::decode(&body)?,
            dynamic_limit: Mutex::new(DEFAULT_SHARED_BYTES.saturating_sub(body.layout.shared_bytes)),
            layout: body.layout,
            sites: body.sites,
            source: self.source.clone(),
        };
        Ok(kernels().entry(name.to_owned()).or_insert(Arc::new(kernel)).clone())
    }
}

/// The size of a launch.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    /// `gridDim`.
    pub grid: [u32; 3],
    /// `blockDim`.
    pub block: [u32; 3],
    /// Dynamic shared memory.
    pub shared_bytes: usize,
}

/// A kernel that is ready to launch.
pub struct Kernel {
    pub(crate) name: String,
    pub(crate) program: Program,
    pub(crate) layout: Layout,
    sites: Vec<Site>,
    source: Arc<Source>,
    dynamic_limit: Mutex<usize>,
}

impl Kernel {
    /// Sets how much dynamic shared memory a launch may ask for.
    pub fn allow_shared(&self, bytes: usize) -> Result<(), Error> {
        let (fixed, limit) = (self.layout.shared_bytes, Device::get()?.shared_bytes);
        if bytes.saturating_add(fixed) > limit {
            return Err(self.refuse(format!("{fixed} + {bytes} bytes of shared memory exceed {limit}")));
        }
        *self.dynamic_limit.lock().unwrap_or_else(PoisonError::into_inner) = bytes;
        Ok(())
    }

    /// Runs the kernel to its end, given the bytes of each parameter.
    pub fn launch(self: &Arc<Self>, shape: Shape, arguments: &[&[u8]]) -> Result<(), Error> {
        self.prepare(shape, arguments)?.run()
    }

    /// Checks a launch, and keeps all that running it needs.
    pub(crate) fn prepare(self: &Arc<Self>, shape: Shape, arguments: &[&[u8]]) -> Result<Launch, Error> {
        let declared = DECLARED.take();
        self.check(shape)?;
        Ok(Launch { kernel: self.clone(), shape, parameters: self.pack(arguments)?, declared })
    }

    pub(crate) fn dynamic_limit(&self) -> usize {
        *self.dynamic_limit.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn max_threads(&self) -> u32 {
        let bound = self.layout.required_block.or(self.layout.max_block);
        bound.map_or(MAX_THREADS, |block| block.iter().product::<u32>().min(MAX_THREADS))
    }

    /// Where instruction `pc` came from, innermost first.
    pub(crate) fn locate(&self, pc: usize) -> Vec<String> {
        let origin = self.program.origins[pc];
        let site = |index: Option<u32>| index.map(|index| &self.sites[index as usize]);
        let mut places: Vec<_> = std::iter::successors(site(origin.site), |inner| site(inner.caller))
            .map(|site| format!("{}:{}", self.source.file(site.file), site.line))
            .collect();
        if places.is_empty() {
            places.push(format!("PTX line {}", origin.ptx_line));
        }
        places
    }

    fn check(&self, Shape { grid, block, shared_bytes }: Shape) -> Result<(), Error> {
        let within =
            |size: [u32; 3], most: [u32; 3]| (0..3).all(|axis| (1..=most[axis]).contains(&size[axis]));
        let limit =
            self.dynamic_limit().min(Device::get()?.shared_bytes.saturating_sub(self.layout.shared_bytes));
        let reason = if !within(grid, MAX_GRID) {
            format!("grid {grid:?} is empty or exceeds {MAX_GRID:?}")
        } else if !within(block, MAX_BLOCK) {
            format!("block {block:?} is empty or exceeds {MAX_BLOCK:?}")
        } else if let Some(required) = self.layout.required_block.filter(|&required| required != block) {
            format!("block {block:?} is not the required {required:?}")
        } else if block.iter().product::<u32>() > self.max_threads() {
            format!("block {block:?} exceeds {} threads", self.max_threads())
        } else if shared_bytes > limit {
            format!("{shared_bytes} bytes of dynamic shared memory exceed {limit}")
        } else {
            return Ok(());
        };
        Err(self.refuse(reason))
    }

    fn pack(&self, arguments: &[&[u8]]) -> Result<Vec<u8>, Error> {
        let slots = &self.layout.parameters;
        if !slots.iter().map(|slot| slot.len()).eq(arguments.iter().map(|argument| argument.len())) {
            return Err(self.refuse(format!("the arguments do not fill the parameters {slots:?}")));
        }
        let mut packed = vec![0xFF; self.layout.parameter_bytes()];
        for (slot, argument) in slots.iter().zip(arguments) {
            packed[slot.clone()].copy_from_slice(argument);
        }
        Ok(packed)
    }

    fn refuse(&self, reason: String) -> Error {
        Error::Invalid(format!("{}: {reason}", self.name))
    }
}
