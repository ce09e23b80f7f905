//! Reverse-mode differentiation over whole ops.
//!
//! A [`Value`] is a candle tensor and, in training, its place on a [`Tape`]. Ops append a node to the
//! tape of their inputs, and [`Tape::backward`] pops the nodes again, so each activation is freed as
//! soon as its gradient has passed.
//!
//! candle's own graph would serve, at a price: it allows an op three inputs and one output, clears a
//! buffer and adds into it for every gradient, and keeps all activations to the end.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use candle_core::{DType, Shape, Tensor, shape::ShapeWithOneHole};

use super::Adapter;
use super::profile::{Label, mark};
use crate::Result;
use crate::backend::{self, Pass, Precision};
use crate::error::lock;

/// From the gradients of a node's outputs to those of its inputs. Those of the last outputs are left out
/// if nothing used them. An input that is a constant may get none.
type Backward = Box<dyn FnOnce(Vec<Tensor>) -> Result<Vec<Option<Tensor>>> + Send>;

/// See [`Tape::backward_with`].
type Done<'a> = &'a mut dyn FnMut(usize, Option<Tensor>) -> Result<()>;

struct Node {
    name: &'static str,
    /// Each input's slot, unless it is a constant.
    inputs: Vec<Option<usize>>,
    /// The outputs have consecutive slots.
    outputs: std::ops::Range<usize>,
    backward: Backward,
}

#[derive(Default)]
struct Recording {
    nodes: Vec<Node>,
    slots: Vec<(Shape, DType)>,
    recomputes: bool,
}

/// Gives a value's numbers when a backward pass asks for them.
pub type Kept = Arc<dyn Fn() -> Result<Tensor> + Send + Sync>;

#[derive(Clone, Default)]
pub struct Tape(Arc<Mutex<Recording>>);

/// A tensor in the trainer's autograd. [`formula`](crate::mixer::formula) computes with it as a candle tensor.
#[derive(Clone)]
pub struct Value {
    tensor: Tensor,
    slot: Option<(Tape, usize)>,
    pub(crate) weight: WeightState,
    /// How to compute it again, if backward passes are to do that and not keep it.
    pub(super) recipe: Option<Kept>,
}

/// What the matmuls with a weight make use of.
#[derive(Clone, Default)]
pub struct WeightState {
    /// Also of the matmuls that give gradients.
    pub precision: Precision,
    /// The weight in the type of the activations, if that has been made already.
    pub rounded: Option<Tensor>,
    /// Its gradient from earlier batches. An op may add to that in place, and then gives the tape no gradient.
    pub accumulator: Option<Tensor>,
    pub adapter: Option<Arc<Adapter>>,
}

impl From<Tensor> for Value {
    /// A constant, which must be contiguous.
    fn from(tensor: Tensor) -> Self {
        Self { tensor, slot: None, weight: WeightState::default(), recipe: None }
    }
}

impl Value {
    /// The numbers alone. No gradient flows through what is computed from them.
    pub fn detached(&self) -> &Tensor {
        &self.tensor
    }

    /// Its shape.
    pub fn dims(&self) -> &[usize] {
        self.tensor.dims()
    }

    pub(crate) fn is_tracked(&self) -> bool {
        self.slot.is_some()
    }

    fn slot(&self) -> Option<usize> {
        self.slot.as_ref().map(|(_, slot)| *slot)
    }

    /// Whether it is on a tape that recomputes the outputs of cheap ops.
    pub(super) fn wants_recomputing(&self) -> bool {
        self.slot.as_ref().is_some_and(|(tape, _)| lock(&tape.0).recomputes)
    }

    /// For a backward pass to hold.
    pub(super) fn keep(&self) -> Kept {
        if let Some(recipe) = self.recipe.clone() {
            let shape = self.tensor.shape().clone();
            return Arc::new(move || Ok(recipe()?.reshape(&shape)?));
        }
        let tensor = self.tensor.clone();
        Arc::new(move || Ok(tensor.clone()))
    }

    /// A weight's numbers, for a matmul with activations of `dtype`.
    pub(super) fn rounded(&self, dtype: DType) -> Result<Tensor> {
        // A CPU widens bf16 as it multiplies.
        let widens = self.tensor.device().is_cpu() && dtype == DType::F32;
        let fits = |x: &&Tensor| x.dtype() == dtype || widens && x.dtype() == DType::BF16;
        match self.weight.rounded.iter().chain([&self.tensor]).find(fits) {
            Some(rounded) => Ok(rounded.reshape(self.dims())?),
            None => backend::of_weight(&self.tensor)?.cast(&self.tensor, dtype),
        }
    }

