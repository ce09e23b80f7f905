//! The suite that every mixer must pass, built in or not. It tries the mixer in a small model.

mod checks;

use candle_core::{DType, Device, Tensor};

use super::Network;
use crate::autograd::Segments;
use crate::config::{self, Config, ModelConfig};
use crate::error::require;
use crate::mixer::Cache;
use crate::random::Draw;
use crate::{Result, Runtime};

pub const VOCABULARY: usize = 19;

/// Runs the checks that our own mixers pass on the one that `settings` describe, in two layers with a `hidden_size` of 24.
/// `settings` is an entry of `model.mixers` in YAML, such as `kda` or `{type: kda, heads: 2}`.
///
/// | check | holds if |
/// |---|---|
/// | gradients | Every weight has one. In f64 it equals finite differences, and on `runtime` it equals that. |
/// | causality | No output depends on a later token. |
/// | cache cuts | A sequence that is cut anywhere, or fed token by token, gives the same through the cache. |
/// | packing | Packed sequences, empty ones too, give what they give alone, with and without a cache. |
///
/// # Errors
/// With the first check that fails, and by how much.
pub fn check_mixer(settings: &str, runtime: &Runtime) -> Result<()> {
    let model = serde_json::json!({ "mixers": { "m": config::parse_value(settings)? }, "pattern": ["m"] });
    let subject = Subject::build(settings, Subject::model(model)?, runtime)?;
    subject.check_gradients(true)?;
    subject.check_causality()?;
    subject.check_cache_cuts()?;
    subject.check_packing()
}

/// On a GPU's activations, or on a CPU's matmuls.
pub fn is_bf16(runtime: &Runtime) -> bool {
    runtime.dtype == DType::BF16 || runtime.low_precision_matmuls
}

/// The error allowed for a runtime: `full` in f32, and `half` in bf16, which has 8 bits to f32's 24.
pub fn tolerance(runtime: &Runtime, full: f64, half: f64) -> f64 {
    if is_bf16(runtime) { half } else { full }
}

/// In f64 on the CPU.
pub fn on_host(x: &Tensor) -> Result<Tensor> {
    Ok(x.to_device(&Device::Cpu)?.to_dtype(DType::F64)?)
}

/// The RMS error must be at most `tolerance` times the RMS of `want`, or times `floor` if that is larger.
pub fn require_close(what: &str, got: &Tensor, want: &Tensor, tolerance: f64, floor: f64) -> Result<()> {
    require!(got.dims() == want.dims(), "{what}: the shape is {:?}, and not {:?}", got.dims(), want.dims());
    let (got, want) =
        (on_host(got)?.flatten_all()?.to_vec1::<f64>()?, on_host(want)?.flatten_all()?.to_vec1::<f64>()?);
    let rms =
        |values: Vec<f64>| (values.iter().map(|x| x * x).sum::<f64>() / values.len().max(1) as f64).sqrt();
    let error = rms(got.iter().zip(&want).map(|(got, want)| got - want).collect());
    let size = rms(want);
    require!(error <= tolerance * size.max(floor), "{what}: an error of {error:.2e} on values of {size:.2e}");
    Ok(())
}

pub fn ids(seed: u64, count: usize) -> Vec<u32> {
    Draw::new(seed).ids(count, VOCABULARY)
}

/// A model to check.
pub struct Subject {
    pub name: String,
    pub network: Network,
    /// Moved off their initial values, whose ones would hide mistakes.
    pub weights: Vec<Tensor>,
    pub known: Known,
}

/// What is known of a built-in mixer, and makes a check stricter or looser.
#[derive(Default)]
pub struct Known {
    /// Parts of the names of weights that change no output.
    pub idle: &'static [&'static str],
    /// The same for weights whose gradients are estimates, which no finite difference shows.
    pub estimated: &'static [&'static str],
    /// Later tokens do not even change how earlier outputs are rounded.
    pub is_causal_to_the_bit: bool,
}

impl Subject {
    /// The suite's model, with these `settings` besides.
    pub fn model(settings: serde_json::Value) -> Result<ModelConfig> {
        let builder = Config::builder().set("model", settings).set("model.vocab_size", VOCABULARY);
        Ok(builder
            .set("model.hidden_size", 24)
            .set("model.num_layers", 2)
            .set("model.init_std", 0.2)
            .build()?
            .model)
    }

    pub fn build(name: &str, mut config: ModelConfig, runtime: &Runtime) -> Result<Self> {
        // A head's first output is (q . k) v. Where that is near zero, its norm magnifies any rounding
        // by up to 1 / sqrt(eps), and in bf16 those few tokens would drown what is being tested.
        config.norm_eps = tolerance(runtime, 1e-5, 1e-2);
        let mut draw = Draw::new(0);
        let shake = |weight: Tensor| {
            runtime.place_weight(&(&weight + draw.uniform(weight.dims(), |u| 0.2 * (u - 0.5)))?)
        };
        let weights = Network::new(&config, &Runtime::reference()).initialise(0)?.into_iter().map(shake);
        Ok(Self {
            name: format!("{name} on {runtime}"),
            network: Network::new(&config, runtime),
            weights: weights.collect::<Result<_>>()?,
            known: Known::default(),
        })
    }

    pub fn hidden(&self, sequences: &[&[u32]], caches: &mut [Cache]) -> Result<Tensor> {
        let segments = Segments::from_lengths(sequences.iter().map(|ids| ids.len()));
        let weights = self.network.rounded(&self.weights)?;
        on_host(self.network.hidden(&weights, &sequences.concat(), &segments, caches)?.detached())
    }

    pub fn require_same(&self, what: &str, got: &Tensor, want: &Tensor) -> Result<()> {
        require_close(
            &format!("{}: {what}", self.name),
            got,
            want,
            tolerance(&self.network.runtime, 2e-5, 0.05),
            0.0,
        )
    }
}
