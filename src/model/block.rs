//! One block of a network.

use crate::Result;
use crate::autograd::{self, Value};
use crate::config::ModelConfig;
use crate::layers::{self, FeedForward, Norm, ProjectedMixer, Rosa};
use crate::mixer::{Cache, Context, KvCache, ResidualStream, WeightBuilder};

/// `x += mixer(norm(x))`, then `x += ffn(norm(x))`. With `post_norm` it is `x += norm(mixer(x))`, and the same for the second half.
pub struct Block {
    rosa: Option<Rosa>,
    norm: Norm,
    attention: ProjectedMixer,
    ffn: Option<(Norm, Box<dyn FeedForward>)>,
    post_norm: bool,
}

/// The mixer's, and ROSA's.
type BlockCache = (Cache, Vec<autograd::Route>);

impl Block {
    pub fn new(config: &ModelConfig, layer: usize, builder: &mut WeightBuilder) -> Self {
        let stream = ResidualStream { width: config.hidden_size, norm_eps: config.norm_eps };
        let norm = Norm::new("input_layernorm", config, builder);
        let mixer = ProjectedMixer::new(&config.layers[layer], stream, &mut builder.within("self_attn"));
        let ffn = config.ffn.map(|ffn| {
            let norm = Norm::new("post_attention_layernorm", config, builder);
            (norm, layers::feed_forward(&ffn, layer, stream, &mut builder.within("mlp")))
        });
        let rosa = config.rosa[layer].map(|rosa| Rosa::new(&rosa, stream, &mut builder.additions("rosa")));
        Self { rosa, norm, attention: mixer, ffn, post_norm: config.post_norm[layer] }
    }

    pub fn forward(&self, context: &mut Context, x: &Value, cache: Option<&mut Cache>) -> Result<Value> {
        let w = context.w;
        let (cache, routes) =
            cache.map(Cache::get::<BlockCache>).transpose()?.map(|(cache, routes)| (cache, routes)).unzip();
        let [input, x] = match &self.rosa {
            Some(rosa) => rosa.forward(context, x, routes)?,
            None => [x.clone(), x.clone()],
        };
        let Self { norm, attention: mixer, .. } = self;
        let x = match self.post_norm {
            false => mixer.forward(context, &norm.apply(w, &input)?, Some(&x), cache)?,
            true => autograd::add(&x, &norm.apply(w, &mixer.forward(context, &input, None, cache)?)?)?,
        };
        let Some((norm, ffn)) = &self.ffn else { return Ok(x) };
        match self.post_norm {
            false => ffn.forward(context, &norm.apply(w, &x)?, Some(&x)),
            true => autograd::add(&x, &norm.apply(w, &ffn.forward(context, &x, None)?)?),
        }
    }

    pub fn activations(&self, width: usize, length: usize) -> f64 {
        4.0 * width as f64 * length as f64
            + self.attention.mixer.activations(length)
            + self.ffn.as_ref().map_or(0.0, |(_, ffn)| ffn.activations(length))
            + self.rosa.as_ref().map_or(0.0, |rosa| rosa.activations(length))
    }

    /// Besides the projections.
    pub fn flops(&self, length: usize) -> f64 {
        self.attention.mixer.flops(length)
    }

    pub fn state_size(&self, length: usize) -> usize {
        self.attention.mixer.state_size(length) + self.rosa.as_ref().map_or(0, |rosa| rosa.state_size(length))
    }

    pub fn supports_cuda_graph(&self) -> bool {
        self.rosa.is_none()
            && self.attention.mixer.supports_cuda_graph()
            && self.ffn.iter().all(|(_, ffn)| ffn.supports_cuda_graph())
    }

    pub fn kv_cache<'a>(&self, cache: &'a mut Cache) -> Result<Option<&'a mut KvCache>> {
        self.attention.mixer.kv_cache(&mut cache.get::<BlockCache>()?.0)
    }
}
