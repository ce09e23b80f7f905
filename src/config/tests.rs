use std::path::PathBuf;

use super::*;
use crate::testing::config;

const BASE: &str = "\
model:
  hidden_size: 64
  pattern: [local, attention, kda]
  num_layers: 4
  mixers:
    local: {type: attention, window: 8}
data:
  files: [corpus.txt]
train:
  steps: 10_000
  optimizer:
    lr: 3e-4
";

#[test]
fn a_pattern_repeats_over_named_and_bare_mixers() -> Result<()> {
    let describe = |layer: &AnyMixerConfig| match layer {
        AnyMixerConfig::Attention(attention) => format!("{:?}", attention.window),
        AnyMixerConfig::Rule(rule) => format!("{} x {}", rule.heads, rule.head_dim),
        other => format!("{other:?}"),
    };
    assert_eq!(
        config(BASE, &[])?.model.layers.iter().map(describe).collect::<Vec<_>>(),
        ["Some(8)", "None", "2 x 32", "Some(8)"]
    );
    Ok(())
}

#[test]
fn numbers_read_as_people_write_them() -> Result<()> {
    for (steps, lr) in [
        ("10_000", "3e-4"),
        ("1e4", "3E-04"),
        ("10000.0", ".0003"),
        ("'10000'", "0.000_3"),
        ("+10000", "3.0e-4"),
    ] {
        let train = config(&BASE.replace("10_000", steps).replace("3e-4", lr), &[])?.train;
        assert_eq!((train.steps, train.optimizer.lr), (10_000, 3e-4), "{steps} and {lr}");
    }
    Ok(())
}

#[test]
fn paths_are_relative_to_where_they_were_written() -> Result<()> {
    let files = |overrides| config(BASE, overrides).unwrap().data.files().to_vec();
    assert_eq!(files(&["data.seq_len=9"]), [PathBuf::from("/configs/corpus.txt")]);
    assert_eq!(files(&["data.files=other.txt"]), [std::env::current_dir().unwrap().join("other.txt")]);
    Ok(())
}

#[test]
fn the_resolved_config_resolves_to_itself() -> Result<()> {
    let first =
        config(BASE, &["model.mixers.mla.q_rank=8", "train.schedule=wsd", "seed=18446744073709551615"])?;
    let second = config(&first.to_yaml()?, &[])?;
    let settings =
        |config: &Config| format!("{:?}", Config { remarks: Default::default(), ..config.clone() });
    assert_eq!(settings(&first), settings(&second));
    let changed = config(&first.to_yaml()?, &["train.steps=1", "train.optimizer.lr=0.5"])?;
    assert_eq!(
        first.differences(&changed, &["train.steps"]),
        [("train.optimizer.lr".to_owned(), [3e-4.into(), 0.5.into()])]
    );
    Ok(())
}

#[test]
fn a_mistake_in_the_file_is_reported_with_its_line_and_the_nearest_name() {
    let cases = [
        (
            "hidden_size",
            "hiden_size",
            "line 2: `model.hiden_size` is not a known key; did you mean `hidden_size`?",
        ),
        ("window", "windw", "line 6: `model.mixers.local.windw` is not a known key; did you mean `window`?"),
        (
            "type: attention",
            "type: atention",
            "line 6: `model.mixers.local.type` cannot be `atention`; did you mean `attention`?",
        ),
        (
            "kda]",
            "kdaa]",
            "line 3: `model.pattern` names `kdaa`, which is no type and no key of `mixers`; did you mean `kda`?",
        ),
        ("train:", "trian:", "line 9: `trian` is not a known key; did you mean `train`?"),
        ("64", "0", "line 2: `model.hidden_size` is 0, but must be a whole number from 1 to"),
        ("10_000", "2.5", "line 10: `train.steps` is 2.5, but must be a whole number"),
        ("3e-4", "-1", "line 12: `train.optimizer.lr` is -1, but must be a number above 0"),
        ("3e-4", "nan", "line 12"),
        ("  num_layers: 4", "  hidden_size: 4", "line 4"),
        ("[corpus.txt]", "[corpus.txt", "line"),
    ];
    for (right, wrong, expected) in cases {
        let message = config(&BASE.replace(right, wrong), &[]).unwrap_err().to_string();
        assert!(message.starts_with("/configs/test.yaml") && message.contains(expected), "{message}");
    }
}

