//! ROSA's retrieval, on the host. docs/rosa.md has its definition and its gradients.

mod automaton;
#[cfg(test)]
mod tests;

use candle_core::{DType, Device, Tensor};
use rayon::prelude::*;

use super::{NO_ROW, Segments, Value, only, tape};
use crate::Result;
use crate::error::require;
use automaton::{Automaton, Match};

pub const MAX_BITS: usize = 8;

/// The position that a query reads, then those that it would read with each of its bits flipped; or [`NO_ROW`].
type Destinations = [u32; MAX_BITS + 1];

/// One route of one sequence.
pub struct Route {
    /// The runs of keys that have ended, each marked with the start of the next.
    keys: Automaton,
    matched: Match,
    /// The last query and key.
    last: Option<[u8; 2]>,
    destinations: Destinations,
    values: Vec<u8>,
}

impl Route {
    fn new(bits: usize) -> Self {
        Self {
            keys: Automaton::new(1 << bits),
            matched: Match::EMPTY,
            last: None,
            destinations: [NO_ROW; MAX_BITS + 1],
            values: Vec::new(),
        }
    }

    /// Takes a token's symbols, and tries that many `flips`.
    fn advance(&mut self, [q, k, v]: [u8; 3], flips: usize) -> Destinations {
        if self.last.is_none_or(|[last, _]| last != q) {
            let before = self.matched;
            for (index, destination) in self.destinations[..=flips].iter_mut().enumerate().rev() {
                self.matched = self.keys.extend(before, q ^ (1_u32 << index >> 1) as u8);
                *destination = self.keys.mark(self.matched).unwrap_or(NO_ROW);
            }
        }
        if let Some([_, ended]) = self.last.replace([q, k]).filter(|[_, last]| *last != k) {
            self.keys.push(ended, self.values.len() as u32);
        }
        self.values.push(v);
        self.destinations
    }
}

/// One route of one sequence within `[N, C]`.
struct SeqHead {
    first: usize,
    len: usize,
    width: usize,
    bits: usize,
}

impl SeqHead {
    fn at(&self, token: usize) -> std::ops::Range<usize> {
        self.first + token * self.width..self.first + token * self.width + self.bits
    }

    fn symbol(&self, x: &[f64], token: usize) -> u8 {
        x[self.at(token)].iter().rfold(0, |symbol, &x| symbol << 1 | u8::from(x > 0.0))
    }

    /// The paper's equations 24 to 26, for `q`, `k` and `v`. `theta` is the gradient of the bits that were read.
    fn gradients(&self, x: &[Vec<f64>; 3], destinations: &[Destinations], theta: &[f64]) -> [Vec<f64>; 3] {
        let bits = self.bits;
        let soft = x.each_ref().map(|x| {
            Vec::from_iter((0..self.len).flat_map(|t| &x[self.at(t)]).map(|x| 1.0 / (1.0 + (-x).exp())))
        });
        let [mut dq, mut dk, mut dv] = [(); 3].map(|()| vec![0.0; self.len * bits]);
        for (t, destinations) in destinations.iter().enumerate() {
            let theta = &theta[self.at(t)];
            let place = |to: u32| (to != NO_ROW).then(|| to as usize * bits);
            if let Some(read) = place(destinations[0]) {
                dv[read..].iter_mut().zip(theta).for_each(|(dv, theta)| *dv += theta);
            }
            for (bit, &q) in x[0][self.at(t)].iter().enumerate() {
                let sign = if q > 0.0 { 1.0 } else { -1.0 };
                for (read, sign) in [(destinations[0], sign), (destinations[bit + 1], -sign)]
                    .into_iter()
                    .filter_map(|(to, sign)| Some((place(to)?, sign)))
                {
                    let worth =
                        sign * theta.iter().zip(&soft[2][read..]).map(|(theta, v)| theta * v).sum::<f64>();
                    dq[t * bits + bit] += worth;
                    dk[read + bit] += worth;
                }
            }
        }
        let mut all = [dq, dk, dv];
        all.iter_mut().flatten().zip(soft.iter().flatten()).for_each(|(dx, soft)| *dx *= soft * (1.0 - soft));
        all
    }
}

