//! The whole family against its definition: one token at a time in f64, with inner gradients from candle.

use candle_core::Var;

use super::*;
use crate::backend::Objective;
use crate::config::AnyMixerConfig;
use crate::testing::{self, Draw, assert_close, numbers, scalar};

/// One head's memory, as a function of its matrices.
fn answer(config: &OmegaConfig, matrices: &[Tensor], x: &Tensor) -> candle_core::Result<Tensor> {
    let hidden = match matrices {
        [matrix] => return x.matmul(matrix),
        [gate, _] => x.matmul(gate)?.silu()?,
        _ => (x.matmul(&matrices[0])?.silu()? * x.matmul(&matrices[1])?)?,
    };
    hidden.matmul(&matrices[matrices.len() - 1])? + x.narrow(1, 0, config.projections.value_dim)?
}

fn length(x: &Tensor) -> candle_core::Result<f64> {
    Ok(scalar(&x.sqr()?.sum_all()?).sqrt())
}

fn token_by_token(config: &OmegaConfig, starts: &[Tensor], x: &Tokens) -> Result<Tensor> {
    let at = |x: &Value, t: usize| x.detached().get(t);
    let mut changes = starts.iter().map(Tensor::zeros_like).collect::<Result<Vec<_>, _>>()?;
    let mut momenta = changes.clone();
    let mut frozen = Vec::new();
    let mut outputs = Vec::new();
    let now = |changes: &[Tensor]| {
        starts.iter().zip(changes).map(|(start, change)| start + change).collect::<Result<Vec<_>, _>>()
    };
    for t in 0..x.q.dims()[0] {
        if t % config.chunk == 0 {
            frozen = now(&changes)?
                .iter()
                .map(|matrix| Ok(Var::from_tensor(matrix)?.into_inner()))
                .collect::<Result<_>>()?;
        }
        let mut steps = starts.iter().map(Tensor::zeros_like).collect::<Result<Vec<_>, _>>()?;
        for (lag, gamma) in numbers(&at(&x.gamma, t)?).into_iter().enumerate().take(t + 1) {
            let y = answer(config, &frozen, &at(&x.k, t - lag)?)?;
            let v = at(&x.v, t - lag)?;
            let loss =
                if config.objective == Objective::Dot { (y * v)?.neg()? } else { ((y - v)?.sqr()? * 0.5)? };
            let gradients = loss.sum_all()?.backward()?;
            for (step, matrix) in steps.iter_mut().zip(&frozen) {
                let gradient = gradients.get(matrix).unwrap().detach();
                let clip = if starts.len() > 1 { length(&gradient)?.hypot(1.0) } else { 1.0 };
                *step = (&*step - (gradient * (gamma / clip))?)?;
            }
        }
        let alpha = scalar(&at(x.g.as_ref().unwrap(), t)?).exp();
        let gates = x.gates.as_ref().map(|gates| numbers(&at(gates, t).unwrap()));
        for ((change, momentum), mut step) in changes.iter_mut().zip(&mut momenta).zip(steps) {
            if let Some(gates) = &gates {
                *momentum = ((&*momentum * gates[0])? + (step * (1.0 - gates[0]))?)?;
                step = momentum.clone();
            }
            if let Some(&[_, size]) = gates.as_deref() {
                step = (&step / length(&step)?.hypot(1e-4))?;
                for _ in 0..config.newton_schulz_steps {
                    step = ((&step * 1.5)? - (step.matmul(&step.t()?)?.matmul(&step)? * 0.5)?)?;
                }
                step = (step * (size / config.chunk as f64))?;
            }
            *change = ((&*change * alpha)? + step)?;
        }
        outputs.push(answer(config, &now(&changes)?, &at(&x.q, t)?)?);
    }
    Ok((Tensor::stack(&outputs, 0)? / (config.features() as f64).sqrt())?)
}

#[test]
fn every_member_of_the_family_equals_its_token_by_token_definition() -> Result<()> {
    const LENGTH: usize = 23;
    let choices =
        |key, values: &[&str]| values.iter().map(|value| format!("{key}: {value}")).collect::<Vec<_>>();
    for memory in choices("memory", &["matrix", "mlp", "gated_mlp"]) {
        for optimizer in choices("optimizer", &["descent", "momentum", "newton_schulz"]) {
            for rest in ["objective: dot, window: 7, chunk: 3", "window: 3, chunk: 5"] {
                let options = format!("{memory}, {optimizer}, {rest}, heads: 1, head_dim: 6");
                let model = testing::config(
                    &format!("model: {{pattern: [omega], mixers: {{omega: {{{options}}}}}}}"),
                    &[],
                )?
                .model;
                let AnyMixerConfig::Omega(config) = &model.layers[0] else { unreachable!() };
                let mut specs = Vec::new();
                let mut draw = Draw::new(0);
                let mixer = OmegaMixer::new(
                    config,
                    ResidualStream { width: 4, norm_eps: 0.0 },
                    &mut WeightBuilder::new(&mut specs),
                );
                let w =
                    Weights(specs.iter().map(|spec| draw.uniform(&spec.shape, |u| u - 0.5).into()).collect());
                let gates = [0, 1, 2][config.optimizer as usize];
                let x = Tokens {
                    q: draw.unit(&[LENGTH, 1, 6]).into(),
                    k: draw.unit(&[LENGTH, 1, 6]).into(),
                    v: draw.normal(&[LENGTH, 1, 6]).into(),
                    gamma: draw.uniform(&[LENGTH, 1, config.window], |u| 0.1 * u).into(),
                    g: Some(draw.uniform(&[LENGTH, 1], |u| -0.3 * u).into()),
                    gates: (gates > 0).then(|| draw.uniform(&[LENGTH, 1, gates], |u| u).into()),
                };
                let mut starts: Vec<Tensor> = mixer
                    .deep
                    .iter()
                    .flat_map(|deep| &deep.starts)
                    .map(|&start| w[start].detached().get(0).unwrap())
                    .collect();
                starts.extend(starts.is_empty().then(|| draw.uniform(&[6, 6], |_| 0.0)));
                let got = mixer.run(&w, &x, &[Span { own: 0..LENGTH, first: 0 }], &mut Vec::new())?;
                assert_close(&options, got.detached(), &token_by_token(config, &starts, &x)?, 1e-10, 0.0);
            }
        }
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
