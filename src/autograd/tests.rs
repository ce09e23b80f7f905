//! The tape, and the ops that are more than one kernel.

use candle_core::{Tensor, Var};

use super::*;
use crate::testing::{Draw, assert_close, numbers, on_host, runtimes, scalar, tolerance};

#[test]
fn sliced_cross_entropy_equals_the_loss_of_whole_logits() -> Result<()> {
    let tokens = 900;
    let vocabulary = 5000;
    let mut draw = Draw::new(0);
    let x = Var::from_tensor(&draw.normal(&[tokens, 8]))?;
    let head = Var::from_tensor(&draw.normal(&[vocabulary, 8]))?;
    let logits = x.matmul(&head.t()?)?;
    let mut targets = draw.ids(tokens, vocabulary);
    let best = logits.argmax(1)?.to_vec1::<u32>()?;
    (1..tokens).step_by(9).for_each(|row| targets[row] = best[row]);
    (0..tokens).step_by(3).for_each(|row| targets[row] = UNSCORED);
    let (rows, scored): (Vec<u32>, Vec<u32>) =
        (0..).zip(&targets).filter(|(_, target)| **target != UNSCORED).unzip();
    let logits = logits.index_select(&Tensor::new(rows, x.device())?, 0)?;
    let chosen = logits.gather(&Tensor::new(scored, x.device())?.unsqueeze(1)?, 1)?;
    let want = (logits.exp()?.sum(1)?.log()?.sum_all()? - chosen.sum_all()?)?;
    let want_gradients = want.backward()?;

    for runtime in runtimes() {
        let tape = Tape::default();
        let input = tape.track(runtime.place("x", &x.detach())?);
        let weight = tape.track(runtime.place_weight(&head.detach())?);
        let scored = loss::in_slices(&input, &weight, &targets, 256)?;
        let score = scored.score()?;
        let seeds = scored.seeds;
        let frozen = cross_entropy(&input, &weight.detached().clone().into(), &targets)?.seeds;
        assert!(frozen.len() == 1 && frozen[0].1.dims() == [600, 8], "a frozen head gets no gradient");
        assert!((score.nats / scalar(&want) - 1.0).abs() < tolerance(&runtime, 1e-6, 1e-3), "{runtime}");
        let hits = targets.iter().zip(&best).filter(|(a, b)| a == b).count();
        assert!(
            score.tokens == 600 && score.hits.abs_diff(hits) as f64 <= tolerance(&runtime, 0.0, 5.0),
            "{runtime}"
        );
        let gradients = tape.backward(seeds)?;
        for (name, value, variable) in [("x", input, &x), ("head", weight, &head)] {
            let want = want_gradients.get(variable).unwrap();
            assert_close(name, &gradients.of(&value).unwrap(), want, tolerance(&runtime, 1e-5, 0.02), 0.0);
        }
    }
    Ok(())
}

#[test]
fn an_unused_half_of_a_split_has_a_gradient_of_zero() -> Result<()> {
    for (runtime, used) in runtimes().into_iter().zip([0, 1].into_iter().cycle()) {
        let tape = Tape::default();
        let x = tape.track(runtime.place("x", &Draw::new(0).normal(&[2, 3]))?);
        let halves = <[Value; 2]>::from(split(&x, 1, 1)?);
        let gradients = tape.backward([(halves[used].clone(), halves[used].detached().ones_like()?)])?;
        assert_eq!(numbers(&gradients.of(&x).unwrap()), [[1.0, 0.0, 0.0], [0.0, 1.0, 1.0]][used].repeat(2));
    }
    Ok(())
}