#[test]
fn a_mistake_in_an_override_is_reported_with_its_text() {
    let cases = [
        ("train.stpes=3", "did you mean `steps`?"),
        ("trian.steps=3", "did you mean `train`?"),
        ("train.steps", "KEY=VALUE"),
        ("train..steps=3", "KEY=VALUE"),
        ("train.steps.x=3", "`train.steps` is a single value"),
        ("train.steps=1e30", "whole number"),
        ("train.optimizer.betas=[0.9, 1]", "two numbers"),
        ("model.pattern=[]", "is empty"),
        ("model.mixers.kda.head_dim=257", "from 1 to 256"),
        ("model.mixers.kda.value_heads=3", "multiple of the 2 `heads`"),
        ("model.mixers.gla.negative_eigenvalues=true", "needs a delta rule"),
        ("model.mixers.local.kv_heads=3", "must divide"),
        ("model.mixers.local.head_dim=7", "must be even"),
        ("model.mixers.local.window=0", "from 1 to"),
        ("model.mixers.mom.top_k=5", "only 4 `memories`"),
        ("model.mixers.omega.window=0", "from 1 to 256"),
        ("model.mixers.omega.degree=4", "too large for memory: 58905 features"),
        ("model.mixers.omega={memory: mlp, value_dim: 3}", "must equal `head_dim`"),
        ("model.mixers.lola.window=0", "from 1 to"),
        ("model.mixers.lola.feature_dim=1e9", "from 1 to 128"),
        ("train.distil=true", "needs a `lola` mixer"),
        ("data={type: mqar, seq_len: 30, pairs: 8}", "seq_len of at least 32"),
        (
            "data={type: mqar, test: [{pairs: 17}]}",
            "`data.test.0.pairs` is 17, which needs a seq_len of at least 68",
        ),
        ("data={type: mqar, mixture: [{seq_length: 17}]}", "did you mean `seq_len`"),
        ("data={type: stack, stacks: 60}", "vocab_size of at least 65"),
        ("data={type: passkey, seq_len: 8}", "seq_len of at least 9"),
        ("data={type: mqar, vocab_size: 16, pairs: 8}", "vocab_size of at least 18"),
    ];
    for (wrong, expected) in cases {
        let message = config(BASE, &[wrong]).unwrap_err().to_string();
        assert!(message.starts_with(&format!("--set {wrong}: ")) && message.contains(expected), "{message}");
    }
}

#[test]
fn the_reference_page_lists_every_key() -> Result<()> {
    fn keys(value: &Value) -> Vec<String> {
        value
            .as_object()
            .into_iter()
            .flatten()
            .flat_map(|(key, value)| [vec![key.clone()], keys(value)].concat())
            .collect()
    }
    let page = include_str!("../../docs/config.md");
    let pattern = format!("model.pattern=[{}]", Vec::from_iter(AnyMixerConfig::built_in_names()).join(", "));
    for data in [
        "data=text",
        "data={type: tokens, path: a}",
        "data=mqar",
        "data=palindrome",
        "data=stack",
        "data=passkey",
    ] {
        for key in keys(
            &config(
                "seed: 0",
                &[
                    data,
                    &pattern,
                    "model.ffn=moe",
                    "model.rosa={}",
                    "model.vocab_size=256",
                    "train.optimizer=muon",
                ],
            )?
            .resolved,
        ) {
            assert!(
                page.contains(&format!("`{key}`")) || page.contains(&format!(".{key}`")),
                "docs/config.md lacks `{key}`"
            );
        }
    }
    Ok(())
}

#[test]
fn a_variant_sets_defaults_that_other_keys_change() -> Result<()> {
    let omega = |options: &str| {
        let first = config(&format!("model: {{pattern: [omega], mixers: {{omega: {{{options}}}}}}}"), &[])?;
        let AnyMixerConfig::Omega(omega) = config(&first.to_yaml()?, &[])?.model.layers[0] else {
            unreachable!()
        };
        assert_eq!(format!("{:?}", first.model.layers[0]), format!("Omega({omega:?})"));
        Ok::<_, crate::Error>(omega)
    };
    let atlas = omega("variant: atlas")?;
    assert_eq!(
        (atlas.features(), atlas.memory_size, atlas.memory_depth, atlas.step_scale()),
        (45, 32, 2, 1.0)
    );
    assert_eq!(omega("variant: atlas, degree: null")?.feature_map, FeatureMap::Identity);
    assert_eq!(omega("variant: omeganet, memory: matrix")?.step_scale(), 1.0 / 4.0);
    assert_eq!(omega("memory: mlp")?.step_scale(), 1.0 / 64.0);
    for (options, expected) in [
        ("variant: titan", "did you mean `titans`?"),
        ("variant: dot, degree: 2", "degree` cannot go with `exponential`"),
        ("variant: atlas, exponential: true", "exponential` cannot go with newton_schulz"),
        ("context_attention: 24", "must be a multiple of the `chunk` of 16"),
        ("context_attention: 16, gated_attention: 16", "cannot go with `gated_attention`"),
    ] {
        let message = omega(options).unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
    Ok(())
}
