//! Drives the real binary, as a user would.

mod baselines;
#[cfg(feature = "chat")]
mod chat;
mod corpora;
#[cfg(feature = "cuda")]
mod cuda;
mod families;
#[cfg(feature = "cuda")]
mod gpu_step;
#[cfg(all(feature = "cuda", target_os = "linux"))]
mod hardware;
mod harness;
#[cfg(feature = "hub")]
mod hub;
mod inference;
mod lora;
mod mixers;
mod outside_answers;
mod parallel;
mod pretraining;
mod refusals;
mod runs;
#[cfg(unix)]
mod survival;
mod sweeps;
mod training;
