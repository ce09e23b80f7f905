//! Every built-in mixer in the suite and in further checks, at its defaults and with each of its options.

mod lora;
mod special_cases;

use candle_core::Tensor;

use super::suite::{Known, Subject, ids};
use super::{Batch, GradientOptions, Network};
use crate::autograd::Segments;
use crate::config::AnyMixerConfig;
use crate::mixer::Mode;
use crate::testing::{self, assert_close, bits, is_bf16, on_host, scalar};
use crate::{Result, Runtime};

/// Settings of `model`, besides each type of mixer at its defaults. The pattern is `[m]`.
const OPTIONS: &[&str] = &[
    "mixers: {m: {type: kda, heads: 1, value_heads: 3, head_dim: 20, value_dim: 7}}",
    "mixers: {m: {type: kda, conv_size: 0, output_gate: none}}",
    "mixers: {m: {type: kda, conv_size: 1, output_gate: swish, negative_eigenvalues: true}}",
    "mixers: {m: {type: gated_delta, heads: 2, value_heads: 4, conv_size: 7}}",
    "mixers: {m: {type: scalar_gla, heads: 1, output_gate: none}}",
    "mixers: {m: {type: attention, window: 5, heads: 4, kv_heads: 2, value_dim: 9}}",
    "mixers: {m: {type: attention, window: 1, rope: false}, n: {type: gla}}, pattern: [m, n]",
    "mixers: {m: {type: mla, rope: true, q_rank: 10, heads: 3}}",
    "mixers: {m: {type: mla}}, pattern: [kda, m], tie_embeddings: true, ffn: none",
    "mixers: {m: {type: linear}}, ffn: {type: moe, experts: 4, expert_size: 10}",
    "mixers: {m: {type: mla}}, ffn: {type: moe, experts: 6, groups: 3, top_groups: 1, top_k: 1, shared_experts: 0, normalise: false, dense_layers: 0}",
    "mixers: {m: {type: mom, rule: kda, memories: 3, shared: false, heads: 1, value_heads: 2, value_dim: 7}}",
    "mixers: {m: {type: mom, rule: linear, memories: 16, top_k: 1, conv_size: 0, output_gate: none}}",
    "mixers: {m: {type: mom, memories: 3, top_k: 1, shared: false, balance_loss: 0}}",
    "mixers: {m: {type: mom, rule: gla, memories: 2, balance_loss: 0.5}}",
    "mixers: {m: {type: omega, window: 1, chunk: 1, decay: false, negative_eigenvalues: true}}",
    "mixers: {m: {type: omega, window: 9, chunk: 4, objective: dot, value_dim: 7, conv_size: 0}}",
    "mixers: {m: {type: omega, degree: 3, head_dim: 4, heads: 2, gated_attention: 6}}",
    "mixers: {m: {type: omega, optimizer: momentum, decay: false, value_dim: 5}}",
    "mixers: {m: {type: omega, optimizer: newton_schulz, head_dim: 4, heads: 2, chunk: 24, objective: dot}}",
    "mixers: {m: {type: omega, memory: mlp, memory_size: 9, degree: 2, head_dim: 6, heads: 1, chunk: 32}}",
    "mixers: {m: {type: omega, memory: gated_mlp, optimizer: momentum, heads: 1, head_dim: 8, chunk: 32}}",
    "mixers: {m: {type: omega, memory: gated_mlp, optimizer: newton_schulz, newton_schulz_steps: 2, heads: 1, head_dim: 4, chunk: 32}}",
    // LayerNorm over fewer channels, or two layers of ATLAS, would curve too sharply for finite differences.
    "mixers: {m: {type: omega, variant: titans, heads: 2, head_dim: 8, chunk: 24}}",
    "mixers: {m: {type: omega, variant: swla, heads: 1, head_dim: 12, memory_depth: 3, memory_size: 16, chunk: 40}}",
    "mixers: {m: {type: omega, variant: atlas_plus, newton_schulz_steps: 2, heads: 1, head_dim: 8, degree: null, chunk: 40}}, pattern: [m, linear]",
    "mixers: {m: {type: omega, variant: dot, heads: 2, head_dim: 8, chunk: 12}}",
    "mixers: {m: {type: omega, variant: titans, heads: 1, head_dim: 16, chunk: 12, context_attention: 24}}",
    "mixers: {m: {type: attention, conv_size: 3, heads: 4, kv_heads: 2}, n: {type: mla, conv_size: 4}}, pattern: [m, n]",
    "mixers: {m: {type: path, qkv_conv_size: 2}, n: {type: lola, window: 5, conv_size: 4}}, pattern: [m, n]",
    "mixers: {m: {type: rsa, sequential: true, read_mixing: true, slots: 4, heads: 1, head_dim: 8}}",
    "mixers: {m: {type: lola, window: 2, heads: 4, kv_heads: 2, value_dim: 9, feature_dim: 5, rope: false}}",
    "mixers: {m: {type: lola, window: 4, cache: 3}}",
    "mixers: {m: {type: lola, window: 7, cache: 20, evict: 6, heads: 2, kv_heads: 1, feature_dim: 4}}",
    "mixers: {m: {type: fox, window: 9, heads: 4, kv_heads: 2, value_dim: 5, rope: true}}",
    "mixers: {m: {type: path, forget_gate: true, heads: 4, kv_heads: 2, value_dim: 5, conv_size: 1}}",
    "mixers: {m: {type: rsa, query_read: true, levels: 3, slots: 5, chunk: 9, heads: 1, value_dim: 7}}",
    "mixers: {m: {type: base_conv, filter_size: 90}}",
    "mixers: {m: {type: attention, select: programmatic}}",
    "mixers: {m: {type: attention, select: random, select_share: 0.5}}",
    "mixers: {m: {type: attention, select: learned, select_share: 0.4}}",
    "mixers: {m: {type: attention, window: 3, rosa: {bits: 2}}}",
    "mixers: {m: {type: linear}}, rosa: {fusion: pre}",
    "mixers: {m: {type: attention, qk_norm: head, output_gate: true, rope_dim: 4, rope_scaling: {type: llama3, original_max_position_embeddings: 32}}}, ffn: {type: moe, router: softmax, experts: 2, top_k: 2, shared_size: 7, shared_gate: true, balance_loss: 0.5}",
    "mixers: {m: {type: attention, qk_norm: all_heads, bias: true, post_norm: true}}, ffn: {type: gelu, bias: true}, norm: layer, learned_positions: 512",
    "mixers: {m: {type: kda, full_rank_gates: true, decay_lower_bound: -5}, n: {type: mla, output_gate: true}}, pattern: [m, n]",
];

