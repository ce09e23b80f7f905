//! DeltaProduct (Siems et al., 2025) as a mixer from another crate. Each token takes several steps of the delta rule, so its
//! transition is a product of that many generalised Householder matrices. The paper's output gate and forget gate are left out.
//!
//! `cargo run --release --example custom_mixer` runs the mixer suite on it, and fails unless that passes. With arguments, it is
//! the whole `chunkwise` command: `-- train configs/mqar.yaml --set model.pattern=delta_product`.

use std::process::ExitCode;

use candle_core::{D, Tensor};
use chunkwise::mixer::{
    self, Cache, Context, Init, Mixer, MixerConfig, ResidualStream, Value, Weight, WeightBuilder,
};
use chunkwise::ops::{self, Options};
use chunkwise::{Result, Runtime};
use serde::{Deserialize, Serialize};

const TAPS: usize = 4;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(default)]
struct Config {
    heads: usize,
    head_dim: usize,
    /// The paper's `n_h`.
    steps: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self { heads: 2, head_dim: 32, steps: 2 }
    }
}

struct DeltaProduct {
    config: Config,
    norm_eps: f64,
    /// A token has one query, and a key and a value for each step.
    qkv: Weight,
    conv: Weight,
    beta: Weight,
    gain: Weight,
}

impl MixerConfig for Config {
    type Mixer = DeltaProduct;

    fn check(&self, _: usize) -> Result<(), String> {
        let fits = [self.heads, self.head_dim, self.steps].iter().all(|size| (1..=256).contains(size));
        if fits { Ok(()) } else { Err("heads, head_dim and steps must be from 1 to 256".into()) }
    }

    fn build(&self, stream: ResidualStream, builder: &mut WeightBuilder) -> DeltaProduct {
        let channels = (1 + 2 * self.steps) * self.heads * self.head_dim;
        DeltaProduct {
            config: *self,
            norm_eps: stream.norm_eps,
            qkv: builder.matrix("qkv_proj", channels, stream.width),
            conv: builder.tensor("conv1d.weight", &[channels, TAPS], Init::Normal),
            beta: builder.matrix("b_proj", self.steps * self.heads, stream.width),
            gain: builder.norm("o_norm", self.head_dim),
        }
    }
}

impl Mixer for DeltaProduct {
    fn forward(&self, context: &mut Context, x: &Value, cache: Option<&mut Cache>) -> Result<Value> {
        let Config { heads, head_dim, steps } = self.config;
        let mut unused = [None, None];
        let [conv_state, state]: &mut [Option<Tensor>; 2] = cache.map_or(Ok(&mut unused), Cache::get)?;
        let (qkv, beta) = (context.linear(x, self.qkv)?, context.linear(x, self.beta)?);

        mixer::formula(
            [&qkv, &beta, context.weight(self.conv), context.weight(self.gain)],
            |[qkv, beta, conv, gain]| {
                let options =
                    Options::new().cu_seqlens(context.cu_seqlens()).initial_state(conv_state.take());
                let (qkv, last_inputs) = ops::short_conv(&qkv.unsqueeze(0)?, conv, &options)?;
                *conv_state = Some(last_inputs);

                // The steps go through the delta rule as a sequence that is `steps` times as long.
                let qkv = qkv.reshape(((), 1 + 2 * steps, heads, head_dim))?;
                let unrolled = |part: Tensor| part.reshape((1, (), heads, head_dim));
                let q = unrolled(qkv.narrow(1, 0, 1)?.repeat((1, steps, 1, 1))?)?;
                let k = unrolled(qkv.narrow(1, 1, steps)?)?;
                let v = unrolled(qkv.narrow(1, 1 + steps, steps)?)?;
                // Up to 2, so that a step can be a reflection.
                let beta = (candle_nn::ops::sigmoid(beta)? * 2.0)?.reshape((1, (), heads))?;
                let cu_seqlens = Vec::from_iter(context.cu_seqlens().iter().map(|start| start * steps));
                let options =
                    Options::new().cu_seqlens(&cu_seqlens).initial_state(state.take()).l2_normalize_qk(true);
                let (o, last_state) = ops::chunk_delta_rule(&q, &k, &v, &beta, &options)?;
                *state = Some(last_state);

                // A token's output is that of its last step.
                let o = o.reshape(((), steps, heads, head_dim))?.narrow(1, steps - 1, 1)?;
                let rms = (o.sqr()?.mean_keepdim(D::Minus1)? + self.norm_eps)?.sqrt()?;
                Ok(o.broadcast_div(&rms)?.broadcast_mul(gain)?.flatten_from(1)?)
            },
        )
    }

    fn width(&self) -> usize {
        self.config.heads * self.config.head_dim
    }

    fn state_size(&self, _length: usize) -> usize {
        self.width() * (self.config.head_dim + (1 + 2 * self.config.steps) * (TAPS - 1))
    }
}

fn main() -> Result<ExitCode> {
    chunkwise::register_mixer::<Config>("delta_product")?;
    if std::env::args_os().len() > 1 {
        return Ok(chunkwise::cli::main());
    }
    for settings in ["delta_product", "{type: delta_product, steps: 3, heads: 1, head_dim: 12}"] {
        chunkwise::check_mixer(settings, &Runtime::new("auto", "f32")?)?;
        println!("{settings} passes the mixer suite");
    }
    Ok(ExitCode::SUCCESS)
}
