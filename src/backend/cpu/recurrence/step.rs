//! One token, for decoding: decay, recall, write and read in three passes over the state.

use super::ConstRule;
use super::chunk::query_scale;
use super::forward::Outputs;
use crate::backend::cpu::gemv::weighted_sum;
use crate::backend::cpu::matrix::Mat;
use crate::backend::cpu::simd::Simd;
use crate::backend::{MAX_HEAD_DIM, RecurrenceInputs};

#[inline(always)]
pub fn run<R: ConstRule, S: Simd>(s: S, x: &RecurrenceInputs<Mat>, out: Outputs) {
    let q = x.q.row(0);
    let k = x.k.row(0);
    let v = x.v.row(0);
    let state = x.h0.unwrap_or(Mat::EMPTY);
    let mut alpha = [1.0; MAX_HEAD_DIM];
    if let (true, Some(g)) = (R::DECAYS, x.g) {
        for at in s.offsets(k.len()) {
            if R::PER_CHANNEL { s.load(g.row(0), at) } else { s.splat(g.at(0, 0)) }
                .exp()
                .store(&mut alpha, at);
        }
    }
    let mut written = [0.0; MAX_HEAD_DIM];
    if let (true, Some(beta)) = (R::DELTA, x.beta) {
        let mut erasing = [0.0; MAX_HEAD_DIM];
        for at in s.offsets(k.len()) {
            (s.load(k, at) * s.load_whole(&alpha, at)).store_whole(&mut erasing, at);
        }
        weighted_sum(s, &mut written[..v.len()], &erasing, state);
        for at in s.offsets(v.len()) {
            ((s.load(v, at) - s.load_whole(&written, at)) * beta.at(0, 0)).store_whole(&mut written, at);
        }
    } else {
        written[..v.len()].copy_from_slice(v);
    }
    let mut ht = out.ht.init();
    for c in 0..k.len() {
        let before = state.row_or_empty(c);
        let after = ht.row(c);
        for at in s.offsets(v.len()) {
            s.load_whole(&written, at)
                .mul_add(s.splat(k[c]), s.load(before, at) * alpha[c])
                .flushed()
                .store(after, at);
        }
    }
    let o = out.o.init_row();
    weighted_sum(s, o, q, ht.view());
    s.scale(o, query_scale(x));
}
