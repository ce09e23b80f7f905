//! Every backend against the reference, forward and backward, over seeded awkward shapes; and the
//! reference's own hand-written gradients against finite differences.

mod attention;
mod decode;
mod matmul;
mod omega;
mod optimizer;
mod recurrence;
mod routing;
mod rows;
#[cfg(feature = "cuda")]
mod simulated;

use candle_core::{DType, Tensor};
use proptest::prelude::*;

use super::reference::Reference;
use super::*;
use crate::Runtime;
use crate::testing::{
    Draw, assert_close, bits, cases, numbers, on_host, runtimes, scalar, tolerance, with_threads,
};
use attention::AttentionCase;
use recurrence::RecurrenceCase;

#[track_caller]
fn assert_agrees(runtime: &Runtime, what: &str, got: &Tensor, want: &Tensor, floor: f64) {
    assert_close(&format!("{what} on {runtime}"), got, want, tolerance(runtime, 1e-5, 0.02), floor);
}

/// `x` as `runtime` would hold it under `name`, for the reference to start from the same numbers.
fn rounded(runtime: &Runtime, name: &str, x: &Tensor) -> Result<Tensor> {
    Ok(on_host(&runtime.place(name, x)?))
}

/// The outputs of both kinds of pass, then the gradients, each with a name.
fn results<O: Op>(runtime: &Runtime, op: &O, inputs: &O::Inputs<Tensor>) -> Result<Vec<(String, Tensor)>>
where
    dyn Backend: Kernel<O>,
{
    let kernel = runtime.backend;
    let inputs = &O::map(inputs, |name, x| runtime.place(name, x))?;
    op.check(inputs)?;
    let Forward { outputs, saved } = kernel.forward(op, inputs, Pass::Training)?;
    // These are exact in bf16. With a mean of zero they would now and then sum to nothing but rounding errors.
    let mut draw = Draw::new(1);
    let mut upstream = |y: &Tensor| {
        Ok(draw
            .uniform(y.dims(), |u| (192.0 * u).round() / 64.0 - 1.0)
            .to_dtype(y.dtype())?
            .to_device(y.device())?)
    };
    let upstream = outputs.iter().map(&mut upstream).collect::<Result<Vec<_>>>()?;
    let gradients = O::list(&kernel.backward(op, inputs, &saved, &upstream)?);
    let outputs = outputs.into_iter().chain(kernel.forward(op, inputs, Pass::Inference)?.outputs);
    let outputs = outputs.enumerate().map(|(index, y)| (format!("output {index}"), y));
    Ok(outputs.chain(gradients.into_iter().map(|(name, gradient)| (format!("d{name}"), gradient))).collect())
}

/// Holds one backend against the reference. An error counts relative to the expected tensor, or to `floor`
/// where that is larger: some gradients are differences that all but vanish.
fn agree_on<O: Op>(runtime: &Runtime, op: &O, inputs: &O::Inputs<Tensor>, floor: f64) -> Result<()>
where
    dyn Backend: Kernel<O>,
{
    let expected = results(&Runtime::reference(), op, &O::map(inputs, |name, x| rounded(runtime, name, x))?)?;
    for ((name, got), (_, want)) in results(runtime, op, inputs)?.iter().zip(&expected) {
        assert_agrees(runtime, name, got, want, floor);
    }
    Ok(())
}

fn agree<O: Op>(op: &O, inputs: &O::Inputs<Tensor>, floor: f64) -> Result<()>
where
    dyn Backend: Kernel<O>,
{
    runtimes().iter().try_for_each(|runtime| agree_on(runtime, op, inputs, floor))
}

/// The same for routines without a gradient. `run` gets a runtime, and a way to put a named tensor on it.
fn routines_agree(
    floor: f64,
    run: impl Fn(&Runtime, &dyn Fn(&str, Tensor) -> Result<Tensor>) -> Result<Vec<Tensor>>,
) -> Result<()> {
    for runtime in runtimes() {
        let expected = run(&Runtime::reference(), &|name, x| rounded(&runtime, name, &x))?;
        let got = run(&runtime, &|name, x| runtime.place(name, &x))?;
        assert_eq!(got.len(), expected.len());
        for (index, (got, want)) in got.iter().zip(&expected).enumerate() {
            assert_agrees(&runtime, &format!("result {index}"), got, want, floor);
        }
    }
    Ok(())
}