    /// Copies nothing, in either direction.
    ///
    /// # Errors
    /// If `shape` has another number of elements.
    pub fn reshape(&self, shape: impl ShapeWithOneHole) -> Result<Self> {
        Ok(Self { tensor: self.tensor.reshape(shape)?, ..self.clone() })
    }
}

/// Whether an op on `inputs` will be differentiated.
pub fn pass<'a>(inputs: impl IntoIterator<Item = &'a Value>) -> Pass {
    if inputs.into_iter().any(Value::is_tracked) { Pass::Training } else { Pass::Inference }
}

/// Makes `outputs` depend on `inputs`. `backward` may hold tensors but no values, which would keep
/// the tape alive for ever.
pub fn record<'a>(
    name: &'static str,
    inputs: impl IntoIterator<Item = &'a Value>,
    outputs: Vec<Tensor>,
    backward: impl FnOnce(Vec<Tensor>) -> Result<Vec<Option<Tensor>>> + Send + 'static,
) -> Vec<Value> {
    mark(Label::Forward(name));
    let slots: Vec<_> = inputs.into_iter().map(|input| input.slot.as_ref()).collect();
    let Some((tape, _)) = slots.iter().flatten().next() else {
        return outputs.into_iter().map(Value::from).collect();
    };
    let first = lock(&tape.0).slots.len();
    let values: Vec<Value> = outputs.into_iter().map(|output| tape.track(output)).collect();
    let inputs = slots.iter().map(|slot| slot.map(|(_, slot)| *slot)).collect();
    lock(&tape.0).nodes.push(Node {
        name,
        inputs,
        outputs: first..first + values.len(),
        backward: Box::new(backward),
    });
    values
}

/// `body` of `inputs`, with nothing kept but those. The backward pass runs it again.
pub fn checkpoint(
    inputs: &[&Value],
    body: impl Fn(&[Value]) -> Result<Vec<Value>> + Send + 'static,
) -> Result<Vec<Value>> {
    let tensors = Vec::from_iter(inputs.iter().map(|x| x.tensor.clone()));
    let outputs = body(&Vec::from_iter(tensors.iter().cloned().map(Value::from)))?;
    let outputs = outputs.into_iter().map(|output| output.tensor).collect();
    Ok(record("checkpoint", inputs.iter().copied(), outputs, move |upstream| {
        let tape = Tape::default();
        let inputs = Vec::from_iter(tensors.into_iter().map(|x| tape.track(x)));
        let outputs = body(&inputs)?;
        tape.into_vjp(&inputs, &outputs)(upstream.into_iter().map(Some).collect())
    }))
}

/// `body` of `inputs`, as a value that no backward pass keeps. One that needs it has it computed again.
pub fn recomputed(
    inputs: &[&Value],
    body: impl Fn(&[Value]) -> Result<Value> + Send + Sync + 'static,
) -> Result<Value> {
    let output = body(&Vec::from_iter(inputs.iter().copied().cloned()))?;
    let kept = Vec::from_iter(inputs.iter().map(|x| x.keep()));
    let recipe = move || {
        let inputs = kept.iter().map(|kept| kept().map(Value::from)).collect::<Result<Vec<_>>>()?;
        Ok(body(&inputs)?.tensor)
    };
    Ok(Value { recipe: Some(Arc::new(recipe)), ..output })
}

impl Tape {
    /// One that `recomputes` keeps nothing of what cheap ops make, and runs them again in the backward pass.
    pub fn new(recomputes: bool) -> Self {
        Self(Arc::new(Mutex::new(Recording { recomputes, ..Recording::default() })))
    }

    /// A value whose gradient is wanted.
    pub fn track(&self, tensor: Tensor) -> Value {
        let slots = &mut lock(&self.0).slots;
        slots.push((tensor.shape().clone(), tensor.dtype()));
        Value {
            tensor,
            slot: Some((self.clone(), slots.len() - 1)),
            weight: WeightState::default(),
            recipe: None,
        }
    }

    fn finish(self) -> Recording {
        std::mem::take(&mut lock(&self.0))
    }

    /// Takes `seeds`, each an output with its gradient, back to everything that was tracked.
    pub fn backward(self, seeds: impl IntoIterator<Item = (Value, Tensor)>) -> Result<Gradients> {
        self.backward_with(seeds, Vec::new(), &mut |_, _| Ok(()))
    }

