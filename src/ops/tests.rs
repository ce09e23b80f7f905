//! The tape, and the ops that are more than one kernel.

use candle_core::{Tensor, Var};

use super::*;
use crate::testing::{Draw, assert_close, numbers, runtimes, scalar, tolerance};

/// A vocabulary this large makes slices of 256 rows, so there are three.
#[test]
fn sliced_cross_entropy_equals_the_loss_of_whole_logits() -> Result<()> {
    let (tokens, vocabulary, mut draw) = (900, 5000, Draw::new(0));
    let (x, head) =
        (Var::from_tensor(&draw.normal(&[tokens, 8]))?, Var::from_tensor(&draw.normal(&[vocabulary, 8]))?);
    let logits = x.matmul(&head.t()?)?;
    let (mut targets, best) = (draw.ids(tokens, vocabulary), logits.argmax(1)?.to_vec1::<u32>()?);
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
        let (input, weight) =
            (tape.track(runtime.place("x", &x.detach())?), tape.track(runtime.place_weight(&head.detach())?));
        let CrossEntropy { score, seeds, .. } = cross_entropy(&input, &weight, &targets)?;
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
    let y = linear_onto(Some(&x), &linear(&x, &w)?, &w)?;
    let y = linear_onto(Some(&y), &unused.detached().clone().into(), &x.detached().clone().into())?;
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
