//! The whole family against its definition: one token at a time in f64, with inner gradients from candle.

use candle_core::Var;

use super::*;
use crate::backend::Objective;
use crate::config::AnyMixerConfig;
use crate::testing::{self, Draw, assert_close, numbers, scalar};

const LENGTH: usize = 23;
const WIDTH: usize = 6;

type Candle<T> = candle_core::Result<T>;

/// One head's memory.
struct Definition {
    config: OmegaConfig,
    starts: Vec<Tensor>,
    gain: Option<Tensor>,
}

fn length(x: &Tensor) -> Candle<f64> {
    Ok(scalar(&x.sqr()?.sum_all()?).sqrt())
}

/// Rows with the exponential kernel of the rows of `x` as their dot products: its Cholesky factor.
fn exponential_features(x: &Tensor, sharpness: f64) -> Candle<Tensor> {
    let mut rows = x.matmul(&x.t()?)?.affine(sharpness, -sharpness)?.exp()?.to_vec2::<f64>()?;
    for i in 0..rows.len() {
        for j in 0..=i {
            let rest = rows[i][j] - (0..j).map(|k| rows[i][k] * rows[j][k]).sum::<f64>();
            rows[i][j] = if i == j { rest.sqrt() } else { rest / rows[j][j] };
        }
        rows[i][i + 1..].fill(0.0);
    }
    Tensor::new(rows, x.device())
}

impl Definition {
    fn new(mixer: &OmegaMixer, w: &Weights) -> Result<Self> {
        let weights = mixer.deep.iter().flat_map(|deep| &deep.starts);
        let mut starts = weights.map(|&start| w[start].detached().get(0)).collect::<Candle<Vec<_>>>()?;
        starts.extend(starts.is_empty().then(|| Draw::new(0).uniform(&[WIDTH, WIDTH], |_| 0.0)));
        let gain = mixer.deep.as_ref().and_then(|deep| deep.gain).map(|gain| w[gain].detached().clone());
        Ok(Self { config: mixer.config, starts, gain })
    }

    fn branches(&self) -> usize {
        1 + usize::from(self.config.memory == MemoryKind::GatedMlp)
    }

    /// The first layer's starts meet `x`, and its changes the `features` of that.
    fn answer(&self, changes: &[Tensor], x: &Tensor, features: &Tensor) -> Candle<Tensor> {
        let apply = |index: usize, x: &Tensor| {
            let features = if index < self.branches() { features } else { x };
            x.matmul(&self.starts[index])? + features.matmul(&changes[index])?
        };
        let mut hidden = x.clone();
        for first in (0..changes.len() - 1).step_by(self.branches()) {
            let z = apply(first, &hidden)?;
            let inner = ((&z + (z.powf(3.0)? * 0.044715)?)? * (2.0 / std::f64::consts::PI).sqrt())?;
            let active =
                if self.config.is_variant { ((inner.tanh()? + 1.0)? * (z * 0.5)?)? } else { z.silu()? };
            hidden = if self.branches() == 2 { (active * apply(first + 1, &hidden)?)? } else { active };
        }
        let mut z = apply(changes.len() - 1, &hidden)?;
        if let Some(gain) = &self.gain {
            z = z.broadcast_sub(&z.mean_keepdim(1)?)?;
            z = z.broadcast_div(&(z.sqr()?.mean_keepdim(1)? + 1e-6)?.sqrt()?)?.broadcast_mul(gain)?;
        }
        if changes.len() > 1 { z + x } else { Ok(z) }
    }

    fn orthogonalised(&self, x: &Tensor) -> Candle<Tensor> {
        let [a, b, c] = if self.config.is_variant { [3.4445, -4.7750, 2.0315] } else { [1.5, -0.5, 0.0] };
        (0..self.config.newton_schulz_steps).try_fold((x / length(x)?.hypot(1e-4))?, |x, _| {
            let gram = x.matmul(&x.t()?)?;
            (&x * a)? + ((&gram * b)? + (gram.matmul(&gram)? * c)?)?.matmul(&x)?
        })
    }

