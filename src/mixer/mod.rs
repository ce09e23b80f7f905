//! Mixers of your own. A mixer is the part of a block that moves information between tokens.
//!
//! Implement [`Mixer`], as the built-in ones do, and [`MixerConfig`] for its settings. After [`register_mixer`](crate::register_mixer), its
//! name works in
//! YAML patterns, sweeps, checkpoints and generation. [`check_mixer`](crate::check_mixer) tests it, and
//! `examples/custom_mixer.rs` is a whole program.
//!
//! A mixer holds no numbers. It declares its weights to a [`WeightBuilder`], and is given their values on every call. So a
//! model can be sized before it is allocated, and one mixer serves for training, inference and the f64 reference.
//!
//! ```
//! use chunkwise::mixer::{self, Cache, Context, Mixer, MixerConfig, ResidualStream, Value, Weight, WeightBuilder};
//! use chunkwise::ops::{self, Options};
//! use chunkwise::{Result, Runtime};
//!
//! #[derive(Debug, serde::Serialize, serde::Deserialize)]
//! struct TiedConfig {
//!     size: usize,
//! }
//!
//! /// Linear attention with one head, whose queries, keys and values are the same.
//! struct Tied(Weight, usize);
//!
//! impl MixerConfig for TiedConfig {
//!     type Mixer = Tied;
//!
//!     fn build(&self, stream: ResidualStream, builder: &mut WeightBuilder) -> Tied {
//!         Tied(builder.matrix("proj", self.size, stream.width), self.size)
//!     }
//! }
//!
//! impl Mixer for Tied {
//!     fn forward(&self, context: &mut Context, x: &Value, cache: Option<&mut Cache>) -> Result<Value> {
//!         let mut unused = None;
//!         let state = cache.map_or(Ok(&mut unused), Cache::get)?;
//!         let options = Options::new().cu_seqlens(context.cu_seqlens()).initial_state(state.take());
//!         mixer::formula([&context.linear(x, self.0)?], |[x]| {
//!             let x = x.reshape((1, (), 1, self.1))?;
//!             let (o, last) = ops::chunk_linear_attn(&x, &x, &x, &options)?;
//!             *state = Some(last);
//!             Ok(o.reshape(((), self.1))?)
//!         })
//!     }
//!
//!     fn width(&self) -> usize {
//!         self.1
//!     }
//!
//!     fn state_size(&self, _length: usize) -> usize {
//!         self.1 * self.1
//!     }
//! }
//!
//! chunkwise::register_mixer::<TiedConfig>("tied")?;
//! chunkwise::check_mixer("{type: tied, size: 8}", &Runtime::new("cpu", "f32")?)?;
//! # Ok::<(), chunkwise::Error>(())
//! ```

mod aux_outputs;
mod cache;
mod ranks;
mod weights;

use std::fmt::Debug;
use std::panic::RefUnwindSafe;

use candle_core::Tensor;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Result;
use crate::autograd::{self, Segments};
pub use crate::autograd::{Value, formula};
pub(crate) use aux_outputs::{AuxOutputs, MaxLogits, RouterLoad};
pub use cache::Cache;
pub(crate) use cache::{KvCache, continued};
pub(crate) use ranks::{Piece, Ranks};
pub use weights::{Init, Weight, WeightBuilder};
pub(crate) use weights::{Role, WeightSpec, Weights, as_stored};

/// A layer that moves information between tokens.
pub trait Mixer: Send + Sync {
    /// From `[tokens, hidden_size]` to `[tokens, self.width()]`. The block normalises the input, and projects the output back.
    /// There is no batch axis: sequences lie end to end, as [`Context::cu_seqlens`] says, and any of them may be empty.
    ///
    /// With a cache, each sequence continues the one in the same place of the previous call, and the
    /// output must be what one call on the whole would give. No gradient flows through a cache.
    ///
    /// # Errors
    /// If an op fails.
    fn forward(&self, context: &mut Context, x: &Value, cache: Option<&mut Cache>) -> Result<Value>;

    /// How many channels the output has.
    fn width(&self) -> usize;

    /// How many numbers decoding must remember of one sequence of `length`. Reports plot recall against this.
    fn state_size(&self, length: usize) -> usize;

    /// About how many numbers training keeps for one sequence of `length`, for estimates of memory.
    fn activations(&self, length: usize) -> f64 {
        16.0 * self.width() as f64 * length as f64
    }

    /// About how many FLOPs a token's forward pass takes in a sequence of `length`, besides the projections. The default is
    /// that of reading and writing the state once.
    fn flops(&self, length: usize) -> f64 {
        4.0 * self.state_size(length) as f64
    }

