//! The sequence ops on their own: run on a stored case, or timed.

mod bench;
mod case;

use candle_core::{DType, Tensor};

use crate::Result;
use crate::autograd::{self, Attention, AttentionInputs, Op, PathInputs, Segments, Tape, Value};
pub use crate::backend::LaunchCounts;
use crate::backend::{Backend, Kernel, Operands, Rule};
use crate::config::suggest;
use crate::error::refuse;
pub use bench::{Measurement, Workload, WorkloadShape};
pub use case::{Form, run_case};

/// The ops that can be named.
#[derive(Clone, Copy)]
enum Named {
    Rule(Rule),
    Attention,
    Fox,
    Path,
    Rosa(Symbols),
}

/// The streams that ROSA is timed on.
#[derive(Clone, Copy)]
enum Symbols {
    Random,
    Constant,
    Periodic,
}

impl Named {
    fn parse(name: &str) -> Result<Self> {
        let others = [
            ("attention", Self::Attention),
            ("fox", Self::Fox),
            ("path", Self::Path),
            ("rosa", Self::Rosa(Symbols::Random)),
            ("rosa_constant", Self::Rosa(Symbols::Constant)),
            ("rosa_periodic", Self::Rosa(Symbols::Periodic)),
        ];
        let all: Vec<_> =
            Rule::NAMED.into_iter().map(|(name, rule)| (name, Self::Rule(rule))).chain(others).collect();
        match all.iter().find(|(known, _)| *known == name) {
            Some(&(_, named)) => Ok(named),
            None => {
                refuse!("there is no rule `{name}`; {}", suggest(name, all.iter().map(|(name, _)| *name)))
            }
        }
    }
}

/// How an op's inputs become values: tracked on a tape, or constant.
type Track<'a> = &'a mut dyn FnMut(&'static str, &Tensor) -> Value;

type Apply = dyn Fn(Track) -> Result<Vec<Value>>;

/// An op with its inputs, behind one type for all ops.
struct Call(Box<Apply>);

/// Outputs, and each input's gradient under the input's name.
type Results = (Vec<Tensor>, Vec<(&'static str, Tensor)>);

impl Call {
    fn new<O: Op + Clone + Send + Sync>(op: O, inputs: O::Inputs<Tensor>) -> Result<Self>
    where
        dyn Backend: Kernel<O>,
        O::Inputs<autograd::Kept>: Send + Sync,
        O::Inputs<Option<autograd::Kept>>: Send,
    {
        op.check(&inputs)?;
        Ok(Self(Box::new(move |lift| {
            autograd::apply(op.clone(), &O::map(&inputs, |name, x| Ok(lift(name, x)))?)
        })))
    }

    fn path(segments: Segments, x: AttentionInputs, [w, beta]: [Tensor; 2]) -> Self {
        Self(Box::new(move |lift| {
            let inputs = PathInputs {
                attention: Attention::map(&x, |name, x| Ok(lift(name, x)))?,
                w: lift("w", &w),
                beta: lift("beta", &beta),
            };
            Ok(vec![if w.dtype() == DType::F64 {
                inputs.reference(&segments)?
            } else {
                autograd::path(&inputs, &segments, None)?
            }])
        }))
    }

    /// Runs backward too if there is any `upstream` gradient. An output without one has one of zero.
    fn run(&self, upstream: &[Option<Tensor>]) -> Result<Results> {
        let tape = Tape::default();
        let mut tracked = Vec::new();
        let training = upstream.iter().any(Option::is_some);
        let outputs = self.0(&mut |name, x| {
            if !training {
                return x.clone().into();
            }
            let value = tape.track(x.clone());
            tracked.push((name, value.clone()));
            value
        })?;
        let gradients =
            tape.backward(outputs.iter().zip(upstream).filter_map(|(y, dy)| Some((y.clone(), dy.clone()?))))?;
        let gradients = tracked
            .iter()
            .map(|(name, x)| Ok((*name, gradients.of(x).ok_or_else(|| autograd::Gradients::missing(name))?)));
        Ok((
            outputs.iter().map(|output| output.detached().clone()).collect(),
            gradients.collect::<Result<_>>()?,
        ))
    }
}
