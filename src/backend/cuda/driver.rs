//! Living with a driver that is older than the toolkit of the build.
//!
//! The loader binds every driver symbol before `main`. So that an old driver gets as far as [`check`] and
//! its advice, the binary links to none that CUDA 12.0 lacks.

use std::fmt;
use std::time::Duration;

use cudarc::driver::CudaEvent;
use cudarc::driver::sys::{CUevent, CUresult, cuDriverGetVersion};

use crate::Result;
use crate::error::refuse;

/// The `.version` that the build's nvcc wrote.
const PTX: Version = include!(concat!(env!("OUT_DIR"), "/ptx_version.rs"));
/// The oldest toolkit that is worth suggesting.
const OLDEST_TOOLKIT: Version = Version(12, 0);

/// The first series of drivers for each CUDA release.
const SERIES: [(Version, u32); 12] = [
    (Version(12, 0), 525),
    (Version(12, 1), 530),
    (Version(12, 2), 535),
    (Version(12, 3), 545),
    (Version(12, 4), 550),
    (Version(12, 5), 555),
    (Version(12, 6), 560),
    (Version(12, 7), 565),
    (Version(12, 8), 570),
    (Version(12, 9), 575),
    (Version(13, 0), 580),
    (Version(13, 1), 590),
];

/// A major and a minor version, of CUDA or of PTX.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Version(i32, i32);

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}.{}", self.0, self.1)
    }
}

/// Refuses a driver that cannot compile the build's PTX. This needs no device, and starts none.
pub fn check() -> Result<()> {
    let mut version = 0;
    // SAFETY: it writes one `int`, and may be called before `cuInit`.
    unsafe { cuDriverGetVersion(&raw mut version) }.result()?;
    compiles(Version(version / 1000, version % 1000 / 10), PTX)
}

fn compiles(driver: Version, ptx: Version) -> Result<()> {
    // The two count in step, but CUDA 12.6 brought no new PTX.
    let needed = match ptx {
        Version(8, minor @ 6..) => Version(12, minor + 1),
        Version(major, minor) => Version(major + 4, minor),
    };
    if driver >= needed {
        return Ok(());
    }
    let newer = match SERIES.iter().find(|(cuda, _)| *cuda == needed) {
        Some((_, series)) => format!("NVIDIA driver {series} or later"),
        None => format!("an NVIDIA driver for CUDA {needed} or later"),
    };
    let rebuild = if driver >= OLDEST_TOOLKIT {
        format!(
            "; or rebuild with a CUDA toolkit from {OLDEST_TOOLKIT} to {driver} (set CUDA_ROOT to it, put its \
             nvcc first on PATH, and run `cargo clean && cargo build --release --features cuda`)"
        )
    } else {
        String::new()
    };
    refuse!(
        "the driver is too old: it supports CUDA {driver}, and this build's kernels (PTX {ptx}) need CUDA \
         {needed}. Install {newer}{rebuild}; or use --device cpu"
    )
}

/// Waits for `end`, and gives the time since `start`.
///
/// In a CUDA 13 build, cudarc's `elapsed_ms` links to `cuEventElapsedTime_v2`, which came with CUDA 12.8.
pub fn elapsed(start: &CudaEvent, end: &CudaEvent) -> Result<Duration> {
    unsafe extern "C" {
        fn cuEventElapsedTime(milliseconds: *mut f32, start: CUevent, end: CUevent) -> CUresult;
    }
    end.synchronize()?;
    let mut milliseconds = 0.0;
    // SAFETY: both events are alive, and it writes one `float`.
    unsafe { cuEventElapsedTime(&raw mut milliseconds, start.cu_event(), end.cu_event()) }.result()?;
    Ok(Duration::from_secs_f32(milliseconds / 1e3))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_ptx_needs_the_driver_that_brought_it() {
        for (ptx, too_old, enough, remedy) in [
            (Version(8, 0), Version(11, 8), Version(12, 0), "driver 525 or later; or use"),
            (Version(8, 5), Version(12, 4), Version(12, 5), "driver 555 or later; or rebuild"),
            (Version(8, 7), Version(12, 7), Version(12, 8), "driver 570 or later; or rebuild"),
            (Version(9, 0), Version(12, 9), Version(13, 0), "driver 580 or later; or rebuild"),
            (Version(9, 4), Version(13, 3), Version(14, 0), "driver for CUDA 13.4 or later"),
        ] {
            let message = compiles(too_old, ptx).unwrap_err().to_string();
            assert!(message.contains(remedy), "{message}");
            compiles(enough, ptx).unwrap();
        }
    }
}
