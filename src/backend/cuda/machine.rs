//! What the host can learn about a GPU: its name and memory, times, and on the simulator counts.

use cudarc::driver::result;
use cudarc::driver::sys::CUevent_flags;

use super::Cuda;
use crate::Result;
use crate::backend::{LaunchCounts, Machine, Timestamp};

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
        self.simulator.is_some()
    }

    fn executes(&self) -> bool {
        self.simulator.as_ref().is_none_or(|simulator| simulator.executes)
    }

    fn timestamp(&self) -> Result<Timestamp> {
        Ok(Timestamp::Cuda(self.raw.cuda_stream().record_event(Some(CUevent_flags::CU_EVENT_DEFAULT))?))
    }

    fn count(&self, work: &dyn Fn() -> Result<()>) -> Result<Vec<LaunchCounts>> {
        let Some(simulator) = &self.simulator else { return work().map(|()| Vec::new()) };
        simulator.events()?;
        work()?;
        let launches = simulator.events()?.into_iter().filter(|event| event["event"] == "launch");
        let name = |mut counts: LaunchCounts| {
            counts.kernel = super::launch::name_of(&counts.kernel).to_owned();
            counts
        };
        launches
            .map(|event| Ok(name(serde_json::from_value(event).map_err(candle_core::Error::wrap)?)))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The simulator fails the first request for a time, which shows how much was queued before it.
    #[test]
    #[ignore = "needs the simulator"]
    fn every_run_is_queued_before_any_is_waited_for() {
        let runs = std::cell::Cell::new(0);
        let work = || {
            runs.set(runs.get() + 1);
            Ok(())
        };
        assert!(Cuda::open(0).unwrap().time(3, &work).is_err());
        assert_eq!(runs.get(), 3);
    }
}
