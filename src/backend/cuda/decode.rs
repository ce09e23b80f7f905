//! Decoding's own kernels, which keep to fixed buffers so that a graph can replay them.

use candle_core::Tensor;

use super::launch::{Cost, Grid, args, bytes_of, out};
use super::{Cuda, typed};
use crate::Result;
use crate::backend::{Decode, Graph, Sampler, ShortConvInputs};

/// As in `sample.cu`.
const SAMPLE_THREADS: usize = 512;

impl Decode for Cuda {
    fn conv_step(
        &self,
        ShortConvInputs { x, weight }: &ShortConvInputs,
        history: Tensor,
    ) -> Result<(Tensor, Tensor)> {
        let (sequences, channels) = x.dims2()?;
        let y = self.like(x)?;
        let args = args![x, out(&history), weight, out(&y), sequences, channels, weight.dim(1)?];
        self.launch(&typed("conv_step", x), Grid::threads(x.elem_count()), args)?;
        Ok((y, history))
    }

    fn append(&self, cache: &Tensor, at: usize, rows: &Tensor) -> Result<()> {
        let Some(replays) = self.replays()? else { return Ok(cache.slice_set(rows, 0, at)?) };
        let rest = cache.narrow(0, at, cache.dim(0)? - at)?;
        let width = rows.elem_count();
        let args = args![rows, out(&rest), &replays, width];
        self.launch_at(
            Cost::bytes(2.0 * bytes_of(rows)),
            &typed("append_row", rows),
            Grid::cells(1, width),
            args,
        )
    }

    fn sample(&self, sampler: &Sampler, logits: &Tensor, draws: &[f64], token: &Tensor) -> Result<()> {
        let draws = Tensor::from_iter(draws.iter().map(|&draw| draw as f32), &self.device)?;
        let count = logits.elem_count();
        let replays = self.replays()?;
        // A temperature too small for f32 still breaks ties at random, and a top-p just below one still sorts.
        let least = if sampler.temperature > 0.0 { f32::MIN_POSITIVE } else { 0.0 };
        let temperature = (sampler.temperature as f32).clamp(least, f32::MAX);
        let top_p = if sampler.top_p < 1.0 { (sampler.top_p as f32).min(1_f32.next_down()) } else { 1.0 };
        let top_k = sampler.top_k.map_or(0, |top_k| top_k.min(count));
        self.launch(
            "sample",
            Grid { blocks: 1, threads: SAMPLE_THREADS, shared: 0 },
            args![logits, &draws, &replays, out(token), count, temperature, top_k, top_p],
        )
    }

    fn has_graphs(&self) -> bool {
        true
    }

    fn capture(&'static self, step: &mut dyn FnMut() -> Result<()>) -> Result<Box<dyn Graph>> {
        Ok(Box::new(self.record(step)?))
    }
}
