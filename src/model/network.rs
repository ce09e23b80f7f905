//! The builder: one block type and one network type, for any pattern of mixers.

use candle_core::{Device, Tensor};
use rayon::prelude::*;

use crate::config::{MixerConfig, ModelConfig};
use crate::layers::{
    self, Cache, Call, Declare, Mixer, Purpose, Stream, SwiGlu, Weight, WeightSpec, Weights,
};
use crate::ops::{self, CrossEntropy, Score, Segments, Tape, Value};
use crate::{Result, Runtime, backend, random};

/// Sequences of tokens, each position with the token to predict there or [`ops::UNSCORED`].
pub struct Batch {
    pub ids: Vec<u32>,
    pub targets: Vec<u32>,
    pub segments: Segments,
}

/// What a batch adds to a step.
#[derive(Default)]
pub struct Lesson {
    pub score: Score,
    /// The layers' own losses, times the number of scored tokens.
    pub own_loss: Option<f64>,
    /// For each router, how many tokens went each way.
    pub loads: Vec<(Weight, Vec<f64>)>,
    /// For each weight that is trained, the gradient of the loss summed over the scored positions.
    pub gradients: Vec<Tensor>,
}

impl Lesson {
    /// The sum with an earlier one, which may be empty.
    pub fn plus(mut self, earlier: Self) -> Result<Self> {
        self.score += earlier.score;
        self.own_loss = self.own_loss.map(|loss| loss + earlier.own_loss.unwrap_or(0.0));
        for ((_, counts), (_, more)) in self.loads.iter_mut().zip(earlier.loads) {
            counts.iter_mut().zip(more).for_each(|(count, more)| *count += more);
        }
        for (gradient, sum) in self.gradients.iter_mut().zip(earlier.gradients) {
            *gradient = backend::of(&sum)?.add(&sum, gradient)?;
        }
        Ok(self)
    }
}

/// Pre-norm: `x += W mixer(norm(x))`, then `x += ffn(norm(x))`.
struct Block {
    mixer_norm: Weight,
    mixer: Box<dyn Mixer>,
    output: Weight,
    /// With its norm.
    ffn: Option<(Weight, SwiGlu)>,
}

impl Block {
    fn new(mixer: &MixerConfig, ffn_size: Option<usize>, stream: Stream, declare: &mut Declare) -> Self {
        let mixer_norm = declare.norm("input_layernorm", stream.width);
        let mixer = layers::mixer(mixer, stream, &mut declare.within("self_attn"));
        let output = declare.matrix("self_attn.o_proj", stream.width, mixer.width());
        let ffn = ffn_size.map(|size| {
            (
                declare.norm("post_attention_layernorm", stream.width),
                SwiGlu::new(size, stream, &mut declare.within("mlp")),
            )
        });
        Self { mixer_norm, mixer, output, ffn }
    }

    fn forward(&self, call: &mut Call, eps: f64, x: &Value, cache: Option<&mut Cache>) -> Result<Value> {
        let w = call.w;
        let mixed = self.mixer.forward(call, &ops::rms_norm(x, &w[self.mixer_norm], eps)?, cache)?;
        let x = ops::linear_onto(x, &mixed, &w[self.output])?;
        match &self.ffn {
            Some((norm, ffn)) => ffn.forward(w, &ops::rms_norm(&x, &w[*norm], eps)?, &x),
            None => Ok(x),
        }
    }

    fn activations(&self, width: usize, length: usize) -> f64 {
        let ffn = self.ffn.as_ref().map_or(0.0, |(_, ffn)| ffn.activations(length));
        4.0 * width as f64 * length as f64 + self.mixer.activations(length) + ffn
    }
}

/// A language model's structure. Its weights are a list of tensors, in the order of [`Self::specs`].
pub struct Network {
    pub config: ModelConfig,
    pub specs: Vec<WeightSpec>,
    pub runtime: Runtime,
    embedding: Weight,
    blocks: Vec<Block>,
    norm: Weight,
    head: Weight,
}

impl Network {
    /// Allocates no weights, so it is safe for any size.
    pub fn new(config: &ModelConfig, runtime: &Runtime) -> Self {
        let (mut specs, stream) =
            (Vec::new(), Stream { width: config.hidden_size, norm_eps: config.norm_eps });
        let mut declare = Declare::new(&mut specs);
        let embedding = declare.matrix("model.embed_tokens", config.vocab_size, stream.width);
        let block = |(index, mixer)| {
            Block::new(mixer, config.ffn_size, stream, &mut declare.within(&format!("model.layers.{index}")))
        };
        let blocks = config.layers.iter().enumerate().map(block).collect();
        let norm = declare.norm("model.norm", stream.width);
        let head = if config.tie_embeddings {
            embedding
        } else {
            declare.matrix("lm_head", config.vocab_size, stream.width)
        };
        Self { config: config.clone(), specs, runtime: runtime.clone(), embedding, blocks, norm, head }
    }

    pub fn parameters(&self) -> usize {
        self.specs.iter().map(WeightSpec::len).sum()
    }

    /// The bytes of one f32 copy of the weights.
    pub fn weight_bytes(&self) -> f64 {
        4.0 * self.parameters() as f64
    }

    fn bytes(&self, activations: f64) -> f64 {
        activations * self.runtime.dtype.size_in_bytes() as f64
    }

