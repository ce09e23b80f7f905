//! What mixers remember between calls.

use std::any::Any;
use std::ops::Range;

use candle_core::Tensor;

use crate::Result;
use crate::autograd::{Segments, ShortConv, Value};
use crate::backend::{self, last_rows};
use crate::error::require;

/// One mixer's recurrent state or KV cache, of a type that only the mixer knows. It starts empty.
#[derive(Default)]
pub struct Cache(Option<Box<dyn Any + Send>>);

impl Cache {
    /// The content, which is `T::default()` at first.
    ///
    /// # Errors
    /// If it holds another type.
    pub fn get<T: Any + Send + Default>(&mut self) -> Result<&mut T> {
        let content = self.0.get_or_insert_with(|| Box::new(T::default())).downcast_mut();
        Ok(content.ok_or_else(|| candle_core::Error::msg("this cache belongs to another kind of mixer"))?)
    }
}

/// Past tokens' rows, for attention. Each sequence has a stretch of every buffer with room to grow, so
/// appending costs constant time on average; under a window the buffers stop growing.
#[derive(Default)]
pub struct KvCache {
    pub buffers: Vec<Tensor>,
    /// Each sequence's rows in the buffers.
    pub spans: Vec<Range<usize>>,
    /// How many tokens each sequence has had.
    seen: Vec<usize>,
    capacity: usize,
}

impl KvCache {
    pub fn is_empty(&self) -> bool {
        self.seen.iter().all(|&seen| seen == 0)
    }

    /// The position at which each of the next `segments` starts.
    pub fn starts(history: Option<&Self>, segments: &Segments) -> Vec<usize> {
        history
            .filter(|history| !history.is_empty())
            .map_or_else(|| vec![0; segments.count()], |history| history.seen.clone())
    }

    /// Adds the rows of each of `new` to its buffer, and forgets those that `window` hides for good.
    pub fn append(&mut self, new: &[&Tensor], segments: &Segments, window: Option<usize>) -> Result<()> {
        if self.buffers.is_empty() {
            self.spans = vec![0..0; segments.count()];
            self.seen = vec![0; segments.count()];
        }
        let count = self.spans.len();
        require!(
            segments.count() == count,
            Shape,
            "a cache of {count} sequences was given {}",
            segments.count()
        );
        for span in &mut self.spans {
            span.start = span.start.max(window.map_or(0, |window| (span.end + 1).saturating_sub(window)));
        }
        self.make_room(segments, new)?;
        for ((span, seen), rows) in self.spans.iter_mut().zip(&mut self.seen).zip(segments.iter()) {
            for (buffer, new) in self.buffers.iter().zip(new) {
                copy_rows(buffer, span.end, new, &rows)?;
            }
            span.end += rows.len();
            *seen += rows.len();
        }
        Ok(())
    }

    /// Makes room for `tokens` more of each sequence, so that the buffers stay where they are until those have come.
    pub fn reserve(&mut self, tokens: usize) -> Result<()> {
        let buffers = self.buffers.clone();
        self.make_room(&Segments::uniform(self.spans.len(), tokens), &Vec::from_iter(&buffers))
    }

    /// Counts `tokens` more of each sequence, which a graph appends on the device.
    pub fn advance(&mut self, tokens: usize) {
        self.spans.iter_mut().for_each(|span| span.end += tokens);
        self.seen.iter_mut().for_each(|seen| *seen += tokens);
    }

    fn make_room(&mut self, coming: &Segments, like: &[&Tensor]) -> Result<()> {
        let fits = |(index, (span, rows)): (usize, (&Range<usize>, Range<usize>))| {
            span.end + rows.len() <= (index + 1) * self.capacity
        };
        if !self.buffers.is_empty() && self.spans.iter().zip(coming.iter()).enumerate().all(fits) {
            return Ok(());
        }
        let capacity = 2 * self.spans.iter().map(Range::len).max().unwrap_or(0) + coming.longest() + 16;
        let empty = |like: &&Tensor| {
            let shape = [&[self.spans.len() * capacity], &like.dims()[1..]].concat();
            Tensor::zeros(shape, like.dtype(), like.device())
        };
        let buffers = like.iter().map(empty).collect::<Result<Vec<_>, _>>()?;
        for (index, span) in self.spans.iter_mut().enumerate() {
            for (to, from) in buffers.iter().zip(&self.buffers) {
                copy_rows(to, index * capacity, from, span)?;
            }
            *span = index * capacity..index * capacity + span.len();
        }
        self.buffers = buffers;
        self.capacity = capacity;
        Ok(())
    }
}

fn copy_rows(to: &Tensor, at: usize, from: &Tensor, rows: &Range<usize>) -> Result<()> {
    if !rows.is_empty() {
        backend::of(to)?.append(to, at, &from.narrow(0, rows.start, rows.len())?)?;
    }
    Ok(())
}

/// The convolution of `x` with the taps of `weight`, after the `conv_state` rows, which it brings up to date.
pub fn continued(
    x: &Value,
    weight: &Value,
    segments: &Segments,
    conv_state: Option<&mut Option<Tensor>>,
) -> Result<ShortConv> {
    let keep = weight.dims()[1] - 1;
    let mut history = None;
    if let Some(conv_state) = conv_state.filter(|_| keep > 0) {
        let last = last_rows(conv_state.as_ref(), x.detached(), segments, keep)?;
        history = conv_state.replace(last);
    }
    Ok(ShortConv { segments: segments.clone(), history })
}

#[cfg(test)]
mod tests {
    use candle_core::Device;

    use super::*;

    #[test]
    fn a_windowed_history_keeps_its_last_rows_and_stops_growing() -> Result<()> {
        let mut history = KvCache::default();
        for token in 0..1000 {
            history.append(
                &[&Tensor::new(&[[token as f32]], &Device::Cpu)?],
                &Segments::uniform(1, 1),
                Some(3),
            )?;
        }
        let kept = history.buffers[0].flatten_all()?.to_vec1::<f32>()?;
        assert_eq!(kept[history.spans[0].clone()], [997.0, 998.0, 999.0]);
        assert!(kept.len() < 32, "{} rows for a window of 3", kept.len());
        Ok(())
    }
}
