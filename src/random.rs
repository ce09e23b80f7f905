//! All randomness comes from here, so that one seed fixes everything.

use candle_core::{Device, Tensor};
use rand::{Rng, SeedableRng};
use rand_distr::StandardNormal;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

pub type Random = rand_chacha::ChaCha8Rng;

/// The generator for item `index` of `purpose`. Each is independent of all others and of the order
/// in which they are used, so a resumed run has no generator state to restore.
pub fn stream(seed: u64, purpose: &str, index: u64) -> Random {
    let words = [seed, xxh3_64(purpose.as_bytes()), index, 0];
    Random::from_seed(bytemuck::cast(words.map(u64::to_le_bytes)))
}

/// Where `index` goes in a shuffle of `0..count`, without a table of it. A Feistel network permutes a power of four,
/// and is applied until the result is in range.
pub fn shuffled(mut index: u64, count: u64, random: &mut Random) -> u64 {
    let (keys, bits): ([u64; 6], _) = (random.random(), count.ilog2() / 2 + 1);
    let mask = (1 << bits) - 1;
    loop {
        let round = |(left, right): (u64, u64), key| {
            (right, left ^ xxh3_64_with_seed(&right.to_le_bytes(), key) & mask)
        };
        let (left, right) = keys.into_iter().fold((index >> bits, index & mask), round);
        index = left << bits | right;
        if index < count {
            return index;
        }
    }
}

/// Seeded f64 tensors whose values are exact in f32, so that all backends start from the same numbers.
pub struct Draw(Random);

impl Draw {
    pub fn new(seed: u64) -> Self {
        Self(stream(seed, "test", 0))
    }

    fn fill(&mut self, shape: &[usize], next: impl Fn(&mut Random) -> f64) -> Tensor {
        let values = (0..shape.iter().product()).map(|_| f64::from(next(&mut self.0) as f32)).collect();
        Tensor::from_vec(values, shape, &Device::Cpu).expect("there is a value for each element")
    }

    pub fn normal(&mut self, shape: &[usize]) -> Tensor {
        self.fill(shape, |random| random.sample(StandardNormal))
    }

    /// `f` of numbers that are uniform in `[0, 1)`.
    pub fn uniform(&mut self, shape: &[usize], f: impl Fn(f64) -> f64) -> Tensor {
        self.fill(shape, |random| f(random.random()))
    }

    pub fn ids(&mut self, count: usize, below: usize) -> Vec<u32> {
        (0..count).map(|_| self.0.random_range(0..below as u32)).collect()
    }
}
