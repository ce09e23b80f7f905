//! Any function on the tape as one op of candle's autograd.
//!
//! A custom op of candle's has at most three inputs and one output. So the function becomes a chain of links, one for each
//! input, that ends in a scalar from which each output hangs:
//!
//! ```text
//!    input 0    input 1       ┌─> output 0
//!       v          v          │
//! 0 ─> link ────> link ───────┴─> output 1
//! ```
//!
//! Going backward, candle reaches all outputs before the last link. They leave their gradients with the [`Function`], the
//! last link runs its backward pass, and each link hands on the gradient of its own input.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::thread::{self, ThreadId};

use candle_core::backend::BackendStorage;
use candle_core::{CpuStorage, CudaStorage, CustomOp2, DType, Layout, Shape, Tensor};

use super::{Tape, Value};
use crate::Result;
use crate::error::{lock, refuse};

type Gradients = Vec<Option<Tensor>>;

/// `x` as kernels want it: outside candle's graph, contiguous, and at the start of its memory, which is aligned.
pub fn dense(x: &Tensor) -> Result<Tensor> {
    let is_dense = x.is_contiguous() && x.layout().start_offset() == 0;
    Ok(if is_dense { x.detach() } else { x.detach().force_contiguous()? })
}

/// The outputs of `run`, through which candle's `backward` reaches `inputs`.
pub fn as_candle_op(
    name: &'static str,
    inputs: &[Tensor],
    run: impl Fn(&[Value]) -> Result<Vec<Value>> + Send + Sync + 'static,
) -> Result<Vec<Tensor>> {
    let given = inputs.iter().map(|x| Ok((dense(x)?, x.track_op()))).collect::<Result<Vec<_>>>()?;
    let record = move || -> Result<_> {
        let tape = Tape::default();
        let value =
            |(x, tracked): &(Tensor, bool)| if *tracked { tape.track(x.clone()) } else { x.clone().into() };
        let values = Vec::from_iter(given.iter().map(value));
        let outputs = run(&values)?;
        Ok((Vec::from_iter(outputs.iter().map(|y| y.detached().clone())), tape.into_vjp(&values, &outputs)))
    };
    let (outputs, vjp) = record()?;
    let vjp = Mutex::new(Some(vjp));
    attach(name, inputs, outputs, move |upstream| {
        // A tape is used up by its backward pass, and candle allows more than one.
        let unused = lock(&vjp).take();
        unused.map_or_else(|| record().map(|(_, vjp)| vjp), Ok)?(upstream)
    })
}

/// `output`, which was computed from `inputs` without a tape. A `backward` that reaches it fails, and so cuts nothing in silence.
pub fn without_gradient(name: &'static str, inputs: &[Tensor], output: Tensor) -> Result<Tensor> {
    Ok(attach(name, inputs, vec![output], move |_| refuse!("{name} has no backward pass"))?.swap_remove(0))
}

fn attach(
    name: &'static str,
    inputs: &[Tensor],
    outputs: Vec<Tensor>,
    backward: impl Fn(Gradients) -> Result<Gradients> + Send + Sync + 'static,
) -> Result<Vec<Tensor>> {
    let Some(last_input) = inputs.iter().rposition(Tensor::track_op) else { return Ok(outputs) };
    let function = Arc::new(Function {
        name,
        last_input,
        outputs: outputs.len(),
        backward: Box::new(backward),
        waiting: Mutex::default(),
    });
    let link = |end| Link { function: Arc::clone(&function), end };
    let mut chain = Tensor::zeros((), DType::F32, inputs[0].device())?;
    for (index, input) in inputs.iter().enumerate().filter(|(_, input)| input.track_op()) {
        chain = chain.apply_op2(input, link(End::Input(index)))?;
    }
    outputs
        .iter()
        .enumerate()
        .map(|(index, y)| Ok(chain.apply_op2(&dense(y)?, link(End::Output(index)))?))
        .collect()
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum End {
    Input(usize),
    Output(usize),
}

struct Function {
    name: &'static str,
    last_input: usize,
    outputs: usize,
    backward: Box<dyn Fn(Gradients) -> Result<Gradients> + Send + Sync>,
    /// Gradients on their way between links. Each thread may have a backward pass of its own.
    waiting: Mutex<HashMap<(ThreadId, End), Tensor>>,
}

impl Function {
    fn leave(&self, end: End, gradient: Tensor) {
        lock(&self.waiting).insert((thread::current().id(), end), gradient);
    }

    fn take(&self, end: End) -> Option<Tensor> {
        lock(&self.waiting).remove(&(thread::current().id(), end))
    }
}

/// An op on the chain and on one input or output.
struct Link {
    function: Arc<Function>,
    end: End,
}

impl Link {
    /// The link of an input passes on the chain, and that of an output the output.
    fn pass_on<S: BackendStorage>(&self, operands: [(&S, &Layout); 2]) -> candle_core::Result<(S, Shape)> {
        let (storage, layout) = operands[usize::from(matches!(self.end, End::Output(_)))];
        Ok((storage.try_clone(layout)?, layout.shape().clone()))
    }
}

impl CustomOp2 for Link {
    fn name(&self) -> &'static str {
        self.function.name
    }

    fn cpu_fwd(
        &self,
        a: &CpuStorage,
        of_a: &Layout,
        b: &CpuStorage,
        of_b: &Layout,
    ) -> candle_core::Result<(CpuStorage, Shape)> {
        self.pass_on([(a, of_a), (b, of_b)])
    }

    fn cuda_fwd(
        &self,
        a: &CudaStorage,
        of_a: &Layout,
        b: &CudaStorage,
        of_b: &Layout,
    ) -> candle_core::Result<(CudaStorage, Shape)> {
        self.pass_on([(a, of_a), (b, of_b)])
    }

    fn bwd(
        &self,
        chain: &Tensor,
        operand: &Tensor,
        _: &Tensor,
        upstream: &Tensor,
    ) -> candle_core::Result<(Option<Tensor>, Option<Tensor>)> {
        let function = &*self.function;
        let End::Input(index) = self.end else {
            function.leave(self.end, dense(upstream)?);
            return Ok((Some(chain.detach()), None));
        };
        if index == function.last_input {
            let upstream = (0..function.outputs).map(|index| function.take(End::Output(index))).collect();
            for (index, gradient) in (function.backward)(upstream)?.into_iter().enumerate() {
                gradient.into_iter().for_each(|gradient| function.leave(End::Input(index), gradient));
            }
        }
        // candle panics unless every tracked tensor gets a gradient. The chain's is zero, as it is itself.
        let gradient = function.take(self.end).map_or_else(|| operand.zeros_like(), Ok)?;
        Ok((Some(chain.detach()), Some(gradient)))
    }
}
