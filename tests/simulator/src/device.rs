//! The simulated device and its driver: an A100 on CUDA 13.0, unless the environment says otherwise.

use std::str::FromStr;
use std::sync::LazyLock;
use std::{env, fmt};

use crate::Error;

pub const NAME: &str = "PTX simulator";
pub const MAX_THREADS: u32 = 1024;
pub const MAX_BLOCK: [u32; 3] = [1024, 1024, 64];
pub const MAX_GRID: [u32; 3] = [i32::MAX as u32, 65_535, 65_535];
/// The shared memory that a block may have without opting in to more.
pub const DEFAULT_SHARED_BYTES: usize = 48 << 10;

/// A major and a minor version, of CUDA or of PTX.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub struct Version(pub u32, pub u32);

impl FromStr for Version {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (major, minor) = text.split_once('.').unwrap_or((text, "0"));
        Ok(Self(major.parse()?, minor.parse()?))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}.{}", self.0, self.1)
    }
}

/// The limits that the environment can change.
pub struct Device {
    /// Ten times the major version, plus the minor.
    pub capability: usize,
    pub multiprocessors: usize,
    pub multiprocessor_threads: usize,
    /// The shared memory that a block may opt in to. A multiprocessor has 1 KiB more.
    pub shared_bytes: usize,
    pub memory_bytes: usize,
    /// The CUDA version of the driver.
    pub driver: Version,
    /// That of the first driver to know the device.
    pub first_driver: Version,
    /// If not, work is only checked and recorded, and memory is only counted.
    pub executes: bool,
}

impl Device {
    pub fn get() -> Result<&'static Self, Error> {
        static DEVICE: LazyLock<Result<Device, String>> = LazyLock::new(Device::from_environment);
        DEVICE.as_ref().map_err(|reason| Error::Invalid(reason.clone()))
    }

    fn from_environment() -> Result<Self, String> {
        let capability = setting("PTX_SIMULATOR_CAPABILITY", 80)?;
        let (multiprocessors, multiprocessor_threads, shared_kib, first_driver) = match capability {
            86 => (82, 1536, 99, Version(11, 1)),   // RTX 3090
            89 => (128, 1536, 99, Version(11, 8)),  // RTX 4090
            90 => (132, 2048, 227, Version(11, 8)), // H100 SXM
            120 => (170, 1536, 99, Version(12, 8)), // RTX 5090
            _ => (108, 2048, 163, Version(11, 0)),  // A100
        };
        Ok(Self {
            capability,
            multiprocessors,
            multiprocessor_threads,
            shared_bytes: setting("PTX_SIMULATOR_SHARED_BYTES", shared_kib << 10)?,
            memory_bytes: setting("PTX_SIMULATOR_MEMORY_BYTES", 8 << 30)?,
            driver: setting("PTX_SIMULATOR_DRIVER", Version(13, 0))?,
            first_driver,
            executes: setting("PTX_SIMULATOR_EXECUTE", 1)? != 0,
        })
    }

    /// The device, if its driver knows it.
    pub fn visible() -> Result<&'static Self, Error> {
        let device @ Self { capability, driver, first_driver, .. } = Self::get()?;
        if driver < first_driver {
            let reason = format!("an sm_{capability} needs a driver for CUDA {first_driver}, not {driver}");
            return Err(Error::NoDevice(reason));
        }
        Ok(device)
    }

    /// The newest `.version` that the driver compiles. CUDA 12.6 brought no new one.
    pub fn newest_ptx(&self) -> Version {
        match self.driver {
            Version(12, minor @ 6..) => Version(8, minor - 1),
            Version(major, minor) => Version(major.saturating_sub(4), minor),
        }
    }
}

pub fn setting<T: FromStr>(name: &str, default: T) -> Result<T, String> {
    let Some(value) = env::var_os(name) else { return Ok(default) };
    value.to_string_lossy().parse().map_err(|_| format!("{name} cannot be {value:?}"))
}
