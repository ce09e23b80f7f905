//! Training.

use std::num::NonZeroU16;
use std::path::{Path, PathBuf};

use chunkwise::{Config, ConfigBuilder, Destination, Error, Runtime, Trainer};
use pyo3::prelude::*;

use crate::errors::json;
use crate::job::Job;

/// A call of `chunkwise.train`.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Request {
    /// Without one, the overrides are the whole config.
    path: Option<PathBuf>,
    /// Each is a dotted key, `=` and JSON.
    overrides: Vec<String>,
    out: Option<PathBuf>,
    resume: bool,
    dtype: String,
    threads: Option<NonZeroU16>,
}

impl Request {
    fn config(&self) -> chunkwise::Result<Config> {
        let set = |builder: ConfigBuilder, text: &String| {
            let pair = text
                .split_once('=')
                .and_then(|(key, value)| Some((key, serde_json::from_str::<serde_json::Value>(value).ok()?)));
            pair.map(|(key, value)| builder.set(key, value))
                .ok_or_else(|| Error::Input(format!("`{text}` is not a key with a value")))
        };
        match &self.path {
            Some(path) => Config::load(path, &self.overrides),
            None => self.overrides.iter().try_fold(Config::builder(), set)?.build(),
        }
    }

    fn destination(&self) -> chunkwise::Result<Destination> {
        let name = self.path.as_deref().and_then(Path::file_stem).unwrap_or("run".as_ref());
        match (self.out.clone(), self.resume) {
            (Some(out), true) => Ok(Destination::Resume(out)),
            (Some(out), false) => Ok(Destination::New(out)),
            (None, true) => Err(Error::Input("`resume` needs the run's directory as `out`".into())),
            (None, false) => Ok(Destination::Numbered(Path::new("runs").join(name))),
        }
    }
}

/// Trains, and returns the summary as JSON. `listener` hears of each "warning", "notice" and "step".
#[pyfunction]
pub fn train(py: Python, request: Request, listener: &Bound<PyAny>) -> PyResult<String> {
    Job::run(py, request.threads, Some(listener), move |job| {
        let runtime = Runtime::new("cpu", &request.dtype)?;
        let config = request.config()?;
        config.warnings().iter().for_each(|warning| job.emit("warning", warning.clone()));
        let trainer = Trainer::new(config, &request.destination()?, &runtime)?;
        job.await_end();
        job.require_wanted()?;
        trainer.notices().iter().for_each(|notice| job.emit("notice", notice.clone()));
        let (directory, parameters) = (trainer.directory().display(), trainer.parameters());
        job.emit("notice", format!("{directory}: {parameters} parameters on {runtime}"));
        json(&trainer.run(|step| {
            json(step).into_iter().for_each(|step| job.emit("step", step));
            job.carry_on()
        })?)
    })
}