    fn token_by_token(&self, x: &Tokens) -> Result<Tensor> {
        let Self { config, starts, gain } = self;
        let at = |x: &Value, t: usize| x.detached().get(t);
        let both = Tensor::cat(&[x.k.detached(), x.q.detached()], 0)?.squeeze(1)?;
        let features = config
            .sharpness()
            .map_or(Ok(both.clone()), |sharpness| exponential_features(&both, sharpness))?;
        let answer = |changes: &[Tensor], row| {
            self.answer(changes, &both.narrow(0, row, 1)?, &features.narrow(0, row, 1)?)
        };
        let zeros = |(index, start): (usize, &Tensor)| {
            let rows = if index < self.branches() { features.dim(1)? } else { start.dim(0)? };
            Tensor::zeros((rows, start.dim(1)?), start.dtype(), start.device())
        };
        let zeros = starts.iter().enumerate().map(zeros).collect::<Candle<Vec<_>>>()?;
        let (mut changes, mut momenta, mut frozen) = (zeros.clone(), zeros.clone(), Vec::new());
        let mut outputs = Vec::new();
        for t in 0..LENGTH {
            if t % config.chunk == 0 {
                frozen = changes
                    .iter()
                    .map(|change| Ok(Var::from_tensor(change)?.into_inner()))
                    .collect::<Candle<_>>()?;
            }
            let mut steps = zeros.clone();
            for (lag, gamma) in numbers(&at(&x.gamma, t)?).into_iter().enumerate().take(t + 1) {
                let (y, v) = (answer(&frozen, t - lag)?, at(&x.v, t - lag)?);
                let loss = if config.objective == Objective::Dot {
                    (y * v)?.neg()?
                } else {
                    ((y - v)?.sqr()? * 0.5)?
                };
                let gradients = loss.sum_all()?.backward()?;
                for (step, matrix) in steps.iter_mut().zip(&frozen) {
                    let gradient = gradients.get(matrix).unwrap().detach();
                    let clips = starts.len() > 1 && !config.is_variant;
                    let clip = if clips { length(&gradient)?.hypot(1.0) } else { 1.0 };
                    *step = (&*step - (gradient * (gamma / clip))?)?;
                }
            }
            let alpha = x.g.as_ref().map_or(1.0, |g| scalar(&at(g, t).unwrap()).exp());
            let gates = x.gates.as_ref().map(|gates| numbers(&at(gates, t).unwrap()));
            for ((change, momentum), mut step) in changes.iter_mut().zip(&mut momenta).zip(steps) {
                if let Some(&[theta, ..]) = gates.as_deref() {
                    *momentum = ((&*momentum * theta)?
                        + (step * if config.is_variant { 1.0 } else { 1.0 - theta })?)?;
                    step = momentum.clone();
                }
                if let Some(&[_, eta]) = gates.as_deref() {
                    step = (self.orthogonalised(&step)?
                        * if config.is_variant { eta } else { eta / config.chunk as f64 })?;
                }
                *change = ((&*change * alpha)? + step)?;
            }
            outputs.push(answer(&changes, LENGTH + t)?);
        }
        Ok((Tensor::stack(&outputs, 0)? / if gain.is_some() { 1.0 } else { (WIDTH as f64).sqrt() })?)
    }
}

/// A mixer with one head and these `options`, its weights, and inputs for its memory.
fn case(options: &str) -> Result<(OmegaMixer, Weights, Tokens)> {
    let model = format!(
        "model: {{pattern: [omega], mixers: {{omega: {{{options}, degree: null, heads: 1, head_dim: {WIDTH}}}}}}}"
    );
    let AnyMixerConfig::Omega(config) = testing::config(&model, &[])?.model.layers[0] else { unreachable!() };
    let mut specs = Vec::new();
    let mut draw = Draw::new(0);
    let mixer = OmegaMixer::new(
        &config,
        ResidualStream { width: 4, norm_eps: 0.0 },
        &mut WeightBuilder::new(&mut specs),
    );
    let w = Weights(specs.iter().map(|spec| draw.uniform(&spec.shape, |u| u - 0.5).into()).collect());
    let gates = [0, 1, 2][config.optimizer as usize];
    // Clipping takes a key's length for that of its exponential features, which holds at exactly one.
    let k = draw.normal(&[LENGTH, 1, WIDTH]);
    let x = Tokens {
        q: draw.unit(&[LENGTH, 1, WIDTH]).into(),
        k: k.broadcast_div(&k.sqr()?.sum_keepdim(2)?.sqrt()?)?.into(),
        v: draw.normal(&[LENGTH, 1, WIDTH]).into(),
        gamma: draw.uniform(&[LENGTH, 1, config.window], |u| 0.1 * u).into(),
        g: (config.projections.rule.gates(1) > 0).then(|| draw.uniform(&[LENGTH, 1], |u| -0.3 * u).into()),
        gates: (gates > 0).then(|| draw.uniform(&[LENGTH, 1, gates], |u| u).into()),
    };
    Ok((mixer, w, x))
}