    /// Whether a step of decoding may be captured as a graph: its kernels are the backend's own, the host decides nothing
    /// from the token or its position, and the cache changes in place. Only built-in mixers can promise that.
    #[doc(hidden)]
    fn supports_cuda_graph(&self) -> bool {
        false
    }

    /// The KV cache of such a mixer, if it has one. That needs room for a graph's steps before they are made.
    #[doc(hidden)]
    fn kv_cache<'a>(&self, _cache: &'a mut Cache) -> Result<Option<&'a mut KvCache>> {
        Ok(None)
    }
}

/// A mixer's settings. Its fields are the keys of its entry in `model.mixers`, beside `type`, `rosa` and `post_norm`. Checkpoints store
/// them, with the defaults that `#[serde(default)]` has filled in.
pub trait MixerConfig: Serialize + DeserializeOwned + Debug + Send + Sync + RefUnwindSafe + 'static {
    /// What it describes.
    type Mixer: Mixer + 'static;

    /// Refuses bad settings when a config is read, before any work.
    ///
    /// # Errors
    /// What is wrong, in words for the user.
    fn check(&self, _hidden_size: usize) -> Result<(), String> {
        Ok(())
    }

    /// Makes the mixer of one layer, and declares its weights.
    fn build(&self, stream: ResidualStream, builder: &mut WeightBuilder) -> Self::Mixer;
}

/// Any [`MixerConfig`], as a trait object.
pub(crate) trait DynMixerConfig: Debug + Send + Sync + RefUnwindSafe {
    fn build_boxed(&self, stream: ResidualStream, builder: &mut WeightBuilder) -> Box<dyn Mixer>;
}

impl<C: MixerConfig> DynMixerConfig for C {
    fn build_boxed(&self, stream: ResidualStream, builder: &mut WeightBuilder) -> Box<dyn Mixer> {
        Box::new(self.build(stream, builder))
    }
}

/// What all layers of a model have in common.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ResidualStream {
    /// The model's `hidden_size`.
    pub width: usize,
    /// The epsilon of its RMSNorms.
    pub norm_eps: f64,
}

/// What a pass through the model is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    /// The next-token loss alone, or no loss.
    Predict,
    /// That loss, with the layers' auxiliary losses.
    Train,
    /// LoLA's layers pass on softmax attention, and their distance from it is the only loss.
    Distil,
}

/// One pass through the model: what every layer is given, and what they report.
pub struct Context<'a> {
    pub(crate) w: &'a Weights,
    /// Empty where the host does not know the tokens.
    pub(crate) ids: &'a [u32],
    pub(crate) segments: &'a Segments,
    pub(crate) mode: Mode,
    /// The layers' auxiliary losses: each a scalar, and a mean over tokens.
    pub(crate) losses: Vec<Value>,
    /// Asks attention layers to report their max logits.
    pub(crate) wants_max_logits: bool,
    pub(crate) aux: AuxOutputs<Tensor>,
    pub(crate) ranks: Ranks,
    /// If the sequences go on in other ranks.
    pub(crate) piece: Option<Piece>,
}

impl<'a> Context<'a> {
    pub(crate) fn new(w: &'a Weights, ids: &'a [u32], segments: &'a Segments, mode: Mode) -> Self {
        Self {
            w,
            ids,
            segments,
            mode,
            losses: Vec::new(),
            wants_max_logits: false,
            aux: AuxOutputs::default(),
            ranks: Ranks::default(),
            piece: None,
        }
    }

    /// How many tokens of each sequence come before this call's: in a `kv_cache`, or on earlier ranks.
    pub(crate) fn starts(&self, kv_cache: Option<&KvCache>) -> Vec<usize> {
        let mut starts = KvCache::starts(kv_cache, self.segments);
        if let Some(piece) = &self.piece {
            starts[0] = piece.before();
        }
        starts
    }

    /// The row at which each sequence starts, and then the number of rows.
    pub fn cu_seqlens(&self) -> &'a [usize] {
        self.segments.cu_seqlens()
    }

    /// The value of one of the mixer's own weights.
    pub fn weight(&self, weight: Weight) -> &'a Value {
        &self.w[weight]
    }

    /// `x W^T` for an `x` of `[rows, inputs]`, on the backend's matmul and in the run's precision.
    ///
    /// # Errors
    /// If `weight` is not a matrix with that many inputs.
    pub fn linear(&self, x: &Value, weight: Weight) -> Result<Value> {
        autograd::linear(x, &self.w[weight])
    }
}