/// The first backend in f32, and any in bf16.
fn backends() -> Vec<Runtime> {
    let mut runtimes = testing::runtimes();
    runtimes.dedup_by_key(|runtime| runtime.dtype);
    runtimes
}

fn for_each_mixer(test: impl Fn(&Subject) -> Result<()>) -> Result<()> {
    for_each_mixer_on(&backends(), test)
}

fn for_each_mixer_on(runtimes: &[Runtime], test: impl Fn(&Subject) -> Result<()>) -> Result<()> {
    let defaults = AnyMixerConfig::built_in_names().map(|name| format!("mixers: {{m: {{type: {name}}}}}"));
    let mut failed = Vec::new();
    for options in defaults.chain(OPTIONS.iter().map(|&options| options.to_owned())) {
        for runtime in runtimes {
            let subject = Subject::new(&options, runtime)?;
            // Go on after a failure, so that one run shows them all.
            match std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| test(&subject))) {
                Ok(Ok(())) => {}
                Ok(Err(error)) => failed.push(format!("{}: {error}", subject.name)),
                Err(_) => failed.push(subject.name),
            }
        }
    }
    assert!(failed.is_empty(), "{failed:#?}");
    Ok(())
}

impl Subject {
    fn new(options: &str, runtime: &Runtime) -> Result<Self> {
        let pattern = if options.contains("pattern") { "" } else { ", pattern: [m]" };
        let mut config = Self::model(crate::config::parse_value(&format!("{{{options}{pattern}}}"))?)?;
        // Rounding to bf16 in one layer would flip some of the next one's discrete choices, or be magnified
        // by its Newton-Schulz steps or a variant's full ones.
        let chooses = options
            .split([' ', ',', ':', '}'])
            .any(|word| ["mom", "cache", "learned", "rosa", "newton_schulz", "variant"].contains(&word));
        if chooses && is_bf16(runtime) {
            config.layers.truncate(1);
        }
        let mut subject = Self::build(options, config, runtime)?;
        let only_if = |word: &str, names: &'static [&str]| if options.contains(word) { names } else { &[] };
        subject.known = Known {
            // One key under a window of one always gets all the weight, so q and k do not matter.
            idle: only_if("attention, window: 1", &["0.self_attn.q_proj", "0.self_attn.k_proj"]),
            // The gradients that pass through ROSA's symbols are counterfactual.
            estimated: only_if("rosa", &["embed", "layers.0", "rosa.norm", "rosa.q", "rosa.k", "rosa.v"]),
            // Later tokens change how many rows a memory or an expert projects, and so the order of a matmul's sums.
            is_causal_to_the_bit: !["type: mom", "type: moe"].iter().any(|routes| options.contains(routes)),
        };
        // Experts follow a mixer even in the first layer, so in bf16 their biases are spread until they alone decide.
        // A softmax router has no biases, so its case chooses all experts.
        if options.contains("moe") && !options.contains("softmax") && is_bf16(runtime) {
            subject.set("correction_bias", |bias| {
                Tensor::arange(0, bias.elem_count() as u32, bias.device())?.to_dtype(bias.dtype())? * 2.0
            })?;
        }
        Ok(subject)
    }

