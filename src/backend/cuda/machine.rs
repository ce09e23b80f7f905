//! What the host can learn about a GPU: its name and memory, times, and on the simulator counts.

use std::ffi::{CStr, c_char, c_void};
use std::time::Duration;

use cudarc::driver::result;
use cudarc::driver::sys::CUevent_flags;

use super::Cuda;
use crate::Result;
use crate::backend::{LaunchCounts, Machine};

/// The name that the stand-in driver of the tests gives its device.
const SIMULATOR: &str = "PTX simulator";

impl Machine for Cuda {
    fn describe(&self) -> String {
        format!("cuda:{} ({})", self.ordinal, self.name)
    }

    fn free_memory(&self) -> Result<Option<u64>> {
        let context = self.raw.cuda_stream().context().clone();
        self.device.synchronize()?;
        // SAFETY: the pool is this device's. It gives back only what nothing uses, which then counts as free.
        unsafe { result::mem_pool::trim_to(result::device::get_default_mem_pool(context.cu_device())?, 0) }?;
        Ok(Some(context.mem_get_info()?.0 as u64))
    }

    fn is_simulated(&self) -> bool {
        self.name == SIMULATOR
    }

    fn time(&self, work: &dyn Fn() -> Result<()>) -> Result<Duration> {
        let mark = || self.raw.cuda_stream().record_event(Some(CUevent_flags::CU_EVENT_DEFAULT));
        let start = mark()?;
        work()?;
        Ok(Duration::from_secs_f32(start.elapsed_ms(&mark()?)? / 1e3))
    }

    fn count(&self, work: &dyn Fn() -> Result<()>) -> Result<Vec<LaunchCounts>> {
        simulator_events()?;
        work()?;
        let launches = simulator_events()?.into_iter().filter(|event| event["event"] == "launch");
        let name = |mut counts: LaunchCounts| {
            counts.kernel = super::launch::name_of(&counts.kernel).to_owned();
            counts
        };
        launches
            .map(|event| Ok(name(serde_json::from_value(event).map_err(candle_core::Error::wrap)?)))
            .collect()
    }
}

/// What this thread has asked of the simulator since the last call.
fn simulator_events() -> Result<Vec<serde_json::Value>> {
    type Sink = extern "C" fn(*mut c_void, *const c_char);
    extern "C" fn sink(events: *mut c_void, event: *const c_char) {
        // SAFETY: `events` is the vector below, and `event` a C string, for the length of this call.
        let (events, event) = unsafe { (&mut *events.cast::<Vec<Vec<u8>>>(), CStr::from_ptr(event)) };
        events.push(event.to_bytes().to_owned());
    }
    let mut events = Vec::<Vec<u8>>::new();
    // SAFETY: only the simulator has this symbol, and with this type. It is loaded already.
    unsafe {
        let driver = libloading::Library::new(libloading::library_filename("cuda"))
            .map_err(candle_core::Error::wrap)?;
        let record = driver
            .get::<extern "C" fn(Sink, *mut c_void)>("ptx_simulator_record")
            .map_err(candle_core::Error::wrap)?;
        record(sink, (&raw mut events).cast());
    }
    events.iter().map(|event| Ok(serde_json::from_slice(event).map_err(candle_core::Error::wrap)?)).collect()
}
