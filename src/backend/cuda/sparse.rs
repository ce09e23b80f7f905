//! LoLA's sparse cache, in one launch.

use bytemuck::{Pod, Zeroable};
use candle_core::{DType, Tensor};

use super::Cuda;
use super::launch::{Plain, args, int, out};
use super::tiles::matmul_grid;
use crate::Result;
use crate::backend::{SparseMemory, SparseRead};

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct SparseShape {
    cache: i32,
    evict: i32,
    capacity: i32,
    key_dim: i32,
    features: i32,
    value_dim: i32,
}

impl Plain for SparseShape {
    const C_TYPE: &str = "SparseShape";
}

pub fn read(
    cuda: &Cuda,
    op: &SparseRead,
    queries: &Tensor,
    pairs: &Tensor,
    SparseMemory { state, slots }: &SparseMemory,
) -> Result<Tensor> {
    let (seq_heads, capacity, _) = slots.dims3()?;
    let shape = SparseShape {
        cache: int(op.cache)?,
        evict: int(op.evict)?,
        capacity: int(capacity)?,
        key_dim: int(op.key_dim)?,
        features: int(op.features)?,
        value_dim: int(op.value_dim)?,
    };
    let rows = cuda.spans(op.seq_heads.iter(), 1)?;
    let held = cuda.table((0..seq_heads).map(|seq_head| op.held(seq_head) as i64).collect())?;
    let recalls = cuda.uninit((seq_heads, capacity, op.value_dim + 1), DType::F32)?;
    let scores = cuda.uninit((seq_heads, capacity), DType::F32)?;
    let o = cuda.uninit((op.seq_heads.tokens(), op.value_dim), DType::F32)?;
    cuda.launch(
        "sparse_read",
        matmul_grid(seq_heads),
        args![
            queries,
            pairs,
            out(state),
            out(slots),
            out(&recalls),
            out(&scores),
            out(&o),
            &rows.table,
            &held,
            shape
        ],
    )?;
    Ok(o)
}