#[test]
fn gradients_add_up_over_uses_and_a_cut_graph_is_an_error() -> Result<()> {
    let tape = Tape::default();
    let [x, w, unused] =
        [3.0, 5.0, 7.0].map(|value| tape.track(Tensor::new(&[[value]], &candle_core::Device::Cpu).unwrap()));
    // x + (x w) w, plus a term that does not pass gradients on.
    let y = linear_add(Some(&x), &linear(&x, &w)?, &w)?;
    let y = linear_add(Some(&y), &unused.detached().clone().into(), &x.detached().clone().into())?;
    let one = y.detached().ones_like()?;
    let gradients = tape.backward([(y, one)])?;
    assert_eq!([scalar(&gradients.of(&x).unwrap()), scalar(&gradients.of(&w).unwrap())], [26.0, 30.0]);
    assert!(gradients.of(&unused).is_none());
    Ok(())
}

#[test]
fn a_shape_error_names_the_op_the_input_and_both_shapes() {
    let mut draw = Draw::new(0);
    let [q, k, v] = [[4, 2, 8], [4, 2, 6], [4, 2, 8]].map(|shape| Value::from(draw.normal(&shape)));
    let error = attention(Attention::within(&Segments::uniform(1, 4), None, 8), q, k, v).err().unwrap();
    assert_eq!(error.to_string(), "attention: k is [4, 2, 6], but must be [4, 2, 8]");
}

#[test]
fn path_equals_its_definition_forward_and_backward() -> Result<()> {
    // Lengths, then heads, key heads, and the sizes of keys and values.
    let cases: [(&[usize], _); 7] = [
        (&[1], [1, 1, 3, 2]),
        (&[5, 0, 2], [2, 2, 16, 16]),
        (&[64, 65], [2, 1, 8, 5]),
        (&[129], [1, 1, 33, 17]),
        (&[200, 3, 70], [4, 2, 6, 9]),
        // All reflections, in which no rounding error ever fades.
        (&[330], [1, 1, 4, 4]),
        (&[70], [1, 1, 128, 128]),
    ];
    for (seed, (lengths, [heads, key_heads, key_dim, value_dim])) in (0..).zip(cases) {
        let mut draw = Draw::new(seed);
        let segments = Segments::from_lengths(lengths.iter().copied());
        let n = segments.tokens();
        let keys = [segments.tokens(), key_heads, key_dim];
        let mut x = vec![
            ("q", draw.normal(&[n, heads, key_dim])),
            ("k", draw.normal(&keys)),
            ("v", draw.normal(&[n, key_heads, value_dim])),
            ("w", draw.unit(&keys)),
            ("beta", draw.uniform(&keys[..2], |u| if seed == 5 { 2.0 - 0.01 * u } else { 2.0 * u })),
        ];
        x.extend((seed % 2 == 0).then(|| ("g", draw.uniform(&[n, heads], |u| -0.05 * u))));
        let dy = draw.normal(&[n, heads, value_dim]);
        for runtime in runtimes() {
            let run = |exact: bool| -> Result<Vec<Tensor>> {
                let place =
                    |name, x: &Tensor| runtime.place(name, x).map(|x| if exact { on_host(&x) } else { x });
                let tape = Tape::default();
                let x =
                    x.iter().map(|(name, x)| Ok(tape.track(place(name, x)?))).collect::<Result<Vec<_>>>()?;
                let attention = AttentionInputs {
                    q: x[0].clone(),
                    k: x[1].clone(),
                    v: x[2].clone(),
                    g: x.get(5).cloned(),
                };
                let inputs = PathInputs { attention, w: x[3].clone(), beta: x[4].clone() };
                let o = if exact { inputs.reference(&segments)? } else { path(&inputs, &segments, None)? };
                let gradients = tape.backward([(o.clone(), place("o", &dy)?)])?;
                let gradient = |x: &Value| gradients.of(x).map_or_else(|| x.detached().zeros_like(), Ok);
                Ok(x.iter().map(gradient).chain([Ok(o.detached().clone())]).collect::<Result<_, _>>()?)
            };
            for (index, (got, want)) in run(false)?.iter().zip(run(true)?).enumerate() {
                assert_close(
                    &format!("{lengths:?}, result {index} on {runtime}"),
                    got,
                    &want,
                    tolerance(&runtime, 2e-5, 0.02),
                    0.5,
                );
            }
        }
    }
    Ok(())
}
