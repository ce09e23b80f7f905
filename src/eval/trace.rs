//! Logits, loss and gradients in a file, for holding this code against another framework.

use std::path::Path;

use candle_core::{Device, Tensor};

use crate::Result;
use crate::autograd::{Segments, UNSCORED};
use crate::error::{refuse, require};
use crate::files::{self, TensorFile};
use crate::mixer::{Cache, Mode};
use crate::model::{Batch, GradientOptions, LossAndGradients, Model, linked, named};

impl Model {
    /// Reads `input_ids` `[B, T]` from the safetensors file `input`, and writes to `out` the `logits`, the
    /// mean next-token `loss`, and `grad.<name>` for each weight. With `split`, that many tokens go in at
    /// once and the rest one by one through the caches, and only `logits` is written.
    ///
    /// # Errors
    /// If the input is not such a file or has tokens outside the vocabulary, or `out` cannot be written.
    pub fn trace(&self, input: &Path, out: &Path, split: Option<usize>) -> Result<()> {
        files::check_output(out, &[self.files(), vec![input.to_owned()]].concat())?;
        let file = TensorFile::open(input)?;
        let shortest = if split.is_some() { 1 } else { 2 };
        let (count, length) = match *file.shape("input_ids")? {
            [count, length] if count > 0 && length >= shortest => (count, length),
            ref shape => refuse!(
                "{}: `input_ids` is {shape:?}, but must be [B, T] with T at least {shortest}",
                input.display()
            ),
        };
        require!(split != Some(0), "--split must be at least 1");
        let logits = 8.0 * count as f64 * length as f64 * self.config.model.vocab_size as f64;
        let work = match split {
            Some(_) => self.network.inference_bytes(count, length),
            None => self.network.training_bytes(count, length, false) + 2.0 * self.network.weight_bytes(),
        };
        self.network.runtime.require_memory("this trace", &[("the logits", logits), ("working", work)])?;
        let ids = file.indices("input_ids")?;
        let rows: Vec<&[u32]> = ids.chunks(length).collect();

        let mut results = match split {
            Some(split) => vec![("logits".to_owned(), self.cached_logits(&rows, split.min(length))?)],
            None => vec![("logits".to_owned(), self.logits(&rows, 0..length, &mut [])?)],
        };
        if split.is_none() {
            let targets = rows.iter().flat_map(|row| row[1..].iter().copied().chain([UNSCORED])).collect();
            let batch = Batch { ids: ids.clone(), targets, segments: Segments::uniform(count, length) };
            let mut options = GradientOptions::whole(&self.network, Mode::Predict);
            options.trained.iter_mut().for_each(|trained| *trained &= self.network.is_differentiable());
            let widened = self.weights.iter().map(|weight| self.network.runtime.place_weight(weight));
            let LossAndGradients { score, gradients, .. } =
                self.network.forward_backward(&widened.collect::<Result<Vec<_>>>()?, &batch, &options)?;
            results.push(("loss".to_owned(), Tensor::new(&[score.loss()], &Device::Cpu)?));
            let gradients = named(&options.of(&self.network.specs), &gradients)?;
            for (link, ours) in
                self.source.file.links.iter().filter_map(|link| Some((link, linked(link, &gradients)?)))
            {
                for ((name, _), gradient) in link.theirs.iter().zip(link.export_gradients(&ours)?) {
                    results.push((format!("grad.{name}"), (gradient / score.tokens as f64)?));
                }
            }
        }
        files::publish_floats(out, results)
    }

    /// `[B, positions, vocabulary]`.
    fn logits(
        &self,
        rows: &[&[u32]],
        positions: std::ops::Range<usize>,
        caches: &mut [Cache],
    ) -> Result<Tensor> {
        let ids: Vec<u32> = rows.iter().flat_map(|row| &row[positions.clone()]).copied().collect();
        let w = self.network.rounded(&self.weights)?;
        let hidden =
            self.network.hidden(&w, &ids, &Segments::uniform(rows.len(), positions.len()), caches)?;
        Ok(self.network.logits(&w, hidden.detached())?.to_device(&Device::Cpu)?.reshape((
            rows.len(),
            positions.len(),
            (),
        ))?)
    }

    fn cached_logits(&self, rows: &[&[u32]], split: usize) -> Result<Tensor> {
        let calls = std::iter::once(0..split).chain((split..rows[0].len()).map(|at| at..at + 1));
        let mut caches = self.network.caches();
        let parts =
            calls.map(|positions| self.logits(rows, positions, &mut caches)).collect::<Result<Vec<_>>>()?;
        Ok(Tensor::cat(&parts, 1)?)
    }
}
