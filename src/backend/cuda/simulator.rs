//! The entry points that only the stand-in driver of `tests/simulator` has.

use std::ffi::{CStr, c_char, c_void};

use libloading::{Library, library_filename};

use crate::Result;

type Sink = extern "C" fn(*mut c_void, *const c_char);

pub struct Simulator {
    record: extern "C" fn(Sink, *mut c_void),
    builder: extern "C" fn(f64, f64),
    /// If not, launches are only logged, and all memory reads as zeros.
    pub executes: bool,
}

impl Simulator {
    /// Unless the driver is a real one.
    pub fn find() -> Option<Self> {
        // SAFETY: only the simulator has these symbols, and with these types. The binary is linked to it, so it stays loaded.
        unsafe {
            let driver = Library::new(library_filename("cuda")).ok()?;
            Some(Self {
                record: *driver.get("ptx_simulator_record").ok()?,
                builder: *driver.get("ptx_simulator_declare").ok()?,
                executes: driver.get::<extern "C" fn() -> bool>("ptx_simulator_executes").ok()?(),
            })
        }
    }

    /// Says what this thread's next launch will do.
    pub fn builder(&self, flops: f64, bytes: f64) {
        (self.builder)(flops, bytes);
    }

    /// What this thread has asked of the simulator since the last call.
    pub fn events(&self) -> Result<Vec<serde_json::Value>> {
        extern "C" fn sink(events: *mut c_void, event: *const c_char) {
            // SAFETY: `events` is the vector below, and `event` a C string, for the length of this call.
            let (events, event) = unsafe { (&mut *events.cast::<Vec<Vec<u8>>>(), CStr::from_ptr(event)) };
            events.push(event.to_bytes().to_owned());
        }
        let mut events = Vec::<Vec<u8>>::new();
        (self.record)(sink, (&raw mut events).cast());
        events
            .iter()
            .map(|event| Ok(serde_json::from_slice(event).map_err(candle_core::Error::wrap)?))
            .collect()
    }
}
