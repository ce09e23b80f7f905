//! Grouped matmuls. The host never learns how many rows a group has, so each grid has room for any routing.

use candle_core::{DType, Tensor};

use super::launch::{Cost, Grid, args, c_type, out};
use super::tiles::{SIDE, Tiles, WARP};
use super::{Cuda, typed};
use crate::Result;

/// As in `grouped_matmul.cu`: how many stages there are, and their depth.
const STAGES: usize = 4;
const STEP: usize = 2 * SIDE;

/// The side of a warp's quarter of a tile.
fn quarter(like: &Tensor) -> usize {
    Tiles(like.dtype()).height()
}

fn tiles(size: usize, like: &Tensor) -> usize {
    size.div_ceil(2 * quarter(like))
}

fn grid(blocks: usize, like: &Tensor) -> Grid {
    Grid {
        blocks,
        threads: 4 * WARP,
        shared: STAGES * STEP * 4 * quarter(like) * like.dtype().size_in_bytes(),
    }
}

/// About how many rows there are once each group is padded to a multiple of `unit`.
fn padded(rows: usize, groups: usize, unit: usize) -> usize {
    (rows + groups * unit / 2).max(rows.min(groups) * unit)
}

/// For a matmul of these padded sizes.
fn cost(sizes: [usize; 3], like: &Tensor) -> Cost {
    Tiles(like.dtype()).cost(sizes.iter().product::<usize>() / SIDE.pow(3))
}

pub fn matmul(cuda: &Cuda, terms: &[(Tensor, Tensor)], offsets: &Tensor) -> Result<Tensor> {
    let rows = terms[0].0.dim(0)?;
    let (groups, _, width) = terms[0].1.dims3()?;
    let c = cuda.uninit((rows, width), terms[0].0.dtype())?;
    for (index, (a, b)) in terms.iter().enumerate() {
        let depth = a.dim(1)?;
        let transposed = !b.is_contiguous();
        let stored = if transposed { b.t()? } else { b.clone() };
        cuda.launch_at(
            cost(
                [
                    padded(rows, groups, quarter(a)),
                    width.next_multiple_of(quarter(a)),
                    depth.next_multiple_of(STEP),
                ],
                a,
            ),
            &format!("grouped_matmul<{}, {transposed}>", c_type(a.dtype())),
            grid((tiles(rows, a) + groups) * tiles(width, a), a),
            args![a, &stored, out(&c), offsets, groups, depth, width, usize::from(index > 0)],
        )?;
    }
    Ok(c)
}

pub fn weight_gradient(
    cuda: &Cuda,
    [dy, x]: [&Tensor; 2],
    offsets: &Tensor,
    accumulator: Option<&Tensor>,
) -> Result<Tensor> {
    let groups = offsets.elem_count() - 1;
    let (rows, outputs) = dy.dims2()?;
    let inputs = x.dim(1)?;
    let dw = accumulator.cloned().map_or_else(|| cuda.uninit((groups, outputs, inputs), DType::F32), Ok)?;
    let [height, width] = [outputs, inputs].map(|size| size.next_multiple_of(quarter(x)));
    cuda.launch_at(
        cost([height, width, padded(rows, groups, STEP)], x),
        &typed("grouped_matmul_weights", x),
        grid(groups * tiles(outputs, x) * tiles(inputs, x), x),
        args![dy, x, out(&dw), offsets, outputs, inputs, usize::from(accumulator.is_some())],
    )?;
    Ok(dw)
}
