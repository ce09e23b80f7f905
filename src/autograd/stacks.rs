//! Algebra on stacks of small matrices, `[count, rows, cols]`.

use candle_core::Tensor;

use super::{Value, constant_of, only, tape};
use crate::{Result, backend};

/// A stack as a factor of a matmul.
#[derive(Clone, Copy)]
pub enum Factor<'a> {
    Plain(&'a Value),
    Transposed(&'a Value),
}

impl<'a> Factor<'a> {
    /// The value, whether it is transposed, and the view to multiply.
    fn parts(self) -> Result<(&'a Value, bool, Tensor)> {
        Ok(match self {
            Self::Plain(x) => (x, false, x.detached().clone()),
            Self::Transposed(x) => (x, true, x.detached().t()?),
        })
    }
}

fn multiply(a: &Tensor, b: &Tensor, addend: Option<&Tensor>) -> Result<Tensor> {
    backend::of(a)?.matmul(&[(a.clone(), b.clone())], addend, a.dtype())
}

/// `addend + a b`, matrix by matrix.
pub fn batched_matmul(addend: Option<&Value>, a: Factor, b: Factor) -> Result<Value> {
    let ((left, a_transposed, a), (right, b_transposed, b)) = (a.parts()?, b.parts()?);
    let c = multiply(&a, &b, addend.map(Value::detached))?;
    let wanted = [left, right].map(Value::is_tracked);
    Ok(only(tape::record(
        "batched_matmul",
        [left, right].into_iter().chain(addend),
        vec![c],
        move |upstream| {
            let dc = &upstream[0];
            let da = || if a_transposed { multiply(&b, &dc.t()?, None) } else { multiply(dc, &b.t()?, None) };
            let db = || if b_transposed { multiply(&dc.t()?, &a, None) } else { multiply(&a.t()?, dc, None) };
            Ok(vec![wanted[0].then(da).transpose()?, wanted[1].then(db).transpose()?, Some(dc.clone())])
        },
    )))
}

/// The matrix with these entries, in the shape of one of `like`.
fn pattern(like: &Tensor, entry: impl Fn(usize, usize) -> f64) -> Result<Tensor> {
    let entry = &entry;
    let [rows, cols] = backend::matrices(like).1;
    Ok(constant_of(
        (0..rows).flat_map(|row| (0..cols).map(move |col| entry(row, col))).collect(),
        (1, rows, cols),
        like,
    )?)
}

/// Multiplies each entry by the `factor` for its row and column.
pub fn masked(x: &Value, factor: impl Fn(usize, usize) -> f64) -> Result<Value> {
    let mask = pattern(x.detached(), factor)?;
    let y = x.detached().broadcast_mul(&mask)?;
    Ok(only(tape::record("mask", [x], vec![y], move |upstream| {
        Ok(vec![Some(upstream[0].broadcast_mul(&mask)?)])
    })))
}

/// `count` identity matrices, in the accumulation dtype and on the device of `like`.
pub fn identities(count: usize, size: usize, like: &Value) -> Result<Value> {
    let one = constant_of(
        (0..size * size).map(|at| f64::from(at % (size + 1) == 0)).collect(),
        (1, size, size),
        like.detached(),
    )?;
    super::gather(&one.into(), &vec![0; count])
}

/// The UT transform: the inverse of the identity plus what `x` has below its diagonal. This is forward substitution on
/// blocks that double: `[A, 0; B, C]^-1 = [A^-1, 0; -C^-1 B A^-1, C^-1]`.
pub fn unit_inverse(x: &Value) -> Result<Value> {
    let (count, size, _) = x.detached().dims3()?;
    let corners = |span: usize| {
        Ok::<_, crate::Error>(
            x.detached()
                .broadcast_mul(&pattern(x.detached(), |i, j| -f64::from(i > j && (i ^ j) / span == 1))?)?,
        )
    };
    let mut inverse = backend::of(x.detached())?.add(identities(count, size, x)?.detached(), &corners(1)?)?;
    for span in (1..size.next_power_of_two().ilog2()).map(|level| 1 << level) {
        inverse = multiply(&multiply(&inverse, &corners(span)?, None)?, &inverse, Some(&inverse))?;
    }
    Ok(only(tape::record("ut_transform", [x], vec![inverse.clone()], move |upstream| {
        let whole = multiply(&multiply(&inverse.t()?, &upstream[0], None)?, &inverse.t()?, None)?;
        Ok(vec![Some(whole.broadcast_mul(&pattern(&whole, |i, j| -f64::from(i > j))?)?)])
    })))
}
