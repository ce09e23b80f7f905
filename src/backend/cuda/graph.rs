//! One step of decoding as a CUDA graph.
//!
//! While a thread captures, its launches go to a stream of their own, where they are recorded and not run. Allocations
//! and uploads go on as usual, and the graph keeps every tensor that a launch names, so it has no memory nodes. Other
//! threads are not disturbed.
//!
//! A step depends on its position only through a few counters in tables. Its last launch adds one to each.

use std::cell::RefCell;
use std::sync::Arc;

use candle_core::Tensor;
use cudarc::driver::sys::{CUgraphInstantiate_flags, CUstreamCaptureMode};
use cudarc::driver::{CudaGraph, CudaStream, result};

use super::Cuda;
use super::launch::{Grid, args, defect};
use crate::Result;
use crate::backend::Graph;

struct Capture {
    stream: Arc<CudaStream>,
    tensors: Vec<Tensor>,
    /// The addresses of the counters.
    counters: Vec<i64>,
}

thread_local!(static CAPTURE: RefCell<Option<Capture>> = const { RefCell::new(None) });

pub struct Captured {
    cuda: &'static Cuda,
    graph: CudaGraph,
    _tensors: Vec<Tensor>,
}

impl Graph for Captured {
    fn replay(&self) -> Result<()> {
        let stream = self.cuda.raw.cuda_stream();
        stream.context().bind_to_thread()?;
        // SAFETY: the graph and its tensors are alive, and this is the stream that they are freed on.
        Ok(unsafe { result::graph::launch(self.graph.cu_graph_exec(), stream.cu_stream()) }?)
    }
}

impl Cuda {
    pub(super) fn is_capturing(&self) -> bool {
        CAPTURE.with_borrow(Option::is_some)
    }

    /// Where a launch with these `tensors` goes.
    pub(super) fn stream_for<'a>(&self, tensors: impl Iterator<Item = &'a Tensor>) -> Arc<CudaStream> {
        CAPTURE.with_borrow_mut(|capture| match capture {
            Some(capture) => {
                capture.tensors.extend(tensors.cloned());
                capture.stream.clone()
            }
            None => self.raw.cuda_stream(),
        })
    }

    /// Like [`Self::table`], but in a graph the number at `counter` grows by one at each replay.
    pub(super) fn counting_table(&self, numbers: Vec<i64>, counter: usize) -> Result<Tensor> {
        if !self.is_capturing() {
            return self.table(numbers);
        }
        let table = Tensor::new(numbers, &self.device)?;
        let address = self.address(&table.get(counter)?)? as i64;
        CAPTURE.with_borrow_mut(|capture| {
            if let Some(Capture { tensors, counters, .. }) = capture {
                tensors.push(table.clone());
                counters.push(address);
            }
        });
        Ok(table)
    }

    /// In a graph, a counter of the replays so far.
    pub(super) fn replays(&self) -> Result<Option<Tensor>> {
        self.is_capturing().then(|| self.counting_table(vec![0], 0)).transpose()
    }

    fn advance_counters(&self) -> Result<()> {
        let counters =
            CAPTURE.with_borrow(|capture| capture.as_ref().map(|capture| capture.counters.clone()));
        let addresses = Tensor::new(counters.unwrap_or_default(), &self.device)?;
        self.launch(
            "advance",
            Grid::threads(addresses.elem_count()),
            args![&addresses, addresses.elem_count()],
        )
    }

    pub(super) fn record(&'static self, step: &mut dyn FnMut() -> Result<()>) -> Result<Captured> {
        let stream = self.raw.cuda_stream().context().new_stream()?;
        stream.begin_capture(CUstreamCaptureMode::CU_STREAM_CAPTURE_MODE_RELAXED)?;
        CAPTURE.set(Some(Capture { stream: stream.clone(), tensors: Vec::new(), counters: Vec::new() }));
        let recorded = step().and_then(|()| self.advance_counters());
        let tensors = CAPTURE.take().map(|capture| capture.tensors).unwrap_or_default();
        let graph = stream.end_capture(CUgraphInstantiate_flags(0));
        recorded?;
        Ok(Captured {
            cuda: self,
            graph: graph?.ok_or_else(|| defect("nothing was captured".into()))?,
            _tensors: tensors,
        })
    }
}
