//! The six recurrent rules: one call of the recurrence within a [`Frame`].

use super::frame::{Frame, Memory, Variant};
use super::{Cache, Call, Declare, Mixer, Stream};
use crate::Result;
use crate::config::RuleConfig;
use crate::ops::Value;

pub struct RuleMixer(Frame);

impl RuleMixer {
    pub fn new(config: &RuleConfig, stream: Stream, declare: &mut Declare) -> Self {
        Self(Frame::new(config, Variant::PLAIN, stream, declare))
    }
}

impl Mixer for RuleMixer {
    fn forward(&self, call: &mut Call, x: &Value, cache: Option<&mut Cache>) -> Result<Value> {
        let mut memory = cache.map(Cache::get::<Memory>).transpose()?;
        let (inputs, gate) =
            self.0.inputs(call, x, None, memory.as_mut().map(|memory| &mut memory.recent))?;
        self.0.output(call.w, &self.0.recur(inputs, call.segments, memory)?, gate)
    }

    fn width(&self) -> usize {
        self.0.width()
    }

    fn is_replayable(&self) -> bool {
        true
    }

    fn activations(&self, length: usize) -> f64 {
        self.0.activations(length)
    }

    fn flops(&self, _: usize) -> f64 {
        self.0.flops()
    }

    fn state_size(&self, _: usize) -> usize {
        self.0.config.head_dim * self.width() + self.0.recent_sizes().iter().sum::<usize>()
    }
}
