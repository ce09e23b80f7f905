//! A loaded model.

use std::num::NonZeroU16;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;

use chunkwise::{Runtime, Sampling};
use pyo3::prelude::*;

use crate::errors::{guarded, json};
use crate::job::Job;

/// How many pairs are scored between two looks at whether the caller still waits.
const PAIRS: usize = 32;

#[pyclass(frozen, module = "chunkwise._native")]
pub struct Model {
    model: Arc<chunkwise::Model>,
    threads: Option<NonZeroU16>,
}

/// The arguments of `Model.generate`.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct Settings {
    max_tokens: usize,
    temperature: f64,
    top_k: Option<usize>,
    top_p: f64,
    seed: u64,
    stop: Vec<String>,
}

impl Model {
    fn run<T: Send + 'static>(
        &self,
        py: Python,
        work: impl FnOnce(&chunkwise::Model, &Job<T>) -> chunkwise::Result<T> + Send + 'static,
    ) -> PyResult<T> {
        let model = Arc::clone(&self.model);
        Job::run(py, self.threads, None, move |job| work(&model, job))
    }
}

#[pymethods]
impl Model {
    #[new]
    fn new(
        py: Python,
        path: PathBuf,
        overrides: Vec<String>,
        dtype: String,
        threads: Option<NonZeroU16>,
    ) -> PyResult<Self> {
        let load = move |_: &_| chunkwise::Model::load(&path, &overrides, &Runtime::new("cpu", &dtype)?);
        Ok(Self { model: Arc::new(Job::run(py, threads, None, load)?), threads })
    }

    fn warnings(&self) -> Vec<String> {
        self.model.warnings().cloned().collect()
    }

    fn end_token(&self) -> Option<u32> {
        self.model.end_token()
    }

    fn max_positions(&self) -> Option<usize> {
        self.model.max_positions()
    }

    fn encode(&self, py: Python, text: &str) -> PyResult<Vec<u32>> {
        py.detach(|| guarded(|| self.model.encode(text)))
    }

    fn decode(&self, py: Python, tokens: Vec<u32>) -> PyResult<String> {
        py.detach(|| guarded(|| self.model.decode(&tokens)))
    }

    fn log_likelihoods(&self, py: Python, pairs: Vec<(Vec<u32>, Vec<u32>)>) -> PyResult<Vec<(f64, bool)>> {
        self.run(py, move |model, job| {
            let mut results = Vec::new();
            for pairs in pairs.chunks(PAIRS) {
                job.require_wanted()?;
                results.extend(
                    model.log_likelihoods(pairs)?.iter().map(|one| (one.log_probability, one.is_greedy)),
                );
            }
            Ok(results)
        })
    }

    /// The evaluation as JSON, and its notices.
    fn evaluate(&self, py: Python, text: Option<PathBuf>, test: bool) -> PyResult<(String, Vec<String>)> {
        self.run(py, move |model, _| {
            let evaluation = match text {
                Some(path) => model.evaluate_text(&path),
                None if test => model.test(),
                None => model.evaluate(),
            }?;
            Ok((json(&evaluation)?, evaluation.notices))
        })
    }

    /// The text before the first of the strings that stop it.
    fn generate(&self, py: Python, prompt: String, settings: Settings) -> PyResult<String> {
        let Settings { max_tokens, temperature, top_k, top_p, seed, stop } = settings;
        let mut sampling = Sampling::default();
        (sampling.max_tokens, sampling.temperature, sampling.seed) = (max_tokens, temperature, seed);
        (sampling.top_k, sampling.top_p) = (top_k, top_p);
        self.run(py, move |model, job| {
            let end = |text: &str| stop.iter().filter_map(|stop| text.find(stop)).min();
            let mut text = String::new();
            model.generate(&prompt, &sampling, |piece| {
                text.push_str(piece);
                if end(&text).is_some() { ControlFlow::Break(()) } else { job.carry_on() }
            })?;
            text.truncate(end(&text).unwrap_or(text.len()));
            Ok(text)
        })
    }
}