    /// About how many bytes of activations inference on a batch needs at its peak.
    pub fn inference_bytes(&self, sequences: usize, length: usize) -> f64 {
        let blocks = self.blocks.iter().map(|block| block.activations(self.config.hidden_size, length));
        let logits = ops::logits_held(sequences * length, self.config.vocab_size);
        self.bytes(sequences as f64 * blocks.fold(0.0, f64::max)) + 4.0 * logits
    }

    /// The same for training, which keeps every block's activations while it works on one block's gradients.
    pub fn training_bytes(&self, sequences: usize, length: usize) -> f64 {
        let blocks = self.blocks.iter().map(|block| block.activations(self.config.hidden_size, length));
        self.bytes(sequences as f64 * blocks.sum::<f64>()) + self.inference_bytes(sequences, length)
    }

    /// The bytes that decoding must remember of one sequence of `length`, at four to a number.
    pub fn state_bytes(&self, length: usize) -> usize {
        4 * self.blocks.iter().map(|block| block.mixer.state_size(length)).sum::<usize>()
    }

    /// Fresh weights. Each depends only on the seed and its own name and shape.
    pub fn initialise(&self, seed: u64) -> Result<Vec<Tensor>> {
        let draw = |spec: &WeightSpec| {
            let mut random = random::stream(seed, &spec.name, 0);
            let values = (0..spec.len()).map(|_| spec.init.draw(self.config.init_std, &mut random)).collect();
            self.runtime.place_weight(&Tensor::from_vec(values, &spec.shape[..], &Device::Cpu)?)
        };
        self.specs.par_iter().map(draw).collect()
    }

    /// `weights` for many calls of inference, with each matrix rounded once and not on every call.
    pub fn rounded(&self, weights: &[Tensor]) -> Result<Weights> {
        let Runtime { backend, dtype, .. } = self.runtime;
        let round = |(spec, weight): (&WeightSpec, &Tensor)| {
            Ok(backend.cast(weight, if spec.is_matrix { dtype } else { weight.dtype() })?.into())
        };
        Ok(Weights(self.specs.iter().zip(weights).map(round).collect::<Result<_>>()?))
    }

    /// An empty cache for each layer.
    pub fn caches(&self) -> Vec<Cache> {
        self.blocks.iter().map(|_| Cache::default()).collect()
    }

    /// The last hidden state of each token. `caches` is empty, or from [`Self::caches`].
    pub fn hidden(
        &self,
        w: &Weights,
        ids: &[u32],
        segments: &Segments,
        caches: &mut [Cache],
    ) -> Result<Value> {
        self.pass(&mut Call::new(w, segments, Purpose::Predict), ids, caches)
    }

    fn pass(&self, call: &mut Call, ids: &[u32], caches: &mut [Cache]) -> Result<Value> {
        let (mut x, mut caches) =
            (ops::embedding(&call.w[self.embedding], ids, self.runtime.dtype)?, caches.iter_mut());
        for block in &self.blocks {
            x = block.forward(call, self.config.norm_eps, &x, caches.next())?;
        }
        ops::rms_norm(&x, &call.w[self.norm], self.config.norm_eps)
    }

    pub fn logits(&self, w: &Weights, hidden: &Tensor) -> Result<Tensor> {
        ops::logits(hidden, w[self.head].detached())
    }

    pub fn score(&self, w: &Weights, batch: &Batch) -> Result<CrossEntropy> {
        ops::cross_entropy(
            &self.hidden(w, &batch.ids, &batch.segments, &mut [])?,
            &w[self.head],
            &batch.targets,
        )
    }

    /// Scores a batch, and finds the gradient of each weight that is `trained`.
    pub fn learn(
        &self,
        weights: &[Tensor],
        trained: &[bool],
        batch: &Batch,
        purpose: Purpose,
    ) -> Result<Lesson> {
        let tape = Tape::default();
        let track = |(weight, &trained): (&Tensor, _)| {
            if trained { tape.track(weight.clone()) } else { weight.clone().into() }
        };
        let w = Weights(weights.iter().zip(trained).map(track).collect());
        let mut call = Call::new(&w, &batch.segments, purpose);
        let CrossEntropy { score, mut seeds, .. } =
            ops::cross_entropy(&self.pass(&mut call, &batch.ids, &mut [])?, &w[self.head], &batch.targets)?;
        let (Call { losses, loads, .. }, mut own_loss) = (call, None);
        for loss in losses {
            let total = self.runtime.backend.totals(&loss.detached().reshape((1, 1))?)?[0];
            *own_loss.get_or_insert(0.0) += total * score.tokens as f64;
            seeds.push((loss.clone(), ops::constant_of(vec![score.tokens as f64], (), loss.detached())?));
        }
        let all = tape.backward(seeds)?;
        let gradients = self
            .specs
            .iter()
            .zip(&w.0)
            .filter(|(_, w)| w.is_tracked())
            .map(|(spec, w)| all.of(&spec.name, w));
        Ok(Lesson { score, own_loss, loads, gradients: gradients.collect::<Result<_>>()? })
    }

    /// Whether the model's predictions have a gradient. LoLA's sparse cache has none.
    pub fn is_differentiable(&self) -> bool {
        !self.config.layers.iter().any(|mixer| matches!(mixer, MixerConfig::Lola(lola) if lola.cache > 0))
    }
}