    #[track_caller]
    fn assert_same(&self, what: &str, got: &Tensor, want: &Tensor) {
        self.require_same(what, got, want).unwrap();
    }
}

#[test]
fn each_weight_gets_the_right_gradient() -> Result<()> {
    let mut runtimes = backends();
    if !cfg!(feature = "cuda") {
        runtimes.push(Runtime::new("cpu", "bf16")?);
    }
    for_each_mixer_on(&runtimes, |subject @ Subject { name, network: Network { runtime, .. }, .. }| {
        // Rounding to bf16 flips signs, and ROSA then reads elsewhere. Its op has its own test in bf16.
        if name.contains("rosa") && is_bf16(runtime) {
            return Ok(());
        }
        // The reference is the same for every backend, so one of them checks it against finite differences.
        subject.check_gradients(runtime.device.is_cpu() && !is_bf16(runtime))
    })
}

/// A gate that lets nothing through has no slope, however far its weights have run off.
#[test]
fn a_saturated_decay_gate_gives_the_gradients_of_a_closed_one() -> Result<()> {
    let batch = Batch { ids: ids(1, 40), targets: ids(2, 40), segments: Segments::uniform(1, 40) };
    for (kind, runtime) in ["gla", "gated_delta", "kda", "omega"]
        .into_iter()
        .flat_map(|kind| backends().into_iter().map(move |runtime| (kind, runtime)))
    {
        let gradients = |name: &str, value: f64| {
            let mut subject = Subject::new(&format!("mixers: {{m: {{type: {kind}}}}}"), &runtime)?;
            subject.set(name, |weight| weight.affine(0.0, value))?;
            let Subject { network, weights, .. } = &subject;
            network
                .forward_backward(weights, &batch, &GradientOptions::whole(network, Mode::Train))
                .map(|result| result.gradients)
        };
        let closed = gradients("A_log", 30.0)?;
        for (name, value) in [("A_log", 100.0), ("A_log", 1e30), ("dt_bias", 1e30), ("dt_bias", 3e38)] {
            for (got, want) in gradients(name, value)?.iter().zip(&closed) {
                assert_close(&format!("{kind} on {runtime}, with {name} at {value}"), got, want, 1e-6, 0.0);
            }
        }
    }
    Ok(())
}

