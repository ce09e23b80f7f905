//! What can go wrong: an [`Error`] in a call, or a [`Fault`] in a running kernel.

use std::fmt;

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// An argument that the real library would refuse.
    #[error("invalid value: {0}")]
    Invalid(String),
    /// A request that the simulator cannot serve.
    #[error("not supported: {0}")]
    Unsupported(String),
    /// An allocation of this many bytes does not fit.
    #[error("out of memory: {0} bytes do not fit")]
    OutOfMemory(usize),
    /// The driver does not know the device.
    #[error("no device: {0}")]
    NoDevice(String),
    /// PTX that is newer than the driver.
    #[error("unsupported PTX version: {0}")]
    PtxVersion(String),
    /// The module has no kernel of this name.
    #[error("no kernel is named {0}")]
    NotFound(String),
    /// PTX that is malformed, or that the interpreter does not know.
    #[error("PTX line {line}: {reason}")]
    Ptx {
        /// The line of the module, from 1.
        line: u32,
        /// What is wrong there.
        reason: String,
    },
    /// A copy, fill or product that strays from its allocation.
    #[error(transparent)]
    Access(#[from] FaultKind),
    /// A kernel misbehaved.
    #[error(transparent)]
    Fault(Box<Fault>),
    /// The ranks of a communicator did not make the same call.
    #[error("mismatched collectives: {0}")]
    Mismatch(String),
    /// A call that breaks the rules of stream capture.
    #[error(transparent)]
    Capture(#[from] CaptureError),
}

/// The ways to misuse stream capture.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages describe the variants")]
pub enum CaptureError {
    #[error("a capture does not permit {0}")]
    Forbidden(&'static str),
    #[error("an earlier error invalidated the capture")]
    Invalidated,
    #[error("the stream is {0} being captured")]
    State(&'static str),
    #[error("a capture must end on the thread that began it")]
    WrongThread,
}

/// A kernel's misdeed, and where it happened.
#[derive(Debug, thiserror::Error)]
#[error("{kind}\n  in {kernel}, block {block:?}, thread {thread:?}\n  at {}", sites.join("\n  inlined at "))]
pub struct Fault {
    /// What happened.
    pub kind: FaultKind,
    /// The kernel's name.
    pub kernel: String,
    /// `blockIdx`.
    pub block: [u32; 3],
    /// `threadIdx`.
    pub thread: [u32; 3],
    /// `file:line`, from the innermost inlined function out to the kernel.
    pub sites: Vec<String>,
}

/// The faults that the interpreter detects.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages describe the variants")]
pub enum FaultKind {
    #[error("out of bounds: {bytes} bytes at offset {offset} of {size} bytes of {space} memory")]
    OutOfBounds { space: &'static str, offset: i64, bytes: usize, size: usize },
    #[error("out of bounds: {0:#x} is in no allocation")]
    Unallocated(u64),
    #[error("use after free of {0:#x}")]
    UseAfterFree(u64),
    #[error("misaligned access: {bytes} bytes at offset {offset} of {space} memory")]
    Misaligned { space: &'static str, offset: i64, bytes: usize },
    #[error("shared-memory race at offset {offset}: a {this} with no barrier since a {other} by {by}")]
    Race { offset: usize, this: Use, other: Use, by: String },
    #[error("shared offset {offset} is the target of a cp.async that thread {thread} has not waited for")]
    CopyInFlight { offset: usize, thread: u32 },
    #[error("a cp.async of {bytes} bytes is told to read {present}")]
    CopySize { present: u32, bytes: usize },
    #[error(
        "a collective and other work use the buffer at {0:#x}, and neither stream has waited for the other"
    )]
    Unordered(u64),
    #[error("write to a kernel parameter")]
    ParameterWrite,
    #[error("two blocks write the same global bytes, at offset {0} of their allocation")]
    BlocksOverlap(usize),
    #[error("divergent barrier: not every thread of the block reaches it")]
    DivergentBarrier,
    #[error("inactive lanes {0:#010x} in an instruction that needs them")]
    InactiveLanes(u32),
    #[error("a lane is missing from its own member mask")]
    NotAMember,
    #[error("floating-point atomics make results depend on timing")]
    FloatAtomic,
    #[error("branch index {0} is beyond its table")]
    BranchIndex(u32),
    #[error("trap")]
    Trap,
    #[error("assertion failed")]
    Assertion,
    #[error("call to {0}, which the module does not define")]
    UndefinedCall(String),
}

/// What an access does to memory.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Use {
    /// A load.
    Read,
    /// A store.
    Write,
    /// Both, indivisibly.
    Atomic,
}

impl fmt::Display for Use {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Atomic => "read-modify-write",
        })
    }
}
