//! Where one mixer must equal another, and inputs at their worst.

use super::*;
use crate::mixer::WeightSpec;
use crate::model::LossAndGradients;
use crate::testing::numbers;

fn on_each_backend(test: impl Fn(&Runtime) -> Result<()>) -> Result<()> {
    backends().iter().try_for_each(test)
}

impl Subject {
    pub(super) fn set(
        &mut self,
        suffix: &str,
        change: impl Fn(&Tensor) -> candle_core::Result<Tensor>,
    ) -> Result<()> {
        let chosen =
            self.network.specs.iter().zip(&mut self.weights).filter(|(spec, _)| spec.name.ends_with(suffix));
        let chosen: Vec<&mut Tensor> = chosen.map(|(_, weight)| weight).collect();
        assert!(!chosen.is_empty(), "no weight is called {suffix}");
        for weight in chosen {
            *weight = self.network.runtime.place_weight(&change(&on_host(weight))?)?;
        }
        Ok(())
    }

    fn stays_finite(&self, ids: Vec<u32>) -> Result<LossAndGradients> {
        let batch =
            Batch { segments: Segments::uniform(1, ids.len()), targets: super::ids(2, ids.len()), ids };
        let result = self.network.forward_backward(
            &self.weights,
            &batch,
            &GradientOptions::whole(&self.network, Mode::Train),
        )?;
        let hidden = self.hidden(&[&batch.ids], &mut [])?;
        let finite = |x: &Tensor| numbers(x).iter().all(|x| x.is_finite());
        assert!(
            result.score.nats.is_finite() && finite(&hidden) && result.gradients.iter().all(finite),
            "{}",
            self.name
        );
        Ok(result)
    }
}

#[test]
fn special_cases_equal_the_mixers_that_they_generalise() -> Result<()> {
    let rules = crate::backend::Rule::NAMED
        .map(|(rule, _)| (format!("mom, rule: {rule}, memories: 1, shared: false"), rule));
    let others = [
        ("omega, window: 1, chunk: 1, decay: false", "delta"),
        (
            "omega, window: 1, chunk: 1, objective: squared, negative_eigenvalues: true, decay: false",
            "delta, negative_eigenvalues: true",
        ),
        ("lola, window: 3, cache: 70", "attention"),
        ("lola, window: 70", "attention"),
        // A cache that never overflows is a longer window.
        ("lola, window: 5, cache: 65", "lola, window: 70"),
    ];
    on_each_backend(|runtime| {
        for (general, special) in rules.iter().map(|(mom, rule)| (mom.as_str(), *rule)).chain(others) {
            let [general, mut special] = [general, special]
                .map(|mixer| Subject::new(&format!("mixers: {{m: {{type: {mixer}}}}}"), runtime).unwrap());
            special.network.config.layers.truncate(general.network.config.layers.len());
            special.network = Network::new(&special.network.config, runtime);
            let namesake = |wanted: &WeightSpec| {
                let index = general.network.specs.iter().position(|spec| spec.name == wanted.name).unwrap();
                general.weights[index].reshape(&wanted.shape[..])
            };
            special.weights = special.network.specs.iter().map(namesake).collect::<Result<_, _>>()?;
            let ids = ids(1, 70);
            general.assert_same(
                &special.name,
                &general.hidden(&[&ids], &mut [])?,
                &special.hidden(&[&ids], &mut [])?,
            );
        }
        Ok(())
    })
}

/// A cache of one that evicts two at once is empty after every second token.
#[test]
fn lola_with_an_empty_cache_equals_the_trained_layer() -> Result<()> {
    on_each_backend(|runtime| {
        let [trained, cached] = ["cache: 0", "cache: 1, evict: 2"].map(|cache| {
            let mut subject =
                Subject::new(&format!("mixers: {{m: {{type: lola, window: 4, {cache}}}}}"), runtime)?;
            subject.network.config.layers.truncate(1);
            subject.network = Network::new(&subject.network.config, runtime);
            subject.weights = subject.network.initialise(0)?;
            Ok::<_, crate::Error>((subject.hidden(&[&ids(1, 60)], &mut [])?.reshape((30, 2, ()))?, subject))
        });
        let (trained, subject) = trained?;
        let (cached, _) = cached?;
        subject.assert_same("empty", &cached.narrow(1, 1, 1)?, &trained.narrow(1, 1, 1)?);
        assert!(scalar(&(cached - trained)?.abs()?.max_all()?) > 0.2, "a pair in the cache changes nothing");
        Ok(())
    })
}

/// Their steps are not divided, and with a mild decay they overshoot in every chunk.
#[test]
fn the_variants_of_omega_stay_finite_on_a_repeated_key() -> Result<()> {
    let variants = ["titans", "omeganet", "atlas", "dla", "omeganet, memory: matrix, chunk: 16"];
    for variant in variants {
        let options =
            format!("mixers: {{m: {{type: omega, variant: {variant}, heads: 1, head_dim: 4}}}}, ffn: none");
        let mut subject = Subject::new(&options, &Runtime::new("cpu", "f32")?)?;
        subject.set("A_log", |rate| rate.zeros_like())?;
        subject.set("dt_bias", |bias| bias.affine(0.0, -3.0))?;
        subject.stays_finite(vec![3; 8192])?;
    }
    Ok(())
}

