//! Our mixers as candle-nn modules.
//!
//! ```
//! use candle_core::{DType, Device, Module, Tensor};
//! use candle_nn::{VarBuilder, VarMap};
//! use chunkwise::mixer::Cache;
//! use chunkwise::nn::MixerLayer;
//!
//! let weights = VarMap::new();
//! let vb = VarBuilder::from_varmap(&weights, DType::F32, &Device::Cpu);
//! let kda = MixerLayer::new("{type: kda, heads: 2}", 64, vb.pp("self_attn"))?;
//!
//! let x = Tensor::randn(0_f32, 1.0, (2, 100, 64), &Device::Cpu)?;
//! let gradients = kda.forward(&x)?.sqr()?.mean_all()?.backward()?;
//!
//! let mut cache = Cache::default();
//! kda.forward_cached(&x.narrow(1, 0, 99)?, &mut cache)?;
//! let last = kda.forward_cached(&x.narrow(1, 99, 1)?, &mut cache)?;
//! # Ok::<(), chunkwise::Error>(())
//! ```

use std::sync::Arc;

use candle_core::{Module, Tensor};
use candle_nn::VarBuilder;

use crate::Result;
use crate::autograd::{self, Value};
use crate::backend::Shapes;
use crate::config::{AnyMixerConfig, INIT_STD, NORM_EPS};
use crate::layers::ProjectedMixer;
use crate::mixer::{Cache, Context, Init, Mode, ResidualStream, WeightBuilder, Weights};
use crate::ops::Invocation;

const NAME: &str = "MixerLayer";

/// A mixer with its output projection, from `[B, T, hidden_size]` to the same shape. The norm before it and the residual
/// connection are left to the model. Its dtypes are [those of the ops](crate::ops#precision).
#[derive(Clone)]
pub struct MixerLayer {
    layer: Arc<ProjectedMixer>,
    hidden_size: usize,
    weights: Vec<Tensor>,
}

/// candle-nn has no other distributions, so the decay rates are log-uniform where the trainer's are uniform.
fn nearest(init: Init) -> candle_nn::Init {
    match init {
        Init::Normal => nearest(Init::NormalWithStd(INIT_STD)),
        Init::NormalWithStd(stdev) => candle_nn::Init::Randn { mean: 0.0, stdev },
        Init::Constant(value) => candle_nn::Init::Const(value),
        Init::DecayRate => candle_nn::Init::Uniform { lo: 0.0, up: 16_f64.ln() },
        Init::TimeStep => candle_nn::Init::Uniform { lo: 0.001_f64.exp_m1().ln(), up: 0.1_f64.exp_m1().ln() },
    }
}

impl MixerLayer {
    /// `settings` is an entry of a config's `model.mixers` in YAML: a type such as `kda`, or a table such as
    /// `{type: attention, window: 64}`. The weights have the names that they have under `self_attn` in our checkpoints.
    ///
    /// # Errors
    /// If a setting is bad, or `vb` lacks a weight or has it in another shape.
    pub fn new(settings: &str, hidden_size: usize, vb: VarBuilder) -> Result<Self> {
        let config = AnyMixerConfig::parse(settings, hidden_size)?;
        let mut specs = Vec::new();
        let stream = ResidualStream { width: hidden_size, norm_eps: NORM_EPS };
        let layer = ProjectedMixer::new(&config, stream, &mut WeightBuilder::new(&mut specs));
        let weights =
            specs.iter().map(|spec| vb.get_with_hints(&spec.shape[..], &spec.name, nearest(spec.init)));
        Ok(Self { layer: Arc::new(layer), hidden_size, weights: weights.collect::<Result<_, _>>()? })
    }

    /// Like [`Module::forward`], for training. With `cu_seqlens`, sequences are [packed](crate::ops::Options::cu_seqlens). It also
    /// returns the mixer's auxiliary loss, such as `mom`'s for balance, to add to the mean loss of a token.
    ///
    /// # Errors
    /// If `x` or `cu_seqlens` does not fit.
    pub fn forward_train(
        &self,
        x: &Tensor,
        cu_seqlens: Option<&[usize]>,
    ) -> Result<(Tensor, Option<Tensor>)> {
        let (call, inputs) = self.inputs(x, cu_seqlens)?;
        let layer = Arc::clone(&self.layer);
        let segments = call.segments.clone();
        let outputs = call.run(&inputs, move |inputs| {
            let weights = Weights(inputs[1..].to_vec());
            let mut context = Context::new(&weights, &[], &segments, Mode::Train);
            let y = layer.forward(&mut context, &inputs[0], None, None)?;
            Ok([vec![y], context.losses].concat())
        })?;
        let loss = (outputs.len() > 1).then(|| Tensor::cat(&outputs[1..], 0)?.sum_all()).transpose()?;
        Ok((call.output(&outputs[0], x.dims())?, loss))
    }

    /// Continues the sequences that `cache` has seen, for a prompt or for the next token. The result has no backward pass.
    ///
    /// # Errors
    /// If `x` does not fit, or the cache belongs to another mixer or to another size of batch.
    pub fn forward_cached(&self, x: &Tensor, cache: &mut Cache) -> Result<Tensor> {
        let (call, inputs) = self.inputs(x, None)?;
        let mut values =
            inputs.iter().map(|x| autograd::dense(x).map(Value::from)).collect::<Result<Vec<_>>>()?;
        let weights = Weights(values.split_off(1));
        let y = self.layer.forward(
            &mut Context::new(&weights, &[], &call.segments, Mode::Predict),
            &values[0],
            None,
            Some(cache),
        )?;
        call.output(&autograd::without_gradient("forward_cached", &inputs, y.detached().clone())?, x.dims())
    }

    /// `x` and then the weights, as the kernels take them.
    fn inputs(&self, x: &Tensor, cu_seqlens: Option<&[usize]>) -> Result<(Invocation, Vec<Tensor>)> {
        let [batch, tokens, _] = Shapes(NAME).axes("x", x)?;
        Shapes(NAME).is("x", x, &[batch, tokens, self.hidden_size])?;
        let call = Invocation::new(NAME, x, cu_seqlens)?;
        let weights = self.weights.iter().map(|weight| call.place("weight", weight));
        let inputs = std::iter::once(call.rows("x", x)).chain(weights).collect::<Result<_>>()?;
        Ok((call, inputs))
    }
}

impl Module for MixerLayer {
    fn forward(&self, x: &Tensor) -> candle_core::Result<Tensor> {
        Ok(self.forward_train(x, None)?.0)
    }
}
