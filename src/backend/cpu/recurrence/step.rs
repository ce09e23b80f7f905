//! One token, for decoding: decay, recall, write and read in two passes over the state.

use super::ConstRule;
use super::chunk::query_scale;
use super::forward::Outputs;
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
    let written = &mut written[..v.len()];
    written.copy_from_slice(v);
    if let (true, Some(beta)) = (R::DELTA, x.beta) {
        for c in 0..state.height() {
            s.add_scaled(written, -k[c] * alpha[c], state.row(c));
        }
        s.scale(written, beta.at(0, 0));
    }
    let o = out.o.init_row();
    let mut ht = out.ht.init();
    o.fill(0.0);
    for c in 0..k.len() {
        let before = state.row_or_empty(c);
        let after = ht.row(c);
        for at in s.offsets(v.len()) {
            let row = s.load(written, at).mul_add(s.splat(k[c]), s.load(before, at) * alpha[c]).flushed();
            row.store(after, at);
            row.mul_add(s.splat(q[c]), s.load(o, at)).store(o, at);
        }
    }
    s.scale(o, query_scale(x));
}
