//! All randomness comes from here, so that one seed fixes everything.

use rand::{Rng, SeedableRng};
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
