//! A config's examples in a file, for other tools.

use std::io::{BufWriter, Write};
use std::path::Path;

use candle_core::{Device, Tensor};

use super::{Example, Examples, Stream};
use crate::autograd::UNSCORED;
use crate::config::Config;
use crate::error::require;
use crate::{Error, Result, files, memory};

/// PyTorch's mark for a position that is not scored.
const IGNORED: i64 = -100;

fn columns(example: &Example) -> [Vec<i64>; 2] {
    [&example.ids, &example.targets]
        .map(|ids| ids.iter().map(|&id| if id == UNSCORED { IGNORED } else { id.into() }).collect())
}

impl Config {
    /// Writes the first `count` examples of one stream of this config's data, or of each slice of the test stream.
    /// They are JSON Lines, or padded tensors if `out` ends in `.safetensors`. Returns how many there are.
    ///
    /// # Errors
    /// If the data cannot be read, or `out` cannot be written.
    pub fn write_examples(&self, stream: Stream, count: Option<usize>, out: &Path) -> Result<usize> {
        let mut config = self.clone();
        let count = count.unwrap_or(self.data.validation_examples);
        require!(
            (1..=1 << 30).contains(&count),
            "the number of examples is {count}, but must be from 1 to 2^30"
        );
        let inputs = super::Listing::of(self.data.files())?.files;
        files::check_output(out, &Vec::from_iter(inputs.into_iter().map(|(path, _)| path)))?;
        config.data.validation_examples = count;
        let dataset = super::open(&config, &config.data.tokenizer()?)?;
        let examples: Examples = match stream {
            Stream::Training => Box::new((0..count as u64).map(|index| dataset.training_example(index))),
            Stream::Validation => dataset.validation(),
            Stream::Test => Box::new(dataset.tests()?.into_iter().flat_map(|slice| slice.examples)),
        };
        if out.extension().is_some_and(|extension| extension == "safetensors") {
            memory::require(
                "this file",
                &[("its examples", 48.0 * count as f64 * self.data.seq_len as f64)],
            )?;
            return write_tensors(&examples.collect::<Result<Vec<_>>>()?, out);
        }
        let mut written = 0;
        files::try_publish(out, |aside| {
            let mut file = BufWriter::new(std::fs::File::create(aside).map_err(Error::writing(out))?);
            for example in examples {
                let [input_ids, labels] = columns(&example?);
                writeln!(file, "{}", serde_json::json!({ "input_ids": input_ids, "labels": labels }))
                    .map_err(Error::writing(out))?;
                written += 1;
            }
            file.flush().map_err(Error::writing(out))
        })?;
        Ok(written)
    }
}

fn write_tensors(examples: &[Example], out: &Path) -> Result<usize> {
    let length = examples.iter().map(|example| example.ids.len()).max().unwrap_or(0);
    let [ids, labels] = [(0, 0), (1, IGNORED)].map(|(column, padding)| {
        let padded = |example| {
            columns(example)[column].clone().into_iter().chain(std::iter::repeat(padding)).take(length)
        };
        Tensor::from_vec(examples.iter().flat_map(padded).collect(), (examples.len(), length), &Device::Cpu)
    });
    let tensors = [("input_ids".to_owned(), &ids?), ("labels".to_owned(), &labels?)];
    files::publish(out, |aside| files::write_tensors(aside, tensors, None)).map(|()| examples.len())
}