/// Lengths at and around the edges of vectors, chunks and tiles.
fn length() -> impl Strategy<Value = usize> {
    prop_oneof![prop::sample::select(&[0, 1, 2, 3, 15, 16, 17, 31, 32, 33, 63, 64, 65][..]), 0..150_usize]
}

fn lengths() -> impl Strategy<Value = Vec<usize>> {
    prop::collection::vec(length(), 1..4)
}

fn segments() -> impl Strategy<Value = Segments> {
    lengths().prop_map(Segments::from_lengths).prop_filter("some tokens", |segments| segments.tokens() > 0)
}

fn width() -> impl Strategy<Value = usize> {
    prop_oneof![prop::sample::select(&[1, 2, 16, 17, 48, 60, 64][..]), 1..90_usize]
}

fn heads() -> impl Strategy<Value = Heads> {
    (1..3_usize, 1..4_usize, width(), width()).prop_map(|(key_heads, group, key_dim, value_dim)| Heads {
        count: key_heads * group,
        group,
        key_dim,
        value_dim,
    })
}

#[test]
fn the_thread_count_changes_no_bit() -> Result<()> {
    let runtime = &runtimes()[0];
    let run = || -> Result<Vec<Vec<u64>>> {
        let mut all = Vec::new();
        for case in [RecurrenceCase::kda(&[200], 1, 64, 64), RecurrenceCase::kda(&[70, 0, 33], 3, 20, 40)] {
            let (op, inputs) = case.build()?;
            all.extend(results(runtime, &op, &inputs)?);
        }
        let heads = Heads { count: 4, group: 2, key_dim: 24, value_dim: 16 };
        let (op, inputs) = AttentionCase::new(vec![(200, 0, 0), (9, 5, 1)], heads, None).build();
        all.extend(results(runtime, &op, &inputs)?);
        let [a, b] = [[301, 600], [333, 600]].map(|shape| runtime.place("x", &Draw::new(0).normal(&shape)));
        all.push((String::new(), runtime.backend.matmul(&[(a?, b?.t()?)], None, DType::F32)?));
        Ok(all.iter().map(|(_, x)| bits(x)).collect())
    };
    let alone = with_threads(1, run)?;
    for threads in [2, 3, 7] {
        assert!(with_threads(threads, run)? == alone, "{threads} threads differ from one");
    }
    Ok(())
}

/// Moves each input along a random direction, and compares the change with what its gradient predicts.
fn check_by_differences<O: Op>(op: &O, inputs: &O::Inputs<Tensor>) -> Result<()>
where
    Reference: Kernel<O>,
{
    const STEP: f64 = 1e-5;
    let outputs = Reference.forward(op, inputs, Pass::Training)?.outputs;
    let mut draw = Draw::new(2);
    let upstream: Vec<Tensor> = outputs.iter().map(|y| draw.normal(y.dims())).collect();
    for (name, gradient) in O::list(&Reference.backward(op, inputs, &[], &upstream)?) {
        let direction = draw.normal(gradient.dims());
        let loss = |step: f64| -> Result<f64> {
            let moved = O::map(inputs, |input, x| {
                Ok(if input == name { (x + (&direction * step)?)? } else { x.clone() })
            })?;
            let outputs = Reference.forward(op, &moved, Pass::Inference)?.outputs;
            outputs.iter().zip(&upstream).map(|(y, dy)| Ok(scalar(&(y * dy)?.sum_all()?))).sum()
        };
        let measured = (loss(STEP)? - loss(-STEP)?) / (2.0 * STEP);
        let predicted = scalar(&(gradient * &direction)?.sum_all()?);
        assert!(
            (measured / predicted - 1.0).abs() < 1e-6,
            "d{name}: {predicted}, but differences give {measured}"
        );
    }
    Ok(())
}