fn on_host(x: &Tensor) -> Result<Vec<f64>> {
    Ok(x.flatten_all()?.to_device(&Device::Cpu)?.to_dtype(DType::F64)?.to_vec1()?)
}

/// Puts each sequence-head's numbers in their places in a tensor like `like`.
fn assemble<'a>(
    seq_heads: &[SeqHead],
    parts: impl Iterator<Item = &'a Vec<f64>>,
    like: &Tensor,
) -> Result<Tensor> {
    let mut all = vec![0.0; like.elem_count()];
    for (seq_head, part) in seq_heads.iter().zip(parts) {
        part.chunks(seq_head.bits)
            .enumerate()
            .for_each(|(token, numbers)| all[seq_head.at(token)].copy_from_slice(numbers));
    }
    Ok(Tensor::from_vec(all, like.shape(), &Device::Cpu)?.to_dtype(like.dtype())?.to_device(like.device())?)
}

/// From `q`, `k` and `v` of `[N, C]`: the bits that were read, and ones where a route found something to read.
pub fn rosa(
    inputs: [&Value; 3],
    bits: usize,
    segments: &Segments,
    cache: Option<&mut Vec<Route>>,
) -> Result<(Value, Value)> {
    let like = inputs[0].detached().clone();
    let (tokens, width) = like.dims2()?;
    let fits = inputs.iter().all(|x| x.dims() == [segments.tokens(), width])
        && (1..=MAX_BITS).contains(&bits)
        && width % bits == 0;
    require!(fits, Shape, "rosa: cannot cut {tokens} by {width} numbers into symbols of {bits} bits");
    let x = [on_host(&like)?, on_host(inputs[1].detached())?, on_host(inputs[2].detached())?];
    let seq_heads = segments.iter().flat_map(|rows| {
        (0..width).step_by(bits).map(move |col| SeqHead {
            first: rows.start * width + col,
            len: rows.len(),
            width,
            bits,
        })
    });
    let seq_heads = Vec::from_iter(seq_heads);
    let training = inputs.iter().any(|x| x.is_tracked());

    let retrieve = |seq_head: &SeqHead, route: &mut Route| {
        let advance = |token| {
            route.advance(x.each_ref().map(|x| seq_head.symbol(x, token)), if training { bits } else { 0 })
        };
        let destinations: Vec<Destinations> = (0..seq_head.len).map(advance).collect();
        let unpacked = |symbol: &dyn Fn(u8) -> u8| {
            let symbols =
                destinations.iter().map(|to| route.values.get(to[0] as usize).map_or(0, |&v| symbol(v)));
            Vec::from_iter(symbols.flat_map(|symbol| (0..bits).map(move |bit| f64::from(symbol >> bit & 1))))
        };
        ([unpacked(&|v| v), unpacked(&|_| u8::MAX)], destinations)
    };
    let (results, destinations): (Vec<_>, Vec<_>) = match cache {
        Some(routes) => {
            require!(
                routes.is_empty() || routes.len() == seq_heads.len(),
                Shape,
                "rosa: the cache has another number of sequences"
            );
            routes.resize_with(seq_heads.len(), || Route::new(bits));
            seq_heads.par_iter().zip(routes).map(|(seq_head, route)| retrieve(seq_head, route)).unzip()
        }
        None => seq_heads.par_iter().map(|seq_head| retrieve(seq_head, &mut Route::new(bits))).unzip(),
    };
    let [read, found] =
        [0, 1].map(|which| assemble(&seq_heads, results.iter().map(|result| &result[which]), &like));
    let read = tape::record("rosa", inputs, vec![read?], move |upstream| {
        let theta = on_host(&upstream[0])?;
        let parts: Vec<_> = seq_heads
            .par_iter()
            .zip(&destinations)
            .map(|(seq_head, destinations)| seq_head.gradients(&x, destinations, &theta))
            .collect();
        (0..3)
            .map(|which| assemble(&seq_heads, parts.iter().map(|part| &part[which]), &like).map(Some))
            .collect()
    });
    Ok((only(read), found?.into()))
}
