//! The suite that every mixer must pass, at its defaults and with each of its options.

mod special_cases;

use candle_core::Tensor;

use super::{Batch, GradientOptions, Network};
use crate::autograd::{Segments, UNSCORED};
use crate::config::MixerConfig;
use crate::layers::{Cache, Mode};
use crate::testing::{self, Draw, assert_close, bits, is_bf16, on_host, scalar, tolerance};
use crate::{Result, Runtime};

const VOCABULARY: usize = 19;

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
];

struct Subject {
    name: String,
    network: Network,
    /// Moved off their initial values, whose ones would hide mistakes.
    weights: Vec<Tensor>,
}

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
    let defaults = MixerConfig::names().into_iter().map(|name| format!("mixers: {{m: {{type: {name}}}}}"));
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
        let sizes = format!("vocab_size: {VOCABULARY}, hidden_size: 24, num_layers: 2, init_std: 0.2");
        let mut config = testing::config(&format!("model: {{{sizes}, {options}{pattern}}}"), &[])?.model;
        // A head's first output is (q . k) v. Where that is near zero, its norm magnifies any rounding
        // by up to 1 / sqrt(eps), and in bf16 those few tokens would drown what is being tested.
        config.norm_eps = tolerance(runtime, 1e-5, 1e-2);
        // Rounding to bf16 in one layer would flip some of the next one's discrete choices, or be magnified
        // up to sevenfold by its Newton-Schulz steps.
        let chooses = options
            .split([' ', ',', ':', '}'])
            .any(|word| ["mom", "cache", "learned", "rosa", "newton_schulz"].contains(&word));
        if chooses && is_bf16(runtime) {
            config.layers.truncate(1);
        }
        let mut draw = Draw::new(0);
        let shake = |weight: Tensor| {
            runtime.place_weight(&(&weight + draw.uniform(weight.dims(), |u| 0.2 * (u - 0.5)))?)
        };
        let weights = Network::new(&config, &Runtime::reference()).initialise(0)?.into_iter().map(shake);
        let name = format!("{options} on {runtime}");
        let network = Network::new(&config, runtime);
        let mut subject = Self { name, network, weights: weights.collect::<Result<_>>()? };
        // Experts follow a mixer even in the first layer, so in bf16 their biases are spread until they alone decide.
        if options.contains("moe") && is_bf16(runtime) {
            subject.set("correction_bias", |bias| {
                Tensor::arange(0, bias.elem_count() as u32, bias.device())?.to_dtype(bias.dtype())? * 2.0
            })?;
        }
        Ok(subject)
    }

    fn hidden(&self, sequences: &[&[u32]], caches: &mut [Cache]) -> Result<Tensor> {
        let segments = Segments::from_lengths(sequences.iter().map(|ids| ids.len()));
        let hidden = self.network.hidden(
            &self.network.rounded(&self.weights)?,
            &sequences.concat(),
            &segments,
            caches,
        )?;
        Ok(on_host(hidden.detached()))
    }

    #[track_caller]
    fn assert_same(&self, what: &str, got: &Tensor, want: &Tensor) {
        assert_close(
            &format!("{}: {what}", self.name),
            got,
            want,
            tolerance(&self.network.runtime, 2e-5, 0.05),
            0.0,
        );
    }
}

fn ids(seed: u64, count: usize) -> Vec<u32> {
    Draw::new(seed).ids(count, VOCABULARY)
}

