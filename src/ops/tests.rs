//! The tape, and the ops that are more than one kernel.

use candle_core::{DType, Tensor, Var};

use super::*;
use crate::testing::{Draw, assert_close, scalar};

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
    let want_gradients = (&want * 0.5)?.backward()?;

    let tape = Tape::default();
    let [x32, head32] = [&x, &head].map(|x| tape.track(x.detach().to_dtype(DType::F32).unwrap()));
    let (loss, score) = cross_entropy(&x32, &head32, &targets)?;
    assert_close("loss", loss.detached(), &want, 1e-6, 0.0);
    assert_eq!((score.tokens, score.hits), (600, targets.iter().zip(&best).filter(|(a, b)| a == b).count()));
    let gradients = tape.backward([(loss, Tensor::new(0.5_f32, x.device())?)])?;
    for (name, value, variable) in [("x", x32, x), ("head", head32, head)] {
        assert_close(name, &gradients.of(name, &value)?, want_gradients.get(&variable).unwrap(), 1e-5, 0.0);
    }
    Ok(())
}

#[test]
fn gradients_add_up_over_uses_and_a_cut_graph_is_an_error() -> Result<()> {
    let tape = Tape::default();
    let [x, w, unused] =
        [3.0, 5.0, 7.0].map(|value| tape.track(Tensor::new(&[[value]], &candle_core::Device::Cpu).unwrap()));
    // x + (x w) w, plus a term that does not pass gradients on.
    let y = linear_onto(&x, &linear(&x, &w)?, &w)?;
    let y = linear_onto(&y, &unused.detached().clone().into(), &x.detached().clone().into())?;
    let one = y.detached().ones_like()?;
    let gradients = tape.backward([(y, one)])?;
    assert_eq!([scalar(&gradients.of("x", &x)?), scalar(&gradients.of("w", &w)?)], [26.0, 30.0]);
    assert!(gradients.of("unused", &unused).unwrap_err().to_string().contains("no gradient reached unused"));
    Ok(())
}

#[test]
fn a_shape_error_names_the_op_the_input_and_both_shapes() {
    let mut draw = Draw::new(0);
    let [q, k, v] = [[4, 2, 8], [4, 2, 6], [4, 2, 8]].map(|shape| Value::from(draw.normal(&shape)));
    let error = attention(Attention::within(&Segments::uniform(1, 4), None, 8), q, k, v).err().unwrap();
    assert_eq!(error.to_string(), "attention: k is [4, 2, 6], but must be [4, 2, 8]");
}
