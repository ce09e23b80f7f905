//! Algebra on stacks of small matrices, `[count, rows, cols]`.

use candle_core::Tensor;

use super::{Norm, NormInputs, Value, constant_of, only, tape};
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

/// The dot product of each row of `a` with that of `b`. The last axis keeps a size of one.
pub fn row_dots(a: &Value, b: &Value) -> Result<Value> {
    let (left, right) = (a.detached().clone(), b.detached().clone());
    let dots = (&left * &right)?.sum_keepdim(candle_core::D::Minus1)?;
    Ok(only(tape::record("row_dots", [a, b], vec![dots], move |upstream| {
        [right, left].iter().map(|other| Ok(Some(other.broadcast_mul(&upstream[0])?))).collect()
    })))
}

/// Divides each matrix by its Frobenius norm, and then takes each singular value `s` to `a s + b s^3 + c s^5`, `steps` times.
///
/// The matrices are scaled so that the leading coefficient is one. A step is then `((G + p)^2 + q) X` for `G = X X^T`, or
/// `(G + p) X` if it is cubic, and each sum is made inside a matmul.
pub fn newton_schulz(x: &Value, [a, b, c]: [f64; 3], steps: usize) -> Result<Value> {
    let (count, rows, cols) = x.detached().dims3()?;
    // `unit` is the square of that scale. A cubic step negates the matrices.
    let (unit, p, q, sign) = match c {
        0.0 => (-b, -a, None, (-1.0_f64).powi(steps as i32)),
        _ => (c.sqrt(), b / (2.0 * c.sqrt()), Some(a - b * b / (4.0 * c)), 1.0),
    };
    let norm = Norm { share: 1.0 / unit, eps: 1e-8 / unit, ..Norm::L2 };
    let flat = NormInputs { x: x.reshape((count, ()))?, weight: None, gate: None };
    let mut x = only(super::apply(norm, &flat)?).reshape(x.dims())?;
    let identities = identities(count, rows.min(cols), &x)?;
    let p = super::scale(&identities, p)?;
    let q = q.map(|q| super::scale(&identities, q)).transpose()?;
    for _ in 0..steps {
        let (plain, transposed) = (Factor::Plain(&x), Factor::Transposed(&x));
        let (left, right) = if rows <= cols { (plain, transposed) } else { (transposed, plain) };
        let mut factor = batched_matmul(Some(&p), left, right)?;
        if let Some(q) = &q {
            factor = batched_matmul(Some(q), Factor::Plain(&factor), Factor::Plain(&factor))?;
        }
        let factor = Factor::Plain(&factor);
        x = if rows <= cols {
            batched_matmul(None, factor, plain)
        } else {
            batched_matmul(None, plain, factor)
        }?;
    }
    super::scale(&x, sign / unit.sqrt())
}