#[test]
fn each_weight_gets_the_right_gradient() -> Result<()> {
    const STEP: f64 = 1e-6;
    let mut batch =
        Batch { ids: ids(1, 75), targets: ids(2, 75), segments: Segments::from_lengths([70, 0, 5]) };
    batch.targets[3] = UNSCORED;
    let mut runtimes = backends();
    if !cfg!(feature = "cuda") {
        runtimes.push(Runtime::new("cpu", "bf16")?);
    }
    for_each_mixer_on(&runtimes, |Subject { name, network, weights }| {
        // Rounding to bf16 flips signs, and ROSA then reads elsewhere. Its op has its own test in bf16.
        if name.contains("rosa") && is_bf16(&network.runtime) {
            return Ok(());
        }
        let is_first = network.runtime.device.is_cpu() && !is_bf16(&network.runtime);
        let reference = Network::new(&network.config, &Runtime::reference());
        let exact: Vec<Tensor> = weights.iter().map(on_host).collect();
        let options = GradientOptions::whole(network, Mode::Train);
        let frozen = GradientOptions { trained: vec![false; weights.len()], ..options.clone() };
        let got = network.forward_backward(weights, &batch, &options)?;
        let want = reference.forward_backward(&exact, &batch, &options)?;
        assert!(
            (got.score.loss() - want.score.loss()).abs() < tolerance(&network.runtime, 1e-5, 0.02),
            "{name}"
        );
        let (got, want) = (got.gradients, want.gradients);
        for ((index, spec), (got, want)) in options
            .of(&Vec::from_iter(network.specs.iter().enumerate()))
            .into_iter()
            .zip(got.iter().zip(&want))
        {
            let what = format!("{name}: {}", spec.name);
            let direction = Draw::new(3).normal(&spec.shape);
            // One key under a window of one always gets all the weight, so q and k do not matter.
            let idle = name.contains("attention, window: 1")
                && ["0.self_attn.q_proj", "0.self_attn.k_proj"].iter().any(|w| what.contains(w));
            assert_close(
                &what,
                got,
                want,
                tolerance(&network.runtime, 1e-4, 0.1),
                if idle { 1.0 } else { 0.0 },
            );
            // The gradients that pass through ROSA's symbols are counterfactual, so no difference shows them.
            let upstream = ["embed", "layers.0", "rosa.norm", "rosa.q", "rosa.k", "rosa.v"]
                .iter()
                .any(|part| spec.name.contains(part));
            // The reference is the same for every backend, so one of them checks it against differences.
            if name.contains("rosa") && upstream || !is_first {
                continue;
            }
            let loss = |step: f64| -> Result<f64> {
                let mut moved = exact.clone();
                moved[index] = (&exact[index] + (&direction * step)?)?;
                reference
                    .forward_backward(&moved, &batch, &frozen)
                    .map(|result| result.score.nats + result.aux_loss.unwrap_or(0.0))
            };
            let measured = (loss(STEP)? - loss(-STEP)?) / (2.0 * STEP);
            let predicted = scalar(&(want * &direction)?.sum_all()?);
            assert!(
                (measured - predicted).abs() < 1e-6 * predicted.abs().max(1.0),
                "{what}: {predicted}, but differences give {measured}"
            );
            assert!((predicted.abs() < 1e-9) == idle, "{what}: {predicted}");
        }
        Ok(())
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
    for_each_mixer(|subject @ Subject { name, network, weights }| {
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
    for_each_mixer(|subject @ Subject { name, network, weights }| {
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
    for_each_mixer(|Subject { name, network, weights }| {
        let decode = |horizon: usize| -> Result<Vec<u32>> {
            let sampler = crate::backend::Sampler { temperature: 0.7, top_k: Some(12), top_p: 0.95 };
            let mut decoder =
                super::Decoder::new(network, weights, sampler, crate::random::stream(0, "test", 0), 17)?;
            decoder.horizon = horizon;
            let mut tokens = Vec::from_iter(decoder.prefill(&[1, 2])?);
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
    for_each_mixer(|subject| {
        let original = ids(1, 100);
        let before = subject.hidden(&[&original], &mut [])?;
        for at in [1, 17, 32, 63, 64, 99] {
            let changed: Vec<u32> = (0..)
                .zip(&original)
                .map(|(i, &id)| if i < at { id } else { (id + 1) % VOCABULARY as u32 })
                .collect();
            let after = subject.hidden(&[&changed], &mut [])?;
            let [earlier, same] = [before.narrow(0, 0, at)?, after.narrow(0, 0, at)?];
            if ["type: mom", "type: moe"].iter().any(|routes| subject.name.contains(routes)) {
                // Later tokens change how many rows a memory or an expert projects, and so the order of a matmul's sums.
                subject.assert_same(&format!("before {at}"), &same, &earlier);
            } else {
                assert!(bits(&earlier) == bits(&same), "{}: before {at}", subject.name);
            }
            assert!(bits(&before.get(at)?) != bits(&after.get(at)?), "{}: at {at}", subject.name);
        }
        Ok(())
    })
}

#[test]
fn a_sequence_cut_anywhere_continues_from_its_cache() -> Result<()> {
    for_each_mixer(|subject| {
        let ids = ids(1, 70);
        let whole = subject.hidden(&[&ids], &mut [])?;
        // The simulator needs eight minutes for all cuts, so unless asked it takes those at the edges of tiles.
        let all = !subject.network.runtime.backend.is_simulated() || std::env::var_os("ALL_CUTS").is_some();
        for cut in (1..ids.len()).filter(|cut| all || [1, 2, 16, 33, 63, 64, 65, 69].contains(cut)) {
            let mut caches = subject.network.caches();
            let parts =
                [subject.hidden(&[&ids[..cut]], &mut caches)?, subject.hidden(&[&ids[cut..]], &mut caches)?];
            subject.assert_same(&format!("cut at {cut}"), &Tensor::cat(&parts, 0)?, &whole);
        }
        let mut caches = subject.network.caches();
        let steps = ids.chunks(1).map(|id| subject.hidden(&[id], &mut caches)).collect::<Result<Vec<_>>>()?;
        subject.assert_same("token by token", &Tensor::cat(&steps, 0)?, &whole);
        Ok(())
    })
}

#[test]
fn packed_sequences_give_what_they_give_alone_and_cache_apart() -> Result<()> {
    for_each_mixer(|subject| {
        let sequences = [ids(1, 1), ids(2, 3), vec![], ids(3, 64), ids(4, 65)];
        let alone = sequences.iter().filter(|ids| !ids.is_empty()).map(|ids| subject.hidden(&[ids], &mut []));
        let alone = Tensor::cat(&alone.collect::<Result<Vec<_>>>()?, 0)?;
        subject.assert_same(
            "packed",
            &subject.hidden(&sequences.each_ref().map(Vec::as_slice), &mut [])?,
            &alone,
        );

        let cuts = [0, 2, 0, 64, 20];
        let mut caches = subject.network.caches();
        let (heads, tails): (Vec<_>, Vec<_>) =
            sequences.iter().zip(cuts).map(|(ids, cut)| ids.split_at(cut)).unzip();
        subject.hidden(&heads, &mut caches)?;
        let rest =
            Tensor::cat(&[alone.narrow(0, 0, 1)?, alone.narrow(0, 3, 1)?, alone.narrow(0, 88, 45)?], 0)?;
        subject.assert_same("cached", &subject.hidden(&tails, &mut caches)?, &rest);
        Ok(())
    })
}