#[test]
fn checkpointing_changes_no_gradient_and_no_note() -> Result<()> {
    let batch = Batch { ids: ids(1, 40), targets: ids(2, 40), segments: Segments::from_lengths([33, 7]) };
    for_each_mixer(|subject @ Subject { name, network, weights, .. }| {
        let options =
            GradientOptions { wants_max_logits: true, ..GradientOptions::whole(network, Mode::Train) };
        let want = network.forward_backward(weights, &batch, &options)?;
        let got =
            network.forward_backward(weights, &batch, &GradientOptions { checkpointing: true, ..options })?;
        assert_eq!((got.score, got.aux.numbers()), (want.score, want.aux.numbers()), "{name}");
        got.gradients
            .iter()
            .zip(&want.gradients)
            .for_each(|(got, want)| subject.assert_same("a gradient", got, want));
        Ok(())
    })
}

#[test]
fn gradients_that_add_up_in_place_are_the_sums_of_each_batch() -> Result<()> {
    let batches = [(1, 20), (2, 9), (3, 3)].map(|(seed, length)| Batch {
        ids: ids(seed, length),
        targets: ids(seed + 10, length),
        segments: Segments::uniform(1, length),
    });
    for_each_mixer(|subject @ Subject { name, network, weights, .. }| {
        let options = GradientOptions { checkpointing: true, ..GradientOptions::whole(network, Mode::Train) };
        let got = network.accumulate(weights, batches.iter().map(Ok), &options)?;
        let each = batches
            .iter()
            .map(|batch| network.forward_backward(weights, batch, &options))
            .collect::<Result<Vec<_>>>()?;
        assert_eq!(got.score.nats, each.iter().map(|result| result.score.nats).sum::<f64>(), "{name}");
        for (index, got) in got.gradients.iter().enumerate() {
            let parts = Vec::from_iter(each.iter().map(|result| on_host(&result.gradients[index])));
            assert_close(&subject.name, got, &Tensor::stack(&parts, 0)?.sum(0)?, 1e-5, 1e-3);
        }
        Ok(())
    })
}

/// Sampling lets every logit count. Graphs of 13 steps outgrow the KV caches, which then move.
#[test]
#[cfg(feature = "cuda")]
fn a_graph_decodes_what_separate_launches_do() -> Result<()> {
    for_each_mixer(|Subject { name, network, weights, .. }| {
        let decode = |horizon: usize| -> Result<Vec<u32>> {
            let sampler = crate::backend::Sampler { temperature: 0.7, top_k: Some(12), top_p: 0.95 };
            let mut decoder = super::Decoder::new(
                network,
                weights,
                sampler,
                vec![crate::random::stream(0, "test", 0)],
                17,
            )?;
            decoder.horizon = horizon;
            let mut tokens = Vec::from_iter(decoder.prefill(0, &[1, 2])?);
            for left in (1..=30).rev() {
                tokens.extend(decoder.step(tokens[tokens.len() - 1], left)?);
            }
            Ok(tokens)
        };
        if network.supports_cuda_graph() {
            assert_eq!(decode(13)?, decode(0)?, "{name}");
        }
        Ok(())
    })
}

#[test]
fn packed_documents_have_the_losses_that_they_have_alone() -> Result<()> {
    for_each_mixer(|subject @ Subject { network, weights, .. }| {
        let losses = |lengths: &[usize]| {
            let [ids, targets] = [0, 100]
                .map(|seed| lengths.iter().flat_map(|&length| ids(seed + length as u64, length)).collect());
            let batch = Batch { ids, targets, segments: Segments::from_lengths(lengths.iter().copied()) };
            Ok(on_host(&network.score(&network.rounded(weights)?, &batch)?.rows).narrow(1, 0, 1)?)
        };
        let alone = [1, 3, 64, 65].map(|length| losses(&[length])).into_iter().collect::<Result<Vec<_>>>()?;
        subject.assert_same("losses", &losses(&[1, 3, 64, 65])?, &Tensor::cat(&alone, 0)?);
        Ok(())
    })
}

#[test]
fn no_output_depends_on_a_later_token() -> Result<()> {
    for_each_mixer(Subject::check_causality)
}

#[test]
fn a_sequence_cut_anywhere_continues_from_its_cache() -> Result<()> {
    for_each_mixer(Subject::check_cache_cuts)
}

#[test]
fn packed_sequences_give_what_they_give_alone_and_cache_apart() -> Result<()> {
    for_each_mixer(Subject::check_packing)
}