fn output(mixer: &OmegaMixer, w: &Weights, x: &Tokens) -> Result<Tensor> {
    Ok(mixer.run(w, x, &[Span { own: 0..LENGTH, first: 0 }], None)?.detached().clone())
}

fn equals_its_definition(options: &str) -> Result<()> {
    let (mixer, w, x) = case(options)?;
    assert_close(
        options,
        &output(&mixer, &w, &x)?,
        &Definition::new(&mixer, &w)?.token_by_token(&x)?,
        1e-10,
        0.0,
    );
    Ok(())
}

#[test]
fn every_member_of_the_family_equals_its_token_by_token_definition() -> Result<()> {
    for memory in ["matrix", "mlp", "gated_mlp", "gated_mlp, memory_depth: 3"] {
        for optimizer in ["descent", "momentum", "newton_schulz", "momentum, exponential: true"] {
            for rest in ["objective: dot, window: 7, chunk: 3", "window: 3, chunk: 5"] {
                for variant in ["null", "titans"] {
                    equals_its_definition(&format!(
                        "variant: {variant}, memory: {memory}, optimizer: {optimizer}, {rest}"
                    ))?;
                }
            }
        }
    }
    Ok(())
}

#[test]
fn every_variant_equals_its_token_by_token_definition() -> Result<()> {
    let variants =
        ["titans", "omeganet", "atlas", "atlas_plus", "dla", "swla", "dot", "deep_transformer", "swdt"];
    variants
        .iter()
        .try_for_each(|variant| equals_its_definition(&format!("variant: {variant}, chunk: 4")))?;
    equals_its_definition("variant: dot, window: 7, chunk: 3, memory_depth: 4")
}

/// The paper's equation 42, and the delta rule in its kernel: `o_t = sum_i kappa(q_t, k_i) u_i`.
#[test]
fn a_matrix_under_the_exponential_kernel_is_unnormalised_attention() -> Result<()> {
    for (variant, erases) in [("deep_transformer", 0.0), ("dot, window: 1", 1.0)] {
        let (mixer, w, x) = case(&format!("variant: {variant}, memory: matrix, sharpness: 3"))?;
        let [q, k, v, gamma] = [&x.q, &x.k, &x.v, &x.gamma].map(|x| x.detached().squeeze(1).unwrap());
        let mut u = Vec::new();
        let mut outputs = Vec::new();
        for t in 0..LENGTH {
            let read = |x: &Tensor, u: &[Tensor]| {
                u.iter().enumerate().try_fold(v.get(t)?.zeros_like()?, |sum, (i, u)| {
                    sum + (u * (3.0 * scalar(&(x.get(t)? * k.get(i)?)?.sum_all()?) - 3.0).exp())?
                })
            };
            u.push(((v.get(t)? - (read(&k, &u)? * erases)?)? * scalar(&gamma.get(t)?))?);
            outputs.push((read(&q, &u)? / (WIDTH as f64).sqrt())?);
        }
        assert_close(variant, &output(&mixer, &w, &x)?.squeeze(1)?, &Tensor::stack(&outputs, 0)?, 1e-12, 0.0);
    }
    Ok(())
}

#[test]
fn polynomial_features_give_the_truncated_exponential_of_the_dot_product() -> Result<()> {
    let mut specs = Vec::new();
    let features = Features::new(5, 3, &mut WeightBuilder::new(&mut specs));
    let x = Draw::new(0).normal(&[2, 1, 5]);
    let phi = features.of(&Weights(vec![Draw::new(0).uniform(&[4], |_| 0.0).into()]), &x.clone().into())?;
    let dot = |x: &Tensor| Ok::<_, crate::Error>(scalar(&(x.get(0)? * x.get(1)?)?.sum_all()?));
    let series = |z: f64| 1.0 + z + z * z / 2.0 + z * z * z / 6.0;
    assert_eq!(phi.dims(), [2, 1, 56]);
    assert!((dot(phi.detached())? - series(dot(&x)?) / series(1.0)).abs() < 1e-12);
    Ok(())
}
