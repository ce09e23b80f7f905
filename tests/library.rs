//! What another crate can do with the public API.

use std::ops::ControlFlow;
use std::path::Path;

use candle_core::Tensor;
use chunkwise::mixer::{
    self, Cache, Context, Mixer, MixerConfig, ResidualStream, Value, Weight, WeightBuilder,
};
use chunkwise::ops::{self, Options};
use chunkwise::{Config, Destination, Error, ErrorKind, Model, Result, Runtime, Sampling, Trainer};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
enum Flaw {
    #[default]
    None,
    CutsTheGraph,
    LooksAhead,
    ForgetsItsCache,
    MixesSequences,
    TakesAName,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
struct Settings {
    flaw: Flaw,
    extra_channels: usize,
}

/// Linear attention with one head, whose queries, keys and values are the same.
struct Tied(Settings, Weight);

impl MixerConfig for Settings {
    type Mixer = Tied;

    fn check(&self, _: usize) -> Result<(), String> {
        if self.extra_channels < 100 { Ok(()) } else { Err("it is too wide".into()) }
    }

    fn build(&self, stream: ResidualStream, builder: &mut WeightBuilder) -> Tied {
        let name = if self.flaw == Flaw::TakesAName { "o_proj" } else { "proj" };
        Tied(*self, builder.matrix(name, 8 + self.extra_channels, stream.width))
    }
}

impl Mixer for Tied {
    fn forward(&self, context: &mut Context, x: &Value, cache: Option<&mut Cache>) -> Result<Value> {
        let flaw = self.0.flaw;
        let mut unused = None;
        let state = cache.filter(|_| flaw != Flaw::ForgetsItsCache).map_or(Ok(&mut unused), Cache::get)?;
        let mut options = Options::new().initial_state(state.take());
        if flaw != Flaw::MixesSequences {
            options = options.cu_seqlens(context.cu_seqlens());
        }
        mixer::formula([&context.linear(x, self.1)?], |[x]| {
            let q = x.reshape((1, (), 1, self.width()))?;
            let v = match flaw {
                Flaw::CutsTheGraph => q.detach(),
                Flaw::LooksAhead => q.broadcast_add(&q.mean_keepdim(1)?)?,
                _ => q.clone(),
            };
            let (o, last): (Tensor, Tensor) = ops::chunk_linear_attn(&q, &q, &v, &options)?;
            *state = Some(last);
            Ok(o.reshape(x.shape())?)
        })
    }

    fn width(&self) -> usize {
        8 + self.0.extra_channels
    }

