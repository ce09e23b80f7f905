//! Runs one op on tensors from a file, for holding it against another framework. docs/formats.md
//! describes the files.

use std::path::Path;

use candle_core::Tensor;

use super::{Call, Named};
use crate::autograd::{Attention, AttentionInputs, Recurrence, RecurrenceInputs, Segments};
use crate::error::{refuse, require};
use crate::files::{self, TensorFile};
use crate::{Error, Result, Runtime};

/// Which implementation runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Form {
    /// The kernels that training uses.
    Chunk,
    /// The f64 reference on the CPU, token by token.
    Recurrent,
}

/// Runs the case in the safetensors file `case`, and writes its outputs and gradients to `out`.
///
/// # Errors
/// If the case names an unknown rule or its tensors do not fit it, or `out` cannot be written.
pub fn run_case(case: &Path, out: &Path, form: Form, runtime: &Runtime) -> Result<()> {
    files::check_output(out, &[case.to_owned()])?;
    let runtime = if form == Form::Recurrent { Runtime::reference() } else { runtime.clone() };
    let file = TensorFile::open(case)?;
    let results = Case::open(&file, runtime).and_then(|case| case.run()).map_err(|error| match error {
        error @ Error::Input(_) if !error.to_string().contains(&*case.to_string_lossy()) => {
            error.kind().error(format_args!("{}: {error}", case.display()))
        }
        other => other,
    })?;
    files::publish_floats(out, results)
}

struct Case<'a> {
    file: &'a TensorFile,
    runtime: Runtime,
    named: Named,
    /// `[B, T]`, which every tensor with a row for each token starts with.
    leading: [usize; 2],
    segments: Segments,
}

impl<'a> Case<'a> {
    fn open(file: &'a TensorFile, runtime: Runtime) -> Result<Self> {
        let Some(rule) = file.metadata("rule") else { refuse!(Shape, "its metadata names no `rule`") };
        let named = Named::parse(rule)?;
        let known: &[&str] = match named {
            Named::Rule(_) => &["q", "k", "v", "cu_seqlens", "do", "g", "beta", "h0", "dht"],
            Named::Attention => &["q", "k", "v", "cu_seqlens", "do"],
            Named::Fox => &["q", "k", "v", "cu_seqlens", "do", "g"],
            Named::Path => &["q", "k", "v", "cu_seqlens", "do", "g", "w", "beta"],
            Named::Rosa(_) => refuse!(Shape, "{rule} can only be timed"),
        };
        if let Some(extra) = file.names().iter().find(|name| !known.contains(&name.as_str())) {
            refuse!(Shape, "{rule} takes no tensor `{extra}`");
        }
        let (&[batch, length, _, key_dim], &[_, _, heads, value_dim]) = (file.shape("q")?, file.shape("v")?)
        else {
            refuse!(
                Shape,
                "q and v need four axes, but are {:?} and {:?}",
                file.shape("q")?,
                file.shape("v")?
            );
        };
        require!(
            !file.shape("q")?[2..].contains(&0) && heads * value_dim > 0,
            Shape,
            "q and v need heads and channels"
        );
        let offsets = file.has("cu_seqlens").then(|| file.indices("cu_seqlens")).transpose()?;
        let sequences = offsets.as_ref().map_or(batch, Vec::len) as f64;
        let tokens = batch as f64 * length as f64;
        let states = heads as f64 * key_dim as f64 * value_dim as f64 * (3.0 * sequences + tokens / 32.0);
        runtime.require_memory("this case", &[("its states", 8.0 * states)])?;
        let segments = match offsets {
            None => Segments::uniform(batch, length),
            Some(offsets) => {
                require!(batch == 1, Shape, "with cu_seqlens the batch must be 1, not {batch}");
                Segments::from_cu_seqlens(
                    &Vec::from_iter(offsets.iter().map(|&offset| offset as usize)),
                    length,
                )?
            }
        };
        require!(segments.count() > 0, Shape, "it has no sequences");
        Ok(Self { file, runtime, named, leading: [batch, length], segments })
    }

    fn tensor(&self, name: &str) -> Result<Tensor> {
        // The final state's gradient is as wide as the first state.
        self.runtime.place(if name == "dht" { "h0" } else { name }, &self.file.floats(name)?)
    }

    /// A tensor with a row for each token, with its first two axes joined.
    fn tokens(&self, name: &str) -> Result<Tensor> {
        let shape = self.file.shape(name)?;
        require!(
            shape.starts_with(&self.leading),
            Shape,
            "{name} is {shape:?}, but q starts with {:?}",
            self.leading
        );
        Ok(self.tensor(name)?.reshape([&[self.segments.tokens()], &shape[2..]].concat())?)
    }

    fn optional(&self, name: &str, read: fn(&Self, &str) -> Result<Tensor>) -> Result<Option<Tensor>> {
        self.file.has(name).then(|| read(self, name)).transpose()
    }

    fn call(&self) -> Result<Call> {
        let q = self.tokens("q")?;
        let k = self.tokens("k")?;
        let v = self.tokens("v")?;
        let window = self.file.metadata("window");
        match self.named {
            Named::Rule(rule) => {
                require!(window.is_none(), Shape, "only attention and fox take a window");
                let (g, beta) = (self.optional("g", Self::tokens)?, self.optional("beta", Self::tokens)?);
                let inputs = RecurrenceInputs { q, k, v, g, beta, h0: self.optional("h0", Self::tensor)? };
                Call::new(Recurrence { rule, segments: self.segments.clone() }, inputs)
            }
            Named::Path => {
                require!(window.is_none(), Shape, "path takes no window");
                let x = AttentionInputs { q, k, v, g: self.optional("g", Self::tokens)? };
                Ok(Call::path(self.segments.clone(), x, [self.tokens("w")?, self.tokens("beta")?]))
            }
            named => {
                let g = matches!(named, Named::Fox).then(|| self.tokens("g")).transpose()?;
                let Ok(window) = window.map(str::parse).transpose() else {
                    refuse!(Shape, "the window is not a whole number")
                };
                Call::new(
                    Attention::within(&self.segments, window, q.dim(2)?),
                    AttentionInputs { q, k, v, g },
                )
            }
        }
    }

    fn run(&self) -> Result<Vec<(String, Tensor)>> {
        let call = self.call()?;
        let q = self.file.shape("q")?;
        let v = self.file.shape("v")?;
        let heads = if matches!(self.named, Named::Rule(_)) { v[2] } else { q[2] };
        let outputs = [("o", [q[0], q[1], heads, v[3]]), ("ht", [self.segments.count(), heads, q[3], v[3]])];
        let mut upstream = Vec::new();
        for (name, shape) in outputs.map(|(name, shape)| (format!("d{name}"), shape)) {
            let gradient = self.optional(&name, Self::tensor)?;
            let found = gradient.as_ref().map_or(&shape[..], Tensor::dims);
            require!(found == shape, Shape, "{name} is {found:?}, but must be {shape:?}");
            upstream.push(gradient);
        }
        let (values, gradients) = call.run(&upstream)?;
        let mut results = Vec::new();
        for ((name, shape), value) in
            outputs.iter().zip(values).take(if matches!(self.named, Named::Rule(_)) { 2 } else { 1 })
        {
            results.push(((*name).to_owned(), value.reshape(shape)?));
        }
        for (name, gradient) in gradients {
            results.push((format!("d{name}"), gradient.reshape(self.file.shape(name)?)?));
        }
        Ok(results)
    }
}
