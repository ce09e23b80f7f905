//! The updates, and the gradient's norm.

use super::*;

fn muon_step(runtime: &Runtime) -> MuonStep {
    MuonStep {
        lr: 0.1,
        momentum: 0.9,
        weight_decay: 0.5,
        gradient_scale: 0.25,
        iterations: 5,
        dtype: runtime.dtype,
    }
}

/// Weights of these `shapes` start at `size` times a normal draw. Gives them and their moments after three updates.
fn updates_agree(
    shapes: &[Vec<usize>],
    size: f64,
    seed: u64,
    update: impl Fn(&Runtime, usize, &[Parameter]) -> Result<()>,
) -> Result<()> {
    routines_agree(0.01, |runtime @ Runtime { backend, dtype, .. }, place| {
        let mut draw = Draw::new(seed);
        let mut all = |size: f64| {
            shapes
                .iter()
                .map(|shape| place("weight", (draw.normal(shape) * size)?))
                .collect::<Result<Vec<_>>>()
        };
        let weights = all(size)?;
        let moments = Vec::from_iter(all(0.0)?.into_iter().zip(all(0.0)?).map(<[Tensor; 2]>::from));
        for number in 1..4 {
            let gradients = all(1.0)?;
            let parameter =
                |i: usize| Parameter { weight: &weights[i], gradient: &gradients[i], moments: &moments[i] };
            update(runtime, number, &Vec::from_iter((0..shapes.len()).map(parameter)))?;
        }
        let norm = Tensor::new(backend.squared_norm(&weights)?, &candle_core::Device::Cpu)?;
        Ok([backend.round_weights(&weights, *dtype)?, weights, moments.concat(), vec![norm]].concat())
    })
}

fn adamw(runtime: &Runtime, number: usize, parameters: &[Parameter]) -> Result<()> {
    let step =
        AdamStep { lr: 0.3, betas: [0.9, 0.95], eps: 1e-2, weight_decay: 0.1, gradient_scale: 0.5, number };
    runtime.backend.adamw(&step, parameters)
}

/// Two iterations take every path that five do, and magnify rounding less.
fn muon(runtime: &Runtime, _: usize, parameters: &[Parameter]) -> Result<()> {
    runtime.backend.muon(&MuonStep { iterations: 2, ..muon_step(runtime) }, parameters)
}

proptest! {
    #![proptest_config(cases(60))]

    #[test]
    fn adamw_and_the_gradient_norm(lengths in prop::collection::vec(prop_oneof![width(), 1..40_000_usize], 1..4), seed: u64) {
        updates_agree(&Vec::from_iter(lengths.iter().map(|&length| vec![length])), 1.0, seed, adamw)?;
    }

    #[test]
    fn muon_on_matrices_and_stacks(rows in 4..60_usize, cols in 4..60_usize, count in 1..4_usize, seed: u64) {
        updates_agree(&[vec![rows, cols], vec![cols, rows], vec![count, rows, cols], vec![1, cols]], 0.0, seed, muon)?;
    }
}

#[test]
fn more_and_larger_weights_than_one_launch_or_thread_block_takes() -> Result<()> {
    let shapes = [vec![vec![5, 7]; 130], vec![vec![2, 130, 150]]].concat();
    updates_agree(&shapes, 1.0, 0, adamw)?;
    updates_agree(&shapes, 0.0, 0, muon)
}

/// With gradients `U diag(s) V^T`, the update is the same arithmetic on each number of `s` alone.
#[test]
fn two_steps_of_muon_move_each_singular_value_as_the_equations_say() -> Result<()> {
    for (runtime, shape) in
        runtimes().iter().flat_map(|runtime| [[3, 20], [20, 3]].map(|shape| (runtime, shape)))
    {
        // The first three rows of a reflection.
        let frame = |size: usize| -> Result<Tensor> {
            let normal = Draw::new(size as u64).unit(&[1, size]);
            Ok((Tensor::eye(size, normal.dtype(), normal.device())? - (normal.t()?.matmul(&normal)? * 2.0)?)?
                .narrow(0, 0, 3)?)
        };
        let (u, v) = (frame(shape[0])?, frame(shape[1])?);
        let stack = |s: [f64; 3]| -> Result<Tensor> {
            let matrix = u.t()?.matmul(&v.broadcast_mul(&Tensor::new(&s, v.device())?.unsqueeze(1)?)?)?;
            runtime.place_weight(&Tensor::stack(&[&matrix, &matrix.neg()?], 0)?)
        };
        let mut w = [1.0, -2.0, 0.5];
        let mut m = [0.0; 3];
        let weight = stack(w)?;
        let moments = [stack(m)?];
        for g in [[4.0, 1.0, -0.2], [-1.0, 3.0, 0.6]] {
            runtime.backend.muon(
                &muon_step(runtime),
                &[Parameter { weight: &weight, gradient: &stack(g)?, moments: &moments }],
            )?;
            m = [0, 1, 2].map(|i| 0.9 * m[i] + 0.25 * g[i]);
            let ahead = [0, 1, 2].map(|i| 0.9 * m[i] + 0.25 * g[i]);
            let size = ahead.iter().map(|s| s * s).sum::<f64>().sqrt();
            let flat = ahead
                .map(|s| (0..5).fold(s / size, |s, _| 3.4445 * s - 4.7750 * s.powi(3) + 2.0315 * s.powi(5)));
            assert!(flat.iter().all(|s| (0.6..1.3).contains(&s.abs())));
            w = [0, 1, 2].map(|i| 0.95 * w[i] - 0.02 * 20_f64.sqrt() * flat[i]);
        }
        assert_close("the weight", &weight, &stack(w)?, tolerance(runtime, 1e-5, 0.02), 0.0);
    }
    Ok(())
}