/// With values of zero a matrix stays empty, and MAC's segments are then separate sequences.
#[test]
fn a_segment_of_mac_sees_earlier_ones_through_the_memory_alone() -> Result<()> {
    let options = "mixers: {m: {type: omega, chunk: 4, context_attention: 8}}";
    let mut subject = Subject::new(options, &Runtime::new("cpu", "f32")?)?;
    let ids = ids(1, 24);
    let whole_and_apart = |subject: &Subject| {
        Ok::<_, crate::Error>((
            subject.hidden(&[&ids], &mut [])?,
            subject.hidden(&Vec::from_iter(ids.chunks(8)), &mut [])?,
        ))
    };
    let (whole, apart) = whole_and_apart(&subject)?;
    subject.assert_same("the first segment", &whole.narrow(0, 0, 8)?, &apart.narrow(0, 0, 8)?);
    assert!(scalar(&(whole - apart)?.abs()?.max_all()?) > 0.2, "the memory changes nothing");
    subject.set("self_attn.v_proj.weight", Tensor::zeros_like)?;
    let (whole, apart) = whole_and_apart(&subject)?;
    subject.assert_same("an empty memory", &whole, &apart);
    Ok(())
}

#[test]
fn one_key_repeated_for_4096_tokens_stays_finite() -> Result<()> {
    let memories = [
        "memory: matrix",
        "degree: 2",
        "memory: gated_mlp, optimizer: momentum",
        "memory: mlp, optimizer: newton_schulz, newton_schulz_steps: 1",
    ];
    let omegas = memories
        .map(|memory| format!("omega, {memory}, chunk: 64, decay: false, negative_eigenvalues: true"));
    on_each_backend(|runtime| {
        for mixer in
            omegas.iter().map(String::as_str).chain(["lola, rope: false, cache: 2", "mom, rule: delta"])
        {
            let mut subject = Subject::new(
                &format!("mixers: {{m: {{type: {mixer}, heads: 1, head_dim: 4}}}}, ffn: none"),
                runtime,
            )?;
            if !mixer.starts_with("lola") {
                // Every gate is wide open or shut.
                subject.set("b_proj.weight", |weight| weight * 100.0)?;
            }
            let result = subject.stays_finite(vec![3; 4096])?;
            // Equal tokens all go to the same memories.
            assert!(
                result.aux.loads.iter().take(1).all(|load| load
                    .counts
                    .iter()
                    .filter(|&&count| count == 4096.0)
                    .count()
                    == 2)
            );
        }
        Ok(())
    })
}

#[test]
fn one_memory_with_all_tokens_and_huge_scores_stay_finite() -> Result<()> {
    on_each_backend(|runtime| {
        let mut mom = Subject::new("mixers: {m: {type: mom, top_k: 1, shared: false}}", runtime)?;
        mom.set("router.weight", Tensor::zeros_like)?;
        assert_eq!(mom.stays_finite(ids(1, 100))?.aux.loads[0].counts, [100.0, 0.0, 0.0, 0.0]);
        let mut lola = Subject::new("mixers: {m: {type: lola, window: 3, cache: 4}}", runtime)?;
        ["q_proj.weight", "k_proj.weight"]
            .iter()
            .try_for_each(|name| lola.set(name, |weight| weight * 100.0))?;
        lola.stays_finite(ids(1, 100)).map(drop)
    })
}

#[test]
fn rosa_at_its_initial_weights_changes_no_output() -> Result<()> {
    on_each_backend(|runtime| {
        let [plain, post, pre] = ["", ", rosa: {fusion: post}", ", rosa: {fusion: pre}"].map(|rosa| {
            let config = testing::config(
                &format!("model: {{hidden_size: 24, pattern: [kda, attention]{rosa}}}"),
                &[],
            )?;
            let network = Network::new(&config.model, runtime);
            Subject { name: rosa.into(), weights: network.initialise(0)?, network, known: Known::default() }
                .hidden(&[&ids(1, 70)], &mut [])
                .map(|x| bits(&x))
        });
        let plain = plain?;
        assert!(plain == post? && plain == pre?);
        Ok(())
    })
}

#[test]
fn a_token_that_is_not_selected_gets_nothing_from_attention() -> Result<()> {
    let runtime = &backends()[0];
    for (rule, expected) in [("programmatic", 181..=181), ("random", 30..=70), ("learned", 30..=50)] {
        let mut subject = Subject::new(
            &format!(
                "mixers: {{m: {{type: attention, select: {rule}}}, n: {{type: base_conv, filter_size: 1}}}}, pattern: [m, n]"
            ),
            runtime,
        )?;
        let with = subject.hidden(&[&ids(1, 200)], &mut [])?;
        subject.set("0.self_attn.o_proj.weight", Tensor::zeros_like)?;
        let changes = numbers(&(with - subject.hidden(&[&ids(1, 200)], &mut [])?)?.abs()?.sum(1)?);
        let selected = changes.iter().filter(|&&change| change > 0.0).count();
        assert!(expected.contains(&selected), "{rule} selected {selected} of 200");
    }
    Ok(())
}
