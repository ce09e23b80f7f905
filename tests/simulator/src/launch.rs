//! One launch of a kernel: run and measured or, on a device that only records, taken at its word.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::json;

use crate::device::Device;
use crate::execute::{self, Counts};
use crate::{Error, FaultKind, Kernel, Shape, events, memory};

/// What a client says that a launch will do.
#[derive(Clone, Copy)]
pub struct Declared {
    pub flops: u64,
    pub bytes: u64,
}

thread_local! {
    /// The description of this thread's next launch.
    pub static DECLARED: Cell<Option<Declared>> = const { Cell::new(None) };
}

/// A launch that is within the device's limits. A graph runs it many times.
pub struct Launch {
    pub kernel: Arc<Kernel>,
    pub shape: Shape,
    pub parameters: Vec<u8>,
    pub declared: Option<Declared>,
}

impl Launch {
    pub fn run(&self) -> Result<(), Error> {
        let Self { kernel, shape, .. } = self;
        let counts = if Device::get()?.executes {
            execute::run(kernel, *shape, self.parameters.clone(), events::wanted())?
        } else {
            let named = self.named_bytes()?;
            let Declared { flops, bytes } = self.declared.unwrap_or(Declared { flops: 0, bytes: named });
            Counts { flops, global_bytes: bytes, ..Counts::default() }
        };
        events::emit(|| {
            json!({
                "event": "launch",
                "kernel": kernel.name,
                "grid": shape.grid,
                "block": shape.block,
                "shared_bytes": kernel.layout.shared_bytes + shape.shared_bytes,
                "type": kernel.program.operands.name(),
                "mma": counts.mma,
                "flops": counts.flops,
                "global_bytes": counts.global_bytes,
                "shared_transactions": counts.shared_transactions,
                "bank_conflicts": counts.bank_conflicts,
                "global_sectors": counts.global_sectors,
                "global_sectors_ideal": counts.global_sectors_ideal,
            })
        })
    }

    /// The size of the allocations that the arguments point to. PTX does not mark pointers, so they are
    /// the 64-bit arguments that lie in an allocation's region.
    fn named_bytes(&self) -> Result<u64, FaultKind> {
        let slots = self.kernel.layout.parameters.iter();
        let words = slots.filter_map(|slot| self.parameters[slot.clone()].try_into().ok());
        let mut sizes = BTreeMap::new();
        for word in words.map(u64::from_le_bytes) {
            match memory::find(word) {
                Ok(allocation) => drop(sizes.insert(allocation.base, allocation.len() as u64)),
                Err(FaultKind::Unallocated(_)) => {}
                Err(freed) => return Err(freed),
            }
        }
        Ok(sizes.values().sum())
    }
}
