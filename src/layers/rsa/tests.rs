//! The chunkwise form against the paper's recurrences, token by token.

use super::*;
use crate::autograd::Segments;
use crate::config::AnyMixerConfig;
use crate::mixer::{Mode, Weights};
use crate::testing::{self, Draw, assert_close};

/// One head. Every state is a running mean, and is updated before it is read.
fn by_token(rsa: &Rsa, w: &Weights, head: usize, [q, k, v]: [Tensor; 3]) -> Result<Tensor> {
    let RsaConfig { slots, sharpness, chunk, sequential, .. } = rsa.config;
    let weight = |weight| w[weight].detached();
    let filled = |value: f64, cols: usize| Tensor::full(value, (slots, cols), q.device());
    let start = |level: &Level| {
        Ok([
            weight(level.keys).get(head)?,
            filled(0.0, v.dim(1)?)?,
            filled(1.0 / slots as f64, slots)?,
            filled(1.0, 1)?,
        ])
    };
    let mut states = rsa.levels.iter().map(start).collect::<Result<Vec<_>>>()?;
    let mut frozen = states.clone();
    let mut outputs = Vec::new();
    let fit = |x: &Tensor, keys: &Tensor| autograd::softmax(&(x.matmul(&keys.t()?)? * sharpness)?);
    for t in 0..q.dim(0)? {
        if t % chunk == 0 {
            frozen = states.clone();
        }
        let q = q.narrow(0, t, 1)?;
        let mut k = k.narrow(0, t, 1)?;
        let mut v = v.narrow(0, t, 1)?;
        let mut written = Vec::new();
        for (level, [keys, values, _, counts]) in rsa.levels.iter().zip(&frozen) {
            let f = fit(&k, keys)?;
            written.push([f.clone(), k.clone(), v.clone()]);
            if let Some([for_keys, for_values]) = &level.refiners {
                let rate = ((f.t()? / (counts + f.t()?)?)? * f64::from(sequential))?;
                let after =
                    |mean: &Tensor, new: &Tensor| mean + new.broadcast_sub(mean)?.broadcast_mul(&rate)?;
                let (keys, values) = (after(keys, &k)?, after(values, &v)?);
                let f = fit(&k, &keys)?;
                let [missed_key, missed_value] =
                    [(k - f.matmul(&keys)?)?, (v - f.matmul(&values)?)?].map(Value::from);
                k = autograd::l2_norm(for_keys.apply(w, &missed_key, Some(&missed_key))?)?.detached().clone();
                v = for_values.apply(w, &missed_value, Some(&missed_value))?.detached().clone();
            }
        }
        let mut prior = filled(1.0 / slots as f64, 1)?.t()?;
        let mut reads = Vec::new();
        for (index, (level, [keys, values, relation, counts])) in
            rsa.levels.iter().zip(&mut states).enumerate()
        {
            let [f, k, v] = &written[index];
            *counts = (&*counts + f.t()?)?;
            let rate = (f.t()? / &*counts)?;
            let next = &written.get(index + 1).unwrap_or(&written[0])[0];
            for (mean, new) in [(&mut *keys, k), (&mut *values, v), (&mut *relation, next)] {
                *mean = (&*mean + new.broadcast_sub(mean)?.broadcast_mul(&rate)?)?;
            }
            let p = fit(&q, keys)?;
            let routed = (((&p + p.matmul(&weight(level.mixing).t()?)?)? * prior)?
                * (STEEPNESS * (slots * slots) as f64))?;
            let above = (routed.broadcast_add(weight(level.threshold))?.exp()? + 1.0)?.log()?;
            let a = (above.broadcast_mul(&weight(level.log_gain).exp()?)? + 1.0 / slots as f64)?;
            prior = a.broadcast_div(&a.sum_all()?)?.matmul(relation)?;
            let direct =
                level.query_read.map_or(a.zeros_like(), |read| q.matmul(&weight(read).t()?)? / 16.0)?;
            let mixed =
                level.read_mixing.map_or(Ok(a.clone()), |mixing| &a + a.matmul(&weight(mixing).t()?)?)?;
            reads.push([a, mixed, direct, values.t()?]);
        }
        let [a, mixed, direct, values] =
            [0, 1, 2, 3].map(|part| Tensor::cat(&Vec::from_iter(reads.iter().map(|read| &read[part])), 1));
        outputs.push((mixed?.broadcast_div(&a?.sum_all()?)? + direct?)?.matmul(&values?.contiguous()?.t()?)?);
    }
    Ok(Tensor::cat(&outputs, 0)?)
}

#[test]
fn the_chunkwise_form_equals_the_recurrences() -> Result<()> {
    for options in [
        "chunk: 1",
        "chunk: 7, levels: 3, query_read: true",
        "chunk: 64, levels: 1",
        "sequential: true, levels: 3, read_mixing: true",
    ] {
        let model = format!(
            "model: {{pattern: [rsa], mixers: {{rsa: {{heads: 2, head_dim: 6, value_dim: 4, slots: 5, {options}}}}}}}"
        );
        let AnyMixerConfig::Rsa(config) = testing::config(&model, &[])?.model.layers[0] else {
            unreachable!()
        };
        let mut specs = Vec::new();
        let mut draw = Draw::new(0);
        let segments = Segments::from_lengths([9, 0, 40]);
        let rsa = Rsa::new(
            &config,
            ResidualStream { width: 8, norm_eps: 1e-5 },
            &mut WeightBuilder::new(&mut specs),
        );
        let w = Weights(specs.iter().map(|spec| draw.uniform(&spec.shape, |u| u - 0.5).into()).collect());
        let x = [draw.unit(&[49, 2, 6]), draw.unit(&[49, 2, 6]), draw.normal(&[49, 2, 4])];
        let got = rsa.recall(
            &Context::new(&w, &[], &segments, Mode::Predict),
            x.clone().map(Value::from),
            &mut Memory::default(),
        )?;
        for (rows, head) in [(0..9, 0), (9..49, 0), (9..49, 1)] {
            let seq_head = |x: &Tensor| {
                x.narrow(0, rows.start, rows.len()).and_then(|x| x.get_on_dim(1, head)?.contiguous()).unwrap()
            };
            assert_close(
                options,
                &seq_head(got.detached()),
                &by_token(&rsa, &w, head, x.each_ref().map(seq_head))?,
                1e-10,
                0.0,
            );
        }
    }
    Ok(())
}