    /// The same, but each of the `leaves` that an op has used goes to `done` as soon as the backward pass has left the first such
    /// op behind: its index, and any gradient.
    pub fn backward_with(
        self,
        seeds: impl IntoIterator<Item = (Value, Tensor)>,
        leaves: Vec<Value>,
        done: Done,
    ) -> Result<Gradients> {
        let leaves = leaves.into_iter().enumerate().filter_map(|(index, leaf)| Some((leaf.slot()?, index)));
        let seeds = seeds.into_iter().map(|(value, gradient)| (value.slot(), Some(gradient)));
        self.finish().backward(seeds, leaves.collect(), done)
    }

    /// The same for later, and for any thread: from the gradients of `outputs` to those of `inputs`.
    pub fn into_vjp(
        self,
        inputs: &[Value],
        outputs: &[Value],
    ) -> impl FnOnce(Vec<Option<Tensor>>) -> Result<Vec<Option<Tensor>>> + Send + use<> {
        let recording = self.finish();
        let [inputs, outputs] =
            [inputs, outputs].map(|values| Vec::from_iter(values.iter().map(Value::slot)));
        move |upstream| {
            let gradients =
                recording.backward(outputs.into_iter().zip(upstream), HashMap::new(), &mut |_, _| Ok(()))?;
            Ok(inputs.into_iter().map(|slot| gradients.sums[slot?].clone()).collect())
        }
    }
}

impl Recording {
    /// `leaves` has the index for `done` of each slot that it wants.
    fn backward(
        self,
        seeds: impl Iterator<Item = (Option<usize>, Option<Tensor>)>,
        mut leaves: HashMap<usize, usize>,
        done: Done,
    ) -> Result<Gradients> {
        let Self { nodes, slots, .. } = self;
        let mut gradients = Gradients { sums: vec![None; slots.len()], slots };
        for (slot, gradient) in seeds {
            gradients.add(slot, gradient)?;
        }
        let first_used = |node: &Node| {
            Vec::from_iter(node.inputs.iter().flatten().filter_map(|slot| leaves.remove_entry(slot)))
        };
        let first_used = Vec::from_iter(nodes.iter().map(first_used));
        for (node, finished) in nodes.into_iter().zip(first_used).rev() {
            gradients.pass(node)?;
            finished.into_iter().try_for_each(|(slot, index)| done(index, gradients.sums[slot].take()))?;
        }
        Ok(gradients)
    }
}

pub struct Gradients {
    sums: Vec<Option<Tensor>>,
    slots: Vec<(Shape, DType)>,
}

impl Gradients {
    /// Takes the gradients of a node's outputs, if they have any, to its inputs.
    fn pass(&mut self, Node { name, inputs, outputs, backward }: Node) -> Result<()> {
        let used =
            outputs.clone().rev().find_map(|slot| Some((slot, self.sums[slot].as_ref()?.device().clone())));
        let Some((last, device)) = used else { return Ok(()) };
        let upstream = (outputs.start..=last).map(|slot| {
            let (shape, dtype) = &self.slots[slot];
            self.sums[slot].take().map_or_else(|| Tensor::zeros(shape, *dtype, &device), Ok)
        });
        for (slot, gradient) in inputs.into_iter().zip(backward(upstream.collect::<Result<_, _>>()?)?) {
            self.add(slot, gradient)?;
        }
        mark(Label::Backward(name));
        Ok(())
    }

    fn add(&mut self, slot: Option<usize>, gradient: Option<Tensor>) -> Result<()> {
        let (Some(slot), Some(gradient)) = (slot, gradient) else { return Ok(()) };
        let gradient = gradient.reshape(&self.slots[slot].0)?;
        self.sums[slot] = Some(match self.sums[slot].take() {
            Some(sum) => backend::of(&sum)?.add(&sum, &gradient)?,
            None => gradient,
        });
        Ok(())
    }

    /// The error for a tracked value that the seeds do not depend on, so that a cut graph is never silent.
    pub fn missing(name: &str) -> crate::Error {
        candle_core::Error::msg(format!("no gradient reached {name}")).into()
    }

    /// The gradient of a value from [`Tape::track`], if the seeds depend on it.
    pub fn of(&self, value: &Value) -> Option<Tensor> {
        self.sums[value.slot()?].clone()
    }
}
