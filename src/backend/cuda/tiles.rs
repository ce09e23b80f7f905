//! The host's side of `common.cuh` and `tile.cuh`: the sizes of tiles, and the tables that kernels read.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};
use candle_core::{DType, Tensor};

use super::Cuda;
use super::launch::{Cost, Grid, Plain, bytes_of, int};
use crate::Result;
use crate::backend::Heads;

/// The side of a block, and a warp's width.
pub const SIDE: usize = 16;
pub const WARP: usize = 32;

/// The launch of a kernel that is written with `matmul.cuh`.
pub fn matmul_grid(blocks: usize) -> Grid {
    Grid { blocks, threads: 4 * WARP, shared: 0 }
}

/// The size of those of `tensors` that are present.
pub fn bytes_in<'a>(tensors: impl IntoIterator<Item = impl Into<Option<&'a Tensor>>>) -> f64 {
    tensors.into_iter().filter_map(Into::into).map(bytes_of).sum()
}

/// The tiles of one element type.
#[derive(Clone, Copy)]
pub struct Tiles(pub DType);

impl Tiles {
    /// The warps of a thread block, and the height of a chunk in blocks.
    pub fn warps(self) -> usize {
        if self.0 == DType::BF16 { 4 } else { 2 }
    }

    /// The same, in tokens.
    pub fn height(self) -> usize {
        self.warps() * SIDE
    }

    /// The blocks on and below the diagonal of a square.
    pub fn triangle(self) -> usize {
        self.warps() * (self.warps() + 1) / 2
    }

    /// How many blocks a `Fine` operand has.
    pub fn fine_parts(self) -> usize {
        if self.0 == DType::BF16 { 2 } else { 1 }
    }

    pub fn bytes(self, blocks: usize) -> usize {
        blocks * SIDE * SIDE * self.0.size_in_bytes()
    }

    /// Of so many matmuls of two blocks. In f32 each takes three in tf32.
    pub fn flops(self, matmuls: usize) -> f64 {
        (matmuls * if self.0 == DType::BF16 { 1 } else { 3 }) as f64 * (2 * SIDE.pow(3)) as f64
    }

    /// Of a launch that also touches its tensors whole.
    pub fn cost(self, matmuls: usize) -> Cost {
        Cost { flops: self.flops(matmuls), bytes: None }
    }
}

/// `Heads` in `common.cuh`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct HeadsArg {
    sequences: i32,
    count: i32,
    group: i32,
    key_dim: i32,
    value_dim: i32,
    scale: f32,
}

impl Plain for HeadsArg {
    const C_TYPE: &str = "Heads";
}

impl HeadsArg {
    pub fn new(
        sequences: usize,
        Heads { count, group, key_dim, value_dim }: Heads,
        scale: f64,
    ) -> Result<Self> {
        int(count * key_dim.max(value_dim))?;
        let [sequences, count, group, key_dim, value_dim] =
            [sequences, count, group, key_dim, value_dim].map(int);
        Ok(Self {
            sequences: sequences?,
            count: count?,
            group: group?,
            key_dim: key_dim?,
            value_dim: value_dim?,
            scale: scale as f32,
        })
    }
}

/// Sequences cut into tiles: a `Span` for each, and how many tiles there are in all.
pub struct Spans {
    pub table: Tensor,
    pub tiles: usize,
}

/// The numbers of the table, and the count of tiles.
fn cut(sequences: impl Iterator<Item = Range<usize>>, height: usize) -> Result<(Vec<i64>, usize)> {
    let mut numbers = Vec::new();
    let mut tiles = 0;
    for rows in sequences {
        // Positions within one sequence are 32-bit, with room for a last tile to overhang.
        int(rows.len() + 1024)?;
        numbers.extend([rows.start, rows.len(), tiles].map(|number| number as i64));
        tiles += rows.len().div_ceil(height);
    }
    Ok((numbers, tiles))
}

impl Cuda {
    pub(super) fn spans(
        &self,
        sequences: impl Iterator<Item = Range<usize>>,
        height: usize,
    ) -> Result<Spans> {
        let (numbers, tiles) = cut(sequences, height)?;
        Ok(Spans { table: self.table(numbers)?, tiles })
    }

    /// The table for the rows of KV caches. In a graph there is one, whose length grows at each replay.
    pub(super) fn growing_spans(&self, caches: &[Range<usize>]) -> Result<Tensor> {
        self.counting_table(cut(caches.iter().cloned(), 1)?.0, 1)
    }
}
