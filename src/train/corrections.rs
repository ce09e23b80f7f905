//! What follows the optimizer's step: changes that no gradient asks for.

use candle_core::Tensor;

use crate::mixer::{MaxLogits, RouterLoad};
use crate::{Result, autograd, backend};

/// Raises the selection bias of each expert that had less than its share, and lowers the others' (DeepSeek-V3).
pub fn balance(loads: &[RouterLoad], weights: &[Tensor], free: &[bool]) -> Result<()> {
    let routers = loads
        .iter()
        .filter_map(|load| Some((load.bias.filter(|(bias, _)| free[bias.index()])?, &load.counts)));
    if routers.clone().next().is_none() {
        return Ok(());
    }
    let counts = routers.clone().flat_map(|(_, counts)| counts).map(|&count| count as i64);
    let all = Tensor::from_iter(counts, weights[0].device())?;
    let mut first = 0;
    for ((bias, rate), counts) in routers {
        let bias = &weights[bias.index()];
        backend::of(bias)?.balance(bias, &all.narrow(0, first, counts.len())?, rate)?;
        first += counts.len();
    }
    Ok(())
}

/// Scales the projections of each head whose largest score was above `limit`, so that it would have been that (Kimi K2).
pub fn clip_scores(
    max_logits: &[MaxLogits],
    limit: f64,
    weights: &mut [Tensor],
    free: &[bool],
) -> Result<()> {
    for MaxLogits { scores, powers } in
        max_logits.iter().filter(|max_logit| max_logit.scores.iter().any(|&score| score > limit))
    {
        for (weight, powers) in powers.iter().filter(|(weight, _)| free[weight.index()]) {
            let factors = scores
                .iter()
                .flat_map(|score| powers.iter().map(move |&power| (limit / score.max(limit)).powf(power)));
            let weight = &mut weights[weight.index()];
            *weight = weight.broadcast_mul(&autograd::constant_of(
                factors.collect(),
                (weight.dim(0)?, 1),
                weight,
            )?)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::autograd::Segments;
    use crate::mixer::{AuxOutputs, Mode};
    use crate::model::{Batch, GradientOptions, Network};
    use crate::testing::{self, Draw};

    fn subject(model: &str, runtime: &crate::Runtime) -> Result<(Network, Vec<Tensor>)> {
        let config = testing::config(
            &format!("model: {{vocab_size: 50, hidden_size: 32, init_std: 1, {model}}}"),
            &[],
        )?;
        let network = Network::new(&config.model, runtime);
        network.initialise(0).map(|weights| (network, weights))
    }

    fn aux(network: &Network, weights: &[Tensor]) -> Result<AuxOutputs> {
        let batch =
            Batch { ids: Draw::new(1).ids(80, 50), targets: vec![0; 80], segments: Segments::uniform(2, 40) };
        let options = GradientOptions {
            wants_max_logits: true,
            trained: vec![false; weights.len()],
            ..GradientOptions::whole(network, Mode::Train)
        };
        Ok(network.forward_backward(weights, &batch, &options)?.aux)
    }

    #[test]
    fn clipping_brings_high_heads_to_the_limit_and_leaves_the_others() -> Result<()> {
        for mixer in ["attention", "attention, kv_heads: 2", "mla", "mla, q_rank: 8, rope: true", "lola"] {
            let (network, mut weights) = subject(
                &format!("pattern: [m], mixers: {{m: {{heads: 4, type: {mixer}}}}}"),
                &testing::runtimes()[0],
            )?;
            let before = aux(&network, &weights)?;
            let limit = before.numbers().iter().sum::<f64>() / 4.0;
            clip_scores(&before.max_logits, limit, &mut weights, &vec![true; network.specs.len()])?;
            for (before, after) in before.numbers().into_iter().zip(aux(&network, &weights)?.numbers()) {
                assert!(
                    (after - before.min(limit)).abs() < 0.02,
                    "{mixer}: {before} became {after} under {limit}"
                );
            }
        }
        Ok(())
    }

    #[test]
    fn the_bias_evens_out_the_load() -> Result<()> {
        let (network, mut weights) = subject(
            "pattern: [attention], ffn: {type: moe, experts: 4, top_k: 1, bias_rate: 0.02}",
            &testing::runtimes()[0],
        )?;
        let bias = network.specs.iter().position(|spec| spec.name.ends_with("correction_bias")).unwrap();
        weights[bias] = autograd::constant_of(vec![0.5, 0.0, 0.0, -0.5], 4, &weights[bias])?;
        let mut least = Vec::new();
        for _ in 0..40 {
            let AuxOutputs { loads, .. } = aux(&network, &weights)?;
            least.push(loads[0].counts.iter().copied().fold(f64::MAX, f64::min));
            balance(&loads, &weights, &vec![true; network.specs.len()])?;
        }
        assert!(least[0] < 8.0 && least[38].max(least[39]) >= 12.0, "{least:?}");
        Ok(())
    }
}
