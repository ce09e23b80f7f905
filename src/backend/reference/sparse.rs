//! LoLA's sparse cache, one pair at a time.

use candle_core::Tensor;

use super::{add_scaled, dot};
use crate::Result;
use crate::backend::{SparseMemory, SparseRead};

/// What `state` answers to `features`, and the logarithm of that answer's weight. An empty state recalls zero.
fn recall(state: &[Vec<f64>], features: &[f64]) -> (Vec<f64>, f64) {
    let mut sums = vec![0.0; state[0].len()];
    state.iter().zip(features).for_each(|(row, &feature)| add_scaled(&mut sums, feature, row));
    let total = sums.pop().unwrap_or(0.0);
    (sums.iter().map(|sum| if total > 0.0 { sum / total } else { 0.0 }).collect(), total.ln())
}

pub fn read(op: &SparseRead, queries: &Tensor, pairs: &Tensor, memory: &SparseMemory) -> Result<Tensor> {
    let (mut states, mut slots) = (memory.state.to_vec3::<f64>()?, memory.slots.to_vec3::<f64>()?);
    let (queries, pairs, device) = (queries.to_vec2::<f64>()?, pairs.to_vec2::<f64>()?, pairs.device());
    let [keys, features, values] = op.columns();
    let mut outputs = Vec::new();
    for (seq_head, rows) in op.seq_heads.iter().enumerate() {
        let state = &mut states[seq_head];
        let mut held = slots[seq_head][..op.held(seq_head)].to_vec();
        for (query, pair) in queries[rows.clone()].iter().zip(&pairs[rows]) {
            held.push(pair.clone());
            if held.len() > op.cache {
                let error = |pair: &Vec<f64>| {
                    let (mut miss, _) = recall(state, &pair[features.clone()]);
                    add_scaled(&mut miss, -1.0, &pair[values.clone()]);
                    dot(&miss, &miss)
                };
                let mut errors: Vec<f64> = held.iter().map(error).collect();
                for _ in 0..op.evict {
                    let best =
                        (0..errors.len()).min_by(|&a, &b| errors[a].total_cmp(&errors[b])).unwrap_or(0);
                    let (pair, _) = (held.swap_remove(best), errors.swap_remove(best));
                    for (row, &feature) in state.iter_mut().zip(&pair[features.clone()]) {
                        add_scaled(row, feature, &pair[values.clone()]);
                    }
                }
            }
            let score =
                |pair: &[f64]| dot(&query[keys.clone()], &pair[keys.clone()]) / (op.key_dim as f64).sqrt();
            let mut terms: Vec<_> =
                held.iter().map(|pair| (pair[values.clone()].to_vec(), score(pair))).collect();
            terms.push((query[values.clone()].to_vec(), query[values.end - 1]));
            terms.push(recall(state, &query[features.clone()]));
            let top = terms.iter().map(|(_, score)| *score).fold(f64::NEG_INFINITY, f64::max);
            let total: f64 = terms.iter().map(|(_, score)| (score - top).exp()).sum();
            let mut output = vec![0.0; op.value_dim];
            terms
                .iter()
                .for_each(|(value, score)| add_scaled(&mut output, (score - top).exp() / total, value));
            outputs.extend(output);
        }
        slots[seq_head][..held.len()].clone_from_slice(&held);
    }
    memory.state.slice_set(&Tensor::new(states, device)?, 0, 0)?;
    memory.slots.slice_set(&Tensor::new(slots, device)?, 0, 0)?;
    Ok(Tensor::from_vec(outputs, (op.seq_heads.tokens(), op.value_dim), device)?)
}
