//! A stand-in for the CUDA driver, cuBLAS and NCCL that keeps device memory on the host and interprets PTX.
//!
//! A program reaches it through the C entry points in [`api`]. Behind them, a [`Module`] indexes PTX
//! text. The first request for a [`Kernel`] parses it (`ptx`) and turns it into a program (`decode`),
//! which a launch runs a warp at a time on the calling thread (`execute`), checking every access. Work
//! reaches the device through a `stream`, which may capture it into a `graph` instead. A `communicator` joins
//! the devices of several processes, and `order` checks that streams wait for its collectives.
//!
//! ```
//! use ptx_simulator::{Module, Shape, memory};
//!
//! let module = Module::load(
//!     ".target sm_80
//!      .entry answer(.param .u64 out) {
//!          .reg .b64 %out;
//!          ld.param.u64 %out, [out];
//!          st.global.u8 [%out], 42;
//!      }",
//! )?;
//! let out = memory::allocate(1)?;
//! let shape = Shape { grid: [1; 3], block: [1; 3], shared_bytes: 0 };
//! module.kernel("answer")?.launch(shape, &[&out.to_le_bytes()])?;
//! let mut answer = [0];
//! memory::read(out, &mut answer)?;
//! assert_eq!(answer, [42]);
//! # Ok::<(), ptx_simulator::Error>(())
//! ```

pub mod api;
mod communicator;
mod decode;
mod device;
mod error;
mod events;
mod execute;
mod gemm;
mod graph;
mod kernel;
mod launch;
pub mod memory;
mod order;
mod program;
mod ptx;
mod registers;
mod simd;
mod stream;

pub use error::{CaptureError, Error, Fault, FaultKind, Use};
pub use kernel::{Kernel, Module, Shape};
