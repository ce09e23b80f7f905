//! Trains linear-attention and hybrid language models on chunkwise-parallel kernels.
//!
//! A [`Config`] describes a model, its data and its training. A [`Trainer`] runs it, and a [`Model`]
//! is loaded from the result to be scored or sampled. A [`Sweep`] trains a grid of configs, a [`Report`]
//! compares the results, a [`Baseline`] says what counting achieves, and [`kernel`] runs the sequence ops on their own.
//!
//! ```no_run
//! use std::ops::ControlFlow;
//!
//! use chunkwise::{Config, Destination, Model, Runtime, Trainer};
//!
//! let runtime = Runtime::new("auto", "f32")?;
//! let config = Config::load("configs/mqar.yaml".as_ref(), &["train.steps=500".into()])?;
//! let trainer = Trainer::new(config, &Destination::New("runs/example".into()), &runtime)?;
//! let summary = trainer.run(|_step| ControlFlow::Continue(()))?;
//! let accuracy = Model::load(&summary.out, &[], &runtime)?.evaluate()?.accuracy;
//! # Ok::<(), chunkwise::Error>(())
//! ```
//!
//! For a candle model of your own, [`ops`] has the kernels as differentiable functions, and [`nn`] has the mixers as modules.
//! [`mixer`] shows how to add a mixer to our models.
//!
//! The work runs on rayon's current thread pool. docs/architecture.md maps the inside.

mod autograd;
mod backend;
#[cfg(feature = "baselines")]
mod baselines;
mod chat;
#[cfg(feature = "cli")]
pub mod cli;
mod config;
mod data;
mod error;
mod eval;
mod families;
mod files;
pub mod kernel;
mod layers;
mod memory;
pub mod mixer;
mod model;
pub mod nn;
pub mod ops;
mod random;
#[cfg(feature = "reports")]
mod report;
mod runtime;
mod sweep;
#[cfg(test)]
mod testing;
mod train;

#[cfg(feature = "baselines")]
pub use baselines::{Baseline, BaselineData, Mixture};
pub use config::{Config, ConfigBuilder, ReadOptions, register_mixer};
pub use data::{FileReport, Preparation, Prepared, Stream};
pub use error::{Error, ErrorKind, Result};
pub use eval::{Evaluation, Generation, Likelihood, Part, Sampling};
pub use model::{Model, check_mixer};
#[cfg(feature = "reports")]
pub use report::Report;
pub use runtime::Runtime;
pub use sweep::{Sweep, SweepEvent};
pub use train::{Destination, OpTime, Outcome, Plan, ProcessGroup, Step, Summary, Trainer};

/// The earlier name of [`ProcessGroup`].
#[doc(hidden)]
pub use ProcessGroup as Team;
