//! Softmax attention.

use candle_core::Tensor;

use super::{Invocation, Options};
use crate::Result;
use crate::autograd::{self, Attention, Segments};
use crate::backend::Shapes;
use crate::error::require;

/// Causal softmax attention in tiles, as in FlashAttention, so that no `T` by `T` matrix is stored.
///
/// `q` is `[B, T, H, K]`, `k` is `[B, S, HK, K]`, `v` is `[B, S, HK, V]` and the output is `[B, T, H, V]`. `H` is a multiple of
/// `HK`. With a KV cache `S` is larger than `T`, and the queries belong to the last keys. Packed sequences need `S` = `T`.
///
/// ```
/// # use candle_core::{Device, Tensor};
/// # use chunkwise::ops::{self, Options};
/// let x = Tensor::randn(0_f32, 1.0, (1, 10, 2, 16), &Device::Cpu)?;
/// let o = ops::attention(&x, &x, &x, &Options::new().cu_seqlens(&[0, 3, 10]).window(4))?;
/// # Ok::<(), chunkwise::Error>(())
/// ```
///
/// # Errors
/// If the tensors have other shapes.
pub fn attention(q: &Tensor, k: &Tensor, v: &Tensor, options: &Options) -> Result<Tensor> {
    const NAME: &str = "attention";
    options.require_only(NAME, &["scale", "window"])?;
    let shapes = Shapes(NAME);
    let [batch, tokens, heads, key_dim] = shapes.axes("q", q)?;
    let [_, keys, key_heads, value_dim] = shapes.axes("v", v)?;
    let call = Invocation::new(NAME, q, options.cu_seqlens.as_deref())?;
    shapes.is("v", v, &[batch, keys, key_heads, value_dim])?;
    shapes.is("k", k, &[batch, keys, key_heads, key_dim])?;
    require!(
        keys == tokens || keys > tokens && options.cu_seqlens.is_none(),
        Shape,
        "{NAME}: q is {:?} and k is {:?}, but each query needs its key, and packed sequences can have no others",
        q.dims(),
        k.dims()
    );
    let mut op = Attention::within(&call.segments, options.window, key_dim);
    op.scale = options.scale.unwrap_or(op.scale);
    if keys > tokens {
        op.keys = Segments::uniform(batch, keys).iter().collect();
    }
    let inputs = [call.rows("q", q)?, call.rows("k", k)?, call.rows("v", v)?];
    let outputs = call.run(&inputs, move |x| {
        Ok(vec![autograd::attention(op.clone(), x[0].clone(), x[1].clone(), x[2].clone())?])
    })?;
    call.output(&outputs[0], &[batch, tokens, heads, value_dim])
}
