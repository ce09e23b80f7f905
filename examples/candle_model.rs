//! A plain candle-nn model with our KDA layer, trained by candle's AdamW to recall the value that followed a key.
//!
//! `cargo run --release --example candle_model` fails unless it learns.

use candle_core::{D, DType, Device, Module, Result, Tensor, bail};
use candle_nn::{AdamW, Embedding, Linear, Optimizer, RmsNorm, VarBuilder, VarMap};
use chunkwise::nn::MixerLayer;
use rand::prelude::*;

const WIDTH: usize = 64;
/// The tokens below this are keys, and as many above it are values.
const KEYS: u32 = 16;
const PAIRS: usize = 6;

struct Model {
    embedding: Embedding,
    norm: RmsNorm,
    kda: MixerLayer,
    head: Linear,
}

impl Model {
    fn new(vb: VarBuilder) -> Result<Self> {
        let vocabulary = 2 * KEYS as usize;
        Ok(Self {
            embedding: candle_nn::embedding(vocabulary, WIDTH, vb.pp("embedding"))?,
            norm: candle_nn::rms_norm(WIDTH, 1e-5, vb.pp("norm"))?,
            kda: MixerLayer::new("{type: kda, heads: 2}", WIDTH, vb.pp("kda"))?,
            head: candle_nn::linear(WIDTH, vocabulary, vb.pp("head"))?,
        })
    }

    /// The logits at each of the queries, which come last.
    fn forward(&self, ids: &Tensor) -> Result<Tensor> {
        let x = self.embedding.forward(ids)?;
        // `RmsNorm::forward` has no backward pass.
        let x = (self.kda.forward(&self.norm.forward_diff(&x)?)? + x)?;
        self.head.forward(&x.narrow(1, 2 * PAIRS, PAIRS)?.flatten_to(1)?)
    }
}

/// Sequences of pairs that go on with their keys in another order, and the values of those keys.
fn batch(size: usize, random: &mut StdRng, device: &Device) -> Result<(Tensor, Tensor)> {
    let mut ids = Vec::new();
    let mut answers = Vec::new();
    for _ in 0..size {
        let mut keys = (0..KEYS).choose_multiple(random, PAIRS);
        keys.shuffle(random);
        let mut pairs =
            Vec::from_iter(keys.into_iter().map(|key| [key, KEYS + random.random_range(0..KEYS)]));
        ids.extend(pairs.concat());
        pairs.shuffle(random);
        ids.extend(pairs.iter().map(|[key, _]| key));
        answers.extend(pairs.iter().map(|[_, value]| *value));
    }
    Ok((Tensor::from_vec(ids, (size, 3 * PAIRS), device)?, Tensor::new(answers, device)?))
}

fn main() -> Result<()> {
    let device = Device::cuda_if_available(0)?;
    let weights = VarMap::new();
    let model = Model::new(VarBuilder::from_varmap(&weights, DType::F32, &device))?;
    let mut optimizer = AdamW::new_lr(weights.all_vars(), 3e-3)?;
    let mut random = StdRng::seed_from_u64(0);
    let (test_ids, test_answers) = batch(256, &mut random, &device)?;

    for step in 1..=3000 {
        let (ids, answers) = batch(32, &mut random, &device)?;
        let loss = candle_nn::loss::cross_entropy(&model.forward(&ids)?, &answers)?;
        optimizer.backward_step(&loss)?;
        if step % 50 == 0 {
            let correct = model.forward(&test_ids)?.argmax(D::Minus1)?.eq(&test_answers)?;
            let accuracy = correct.to_dtype(DType::F32)?.mean_all()?.to_scalar::<f32>()?;
            println!("step {step}: loss {:.3}, accuracy {:.1}%", loss.to_scalar::<f32>()?, 100.0 * accuracy);
            if accuracy > 0.98 {
                return Ok(());
            }
        }
    }
    bail!("the model did not reach 98%")
}