    fn state_size(&self, _: usize) -> usize {
        self.width().pow(2)
    }
}

fn cpu() -> Runtime {
    chunkwise::register_mixer::<Settings>("tied").unwrap();
    Runtime::new("cpu", "f32").unwrap()
}

const CONFIG: &str = "
model: {hidden_size: 16, pattern: [own, kda], mixers: {own: {type: tied, extra_channels: 3}}}
data: {type: mqar, seq_len: 16, validation_examples: 8}
train: {steps: 3}";

fn train(config: Config, out: &Path) -> Result<chunkwise::Summary> {
    Trainer::new(config, &Destination::New(out.into()), &cpu())?.run(|_| ControlFlow::Continue(()))
}

#[test]
fn the_suite_passes_a_right_mixer_and_names_each_flaw() -> Result<()> {
    chunkwise::check_mixer("tied", &cpu())?;
    chunkwise::check_mixer("tied", &Runtime::new("cpu", "bf16")?)?;
    for (flaw, check) in [
        ("CutsTheGraph", "finite differences"),
        ("LooksAhead", "causality"),
        ("ForgetsItsCache", "the cache"),
        ("MixesSequences", "packing"),
        ("TakesAName", "two weights called `o_proj.weight`"),
    ] {
        let error = chunkwise::check_mixer(&format!("{{type: tied, flaw: {flaw}}}"), &cpu()).unwrap_err();
        assert!(error.to_string().contains(check), "{error}");
    }
    Ok(())
}

#[test]
fn a_registered_mixer_trains_and_comes_back_from_its_checkpoint() -> Result<()> {
    let (runtime, folder) = (cpu(), tempfile::tempdir().unwrap());
    let summary = train(CONFIG.parse()?, &folder.path().join("run"))?;
    let model = Model::load(&summary.out, &[], &runtime)?;
    assert_eq!(Some(model.evaluate()?.loss), summary.val_loss);
    assert_eq!(model.generate("1 2 3", &Sampling::default(), |_| ControlFlow::Continue(()))?.tokens, 200);
    assert!(std::fs::read_to_string(summary.out.join("config.yaml")).unwrap().contains("flaw: None"));
    Ok(())
}

#[test]
fn the_settings_of_a_registered_mixer_are_checked_like_our_own() {
    cpu();
    for (setting, cause) in [
        (
            "extra_chanels: 3",
            "line 2: `model.mixers.own.extra_chanels` is not a known key; did you mean `extra_channels`",
        ),
        ("extra_channels: many", "line 2: `model.mixers.own.extra_channels` is not valid"),
        ("extra_channels: 100", "line 2: `model.mixers.own` is not valid: it is too wide"),
    ] {
        let error = CONFIG.replace("extra_channels: 3", setting).parse::<Config>().unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
    assert!(["kda", "a.b", ""].iter().all(|name| chunkwise::register_mixer::<Settings>(name).is_err()));
}

#[test]
fn a_config_is_the_same_from_a_string_and_from_code() -> Result<()> {
    cpu();
    let built = Config::builder()
        .set("model.hidden_size", 16)
        .set("model.pattern", ["own", "kda"])
        .set("model.mixers.own", Settings { extra_channels: 3, ..Settings::default() })
        .set("model.mixers.own.type", "tied")
        .set("data", serde_json::json!({ "type": "mqar", "seq_len": 16, "validation_examples": 8 }))
        .set("train.steps", 3);
    assert_eq!(built.build()?.to_yaml()?, CONFIG.parse::<Config>()?.to_yaml()?);
    Ok(())
}

#[test]
fn errors_say_their_kind_and_are_still_bad_input() -> Result<()> {
    let (runtime, folder) = (cpu(), tempfile::tempdir().unwrap());
    let at = |name: &str| folder.path().join(name);
    std::fs::write(at("rows.jsonl"), "{\"text\": 7}").unwrap();
    let on = |file: &str| train(Config::builder().set("data.files", at(file)).build()?, &at("none"));
    let run = train(CONFIG.parse()?, &at("run"))?.out;
    let huge = "{model: {hidden_size: 1e6, num_layers: 1000}, data: mqar}";
    let mismatched = Model::load(&run, &["model.hidden_size=32".into()], &runtime).err();
    std::fs::write(run.join("checkpoints/step-3/optimizer.safetensors"), "cut").unwrap();
    for (error, kind) in [
        ("model: [".parse::<Config>().err(), ErrorKind::Config),
        (Config::load(&at("gone.yaml"), &[]).err(), ErrorKind::Config),
        (Config::builder().set("train.stepz", 1).build().err(), ErrorKind::Config),
        (on("gone.txt").err(), ErrorKind::Data),
        (on("rows.jsonl").err(), ErrorKind::Data),
        (Model::load(&at("gone"), &[], &runtime).err(), ErrorKind::Checkpoint),
        (mismatched, ErrorKind::Checkpoint),
        (Trainer::new(CONFIG.parse()?, &Destination::Resume(run), &runtime).err(), ErrorKind::Checkpoint),
        (train(huge.parse()?, &at("none")).err(), ErrorKind::Limit),
        (Runtime::new("tpu", "f32").err(), ErrorKind::Usage),
    ] {
        let error = error.unwrap();
        assert!(
            error.kind() == kind && matches!(error, Error::Input(_)),
            "{error:?} is not of kind {kind:?}"
        );
        assert!(!error.to_string().starts_with('['), "{error}");
    }
    Ok(())
}

#[test]
fn earlier_names_still_work() -> Result<()> {
    let (runtime, folder, team) = (cpu(), tempfile::tempdir().unwrap(), chunkwise::Team::default());
    assert!(team.leads() && team.size() == 1);
    Trainer::in_team(CONFIG.parse()?, &Destination::New(folder.path().join("run")), &runtime, team).map(drop)
}
