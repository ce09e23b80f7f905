//! The limits of the simulated device: an sm_80, unless the environment says otherwise.

use std::env;
use std::sync::LazyLock;

use crate::Error;

pub const NAME: &str = "PTX simulator";
pub const MULTIPROCESSORS: u32 = 108;
pub const MAX_THREADS: u32 = 1024;
pub const MAX_BLOCK: [u32; 3] = [1024, 1024, 64];
pub const MAX_GRID: [u32; 3] = [i32::MAX as u32, 65_535, 65_535];
/// The shared memory that a block may have without opting in to more.
pub const DEFAULT_SHARED_BYTES: usize = 48 << 10;

/// The limits that the environment can change.
pub struct Device {
    /// Ten times the major version, plus the minor.
    pub capability: usize,
    /// The shared memory that a block may opt in to.
    pub shared_bytes: usize,
    pub memory_bytes: usize,
    /// If not, work is only checked and recorded, and memory is only counted.
    pub executes: bool,
}

impl Device {
    pub fn get() -> Result<&'static Self, Error> {
        static DEVICE: LazyLock<Result<Device, String>> = LazyLock::new(|| {
            Ok(Device {
                capability: setting("PTX_SIMULATOR_CAPABILITY", 80)?,
                shared_bytes: setting("PTX_SIMULATOR_SHARED_BYTES", 163 << 10)?,
                memory_bytes: setting("PTX_SIMULATOR_MEMORY_BYTES", 8 << 30)?,
                executes: setting("PTX_SIMULATOR_EXECUTE", 1)? != 0,
            })
        });
        DEVICE.as_ref().map_err(|reason| Error::Invalid(reason.clone()))
    }
}

fn setting(name: &str, default: usize) -> Result<usize, String> {
    let Some(value) = env::var_os(name) else { return Ok(default) };
    value.to_string_lossy().parse().map_err(|_| format!("{name} is {value:?}, not a whole number"))
}
