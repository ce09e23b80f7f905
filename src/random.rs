//! All randomness comes from here, so that one seed fixes everything.

use rand::SeedableRng;
use xxhash_rust::xxh3::xxh3_64;

pub type Random = rand_chacha::ChaCha8Rng;

/// The generator for item `index` of `purpose`. Each is independent of all others and of the order
/// in which they are used, so a resumed run has no generator state to restore.
pub fn stream(seed: u64, purpose: &str, index: u64) -> Random {
    let words = [seed, xxh3_64(purpose.as_bytes()), index, 0];
    Random::from_seed(bytemuck::cast(words.map(u64::to_le_bytes)))
}
