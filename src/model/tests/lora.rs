//! Adapters on every kind of projection, and frozen weights in bf16.

use candle_core::DType;

use super::*;
use crate::config::LoraConfig;
use crate::mixer::Role;
use crate::model::lora::Lora;
use crate::model::named;
use crate::random::Draw;

const MODELS: [&str; 6] = [
    "mixers: {m: {type: mla, q_rank: 10}}, pattern: [kda, m], tie_embeddings: true",
    "mixers: {m: {type: attention, bias: true}}, ffn: {type: gelu, bias: true}, norm: layer, learned_positions: 512",
    "mixers: {m: {type: linear}}, ffn: {type: moe, router: softmax, experts: 2, top_k: 2, shared_size: 7, shared_gate: true}",
    "mixers: {m: {type: mom, memories: 2}}",
    "mixers: {m: {type: omega}}",
    "mixers: {m: {type: rsa, query_read: true, slots: 5, chunk: 9, heads: 1}}",
];

/// With an adapter on each projection, none of which is zero.
fn adapted(Subject { name, network, mut weights, known }: Subject) -> Result<Subject> {
    let adapted = (0..weights.len()).filter(|&index| network.specs[index].role == Role::Projection).collect();
    let network =
        network.with_lora(Lora { config: LoraConfig { rank: 5, alpha: 7.0, targets: Vec::new() }, adapted });
    let mut draw = Draw::new(5);
    for spec in &network.specs[weights.len()..] {
        weights.push(network.runtime.place_weight(&draw.uniform(&spec.shape, |u| 0.3 * (u - 0.5)))?);
    }
    Ok(Subject { name, network, weights, known })
}

fn for_each_model(test: impl Fn(&str, &Runtime) -> Result<()>) -> Result<()> {
    MODELS.iter().try_for_each(|options| backends().iter().try_for_each(|runtime| test(options, runtime)))
}

#[test]
fn adapters_get_the_right_gradients() -> Result<()> {
    for_each_model(|options, runtime| {
        adapted(Subject::new(options, runtime)?)?
            .check_gradients(runtime.device.is_cpu() && !is_bf16(runtime))
    })
}

#[test]
fn an_adapted_model_is_its_merged_one_also_through_the_caches() -> Result<()> {
    let ids = ids(1, 12);
    for_each_model(|options, runtime| {
        let mut merged = Subject::new(options, runtime)?;
        let subject = adapted(Subject::new(options, runtime)?)?;
        let all = named(&subject.network.specs, &subject.weights)?;
        for (spec, weight) in merged.network.specs.iter().zip(&mut merged.weights) {
            *weight = runtime.place_weight(
                &spec.join(|part| subject.network.merge(&all, &part.name, &all[&part.name]))?,
            )?;
        }
        let mut caches = subject.network.caches();
        let parts =
            [subject.hidden(&[&ids[..11]], &mut caches)?, subject.hidden(&[&ids[11..]], &mut caches)?];
        subject.require_same("merging", &Tensor::cat(&parts, 0)?, &merged.hidden(&[&ids], &mut [])?)
    })
}

#[test]
fn frozen_weights_in_bf16_give_the_bits_of_their_copies_in_f32() -> Result<()> {
    let batch = Batch { ids: ids(1, 20), targets: ids(2, 20), segments: Segments::from_lengths([17, 3]) };
    for_each_model(|options, runtime| {
        let Subject { name, network, weights, .. } = adapted(Subject::new(options, runtime)?)?;
        let trained = (0..weights.len()).map(|index| index >= network.base_specs().len()).collect();
        let options = GradientOptions { trained, ..GradientOptions::whole(&network, Mode::Train) };
        let gradients = |dtype: DType| -> Result<_> {
            let mut weights = weights.clone();
            for (spec, weight) in network.base_specs().iter().zip(&mut weights) {
                if spec.role.is_rounded() && !spec.is_exact && runtime.reads_bf16() {
                    *weight = weight.to_dtype(DType::BF16)?.to_dtype(dtype)?;
                }
            }
            Ok(Vec::from_iter(
                network.forward_backward(&weights, &batch, &options)?.gradients.iter().map(bits),
            ))
        };
        assert!(gradients(DType::BF16)? == gradients(DType::F32)?, "{name}");
        Ok(())
    })
}
