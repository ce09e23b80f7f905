//! Where packed sequences begin and end.

use std::ops::Range;
use std::sync::Arc;

use candle_core::{Device, Tensor};

use crate::Result;
use crate::error::require;

/// Sequences laid end to end along the token axis. Any of them may be empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segments {
    /// Starts at 0 and never falls; one entry more than there are sequences.
    offsets: Arc<[usize]>,
}

impl Segments {
    pub fn from_lengths(lengths: impl IntoIterator<Item = usize>) -> Self {
        let ends = lengths.into_iter().scan(0, |end, length| {
            *end += length;
            Some(*end)
        });
        Self { offsets: std::iter::once(0).chain(ends).collect() }
    }

    /// An ordinary batch.
    pub fn uniform(count: usize, length: usize) -> Self {
        Self::from_lengths(std::iter::repeat_n(length, count))
    }

    /// From where each starts and the last ends, which must be at `tokens`.
    pub fn from_cu_seqlens(offsets: &[usize], tokens: usize) -> Result<Self> {
        require!(
            offsets.len() > 1 && offsets[0] == 0 && offsets.is_sorted() && offsets.last() == Some(&tokens),
            Shape,
            "cu_seqlens must rise from 0 to the {tokens} tokens"
        );
        Ok(Self { offsets: offsets.into() })
    }

    pub fn cu_seqlens(&self) -> &[usize] {
        &self.offsets
    }

    pub fn count(&self) -> usize {
        self.offsets.len() - 1
    }

    pub fn tokens(&self) -> usize {
        self.offsets[self.count()]
    }

    pub fn longest(&self) -> usize {
        self.iter().map(|rows| rows.len()).max().unwrap_or(0)
    }

    /// The rows of one sequence.
    pub fn rows(&self, sequence: usize) -> Range<usize> {
        self.offsets[sequence]..self.offsets[sequence + 1]
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = Range<usize>> + Send {
        self.offsets.windows(2).map(|pair| pair[0]..pair[1])
    }

    /// The first row of each sequence and then the number of rows, as a grouped matmul takes them.
    pub fn offsets(&self, device: &Device) -> Result<Tensor> {
        require!(
            u32::try_from(self.tokens()).is_ok(),
            Limit,
            "{} rows are above the limit of 2^32 - 1",
            self.tokens()
        );
        Ok(Tensor::from_iter(self.offsets.iter().map(|&offset| offset as u32), device)?)
    }

    /// The sequence that holds `row`, and the row's position in it.
    pub fn locate(&self, row: usize) -> (usize, usize) {
        let sequence = self.offsets.partition_point(|&offset| offset <= row) - 1;
        (sequence, row - self.offsets[sequence])
    }
}
