//! Softmax attention, and the sparse cache.

use std::ops::Range;

use super::*;

#[derive(Clone, Debug)]
pub struct AttentionCase {
    /// Each sequence's queries, its cached keys, and the unused rows before those.
    pub sequences: Vec<(usize, usize, usize)>,
    pub heads: Heads,
    pub window: Option<usize>,
    pub past_only: bool,
    /// The strongest forget gate, if there are any.
    pub gates: Option<f64>,
    /// An even one also asks for the max logits.
    pub seed: u64,
}

impl AttentionCase {
    pub fn new(sequences: Vec<(usize, usize, usize)>, heads: Heads, window: Option<usize>) -> Self {
        Self { sequences, heads, window, past_only: false, gates: None, seed: 0 }
    }

    pub fn build(&self) -> (Attention, AttentionInputs) {
        let heads = self.heads;
        let mut draw = Draw::new(self.seed);
        let mut end = 0;
        let span = |&(queries, cached, gap): &(usize, usize, usize)| {
            let cached = cached + usize::from(self.past_only);
            end += gap + cached + queries;
            end - cached - queries..end
        };
        let keys: Vec<Range<usize>> = self.sequences.iter().map(span).collect();
        let queries = Segments::from_lengths(self.sequences.iter().map(|sequence| sequence.0));
        let inputs = AttentionInputs {
            q: draw.normal(&[queries.tokens(), heads.count, heads.key_dim]),
            k: draw.normal(&[end + 1, heads.key_heads(), heads.key_dim]),
            v: draw.normal(&[end + 1, heads.key_heads(), heads.value_dim]),
            g: self.gates.map(|strongest| draw.uniform(&[end + 1, heads.count], |u| strongest * u.powi(4))),
        };
        (
            Attention {
                keys,
                past_only: self.past_only,
                max_logits: self.seed.is_multiple_of(2),
                ..Attention::within(&queries, self.window.filter(|_| !self.past_only), heads.key_dim)
            },
            inputs,
        )
    }

    fn agrees(&self) -> Result<()> {
        let (op, inputs) = self.build();
        agree(&op, &inputs, 0.0)
    }

    /// The same for inference alone. With `latent`, one tensor is both keys and values, as in MLA's cache.
    fn decodes(&self, latent: bool) -> Result<()> {
        let (op, inputs) = self.build();
        routines_agree(0.0, |runtime, place| {
            let mut inputs = Attention::map(&inputs, |name, x| place(name, x.clone()))?;
            if latent {
                inputs.v = inputs.k.clone();
            }
            op.check(&inputs)?;
            Ok(runtime.backend.forward(&op, &inputs, Pass::Inference)?.outputs)
        })
    }
}

fn attention_case() -> impl Strategy<Value = AttentionCase> {
    let sequence = (prop_oneof![length(), 0..3_usize], prop_oneof![Just(0), length()], 0..3_usize);
    let gates = prop::option::of(prop::sample::select(&[-0.1, -2.0, -20.0][..]));
    let mask = (prop::option::of(1..100_usize), prop::bool::weighted(0.25));
    (prop::collection::vec(sequence, 1..4), heads(), mask, gates, any::<u64>()).prop_map(
        |(sequences, heads, (window, past_only), gates, seed)| AttentionCase {
            sequences,
            heads,
            window,
            past_only,
            gates,
            seed,
        },
    )
}

proptest! {
    #![proptest_config(cases(200))]

    #[test]
    fn attention(case in attention_case()) {
        let (op, inputs) = case.build();
        agree(&op, &inputs, 0.5)?;
    }
}

proptest! {
    #![proptest_config(cases(40))]

    #[test]
    fn sparse_cache(
        calls in prop::collection::vec([0..30_usize, 0..3_usize], 1..4),
        [key_dim, features, value_dim] in [width(), width(), width()],
        (cache, evict) in (0..24_usize, 1..6_usize),
        reach in prop_oneof![Just(1.0), Just(30.0)],
        seed: u64,
    ) {
        routines_agree(0.1, |Runtime { backend, .. }, place| {
            let mut draw = Draw::new(seed);
            let mut results = Vec::new();
            let seq_heads = Segments::uniform(2, 0);
            let evict = evict.min(cache + 1);
            let mut op = SparseRead { seq_heads, seen: vec![0; 2], cache, evict, key_dim, features, value_dim };
            let zeros = |shape: [usize; 3]| place("weight", Draw::new(0).uniform(&shape, |_| 0.0));
            let memory = SparseMemory { state: zeros([2, features, value_dim + 1])?, slots: zeros([2, cache + 1, op.width()])? };
            for lengths in &calls {
                op.seq_heads = Segments::from_lengths([lengths[0] + 1, lengths[1]]);
                let mut rows = |last: fn(f64) -> f64| {
                    let count = op.seq_heads.tokens();
                    let x = draw.uniform(&[count, key_dim], |u| reach * (u - 0.5));
                    let phi = draw.uniform(&[count, features], |u| u * u + 1e-3);
                    place("weight", Tensor::cat(&[x, phi, draw.normal(&[count, value_dim]), draw.uniform(&[count, 1], last)], 1)?)
                };
                results.push(backend.sparse_read(&op, &rows(|u| 8.0 * u - 4.0)?, &rows(|_| 1.0)?, &memory)?);
                op.seen.iter_mut().zip(op.seq_heads.iter()).for_each(|(seen, rows)| *seen += rows.len());
            }
            Ok([results, vec![memory.state]].concat())
        })?;
    }
}

/// Each has several tiles, with steps both inside the band and on its edges.
#[test]
fn every_width_of_attention_agrees() -> Result<()> {
    for (key_dim, value_dim) in [(64, 64), (128, 128), (192, 128), (3, 250)] {
        let heads = Heads { count: 2, group: 1, key_dim, value_dim };
        AttentionCase::new(vec![(270, 0, 0)], heads, None).agrees()?;
        let case = AttentionCase::new(vec![(150, 70, 1), (5, 0, 0)], Heads { group: 2, ..heads }, Some(130));
        AttentionCase { gates: Some(-0.1), ..case }.agrees()?;
    }
    Ok(())
}

#[test]
fn grouped_heads_of_256_agree() -> Result<()> {
    let heads = Heads { count: 4, group: 2, key_dim: 256, value_dim: 256 };
    AttentionCase::new(vec![(140, 0, 0), (3, 40, 0)], heads, None).agrees()?;
    AttentionCase::new(vec![(1, 300, 0)], heads, None).decodes(false)
}

/// On a GPU these are split along the keys. Unused rows, as in a cache with room to grow, leave splits empty.
#[test]
fn decoding_from_long_caches_agrees() -> Result<()> {
    let shapes = [(2, 1, 128, 128), (6, 3, 64, 200), (20, 20, 33, 7)];
    for (count, group, key_dim, value_dim) in shapes {
        let heads = Heads { count, group, key_dim, value_dim };
        let case = AttentionCase::new(vec![(1, 700, 0), (0, 5, 0), (1, 0, 900), (1, 128, 3)], heads, None);
        case.decodes(false)?;
        AttentionCase { window: Some(300), gates: Some(-0.1), ..case.clone() }.decodes(false)?;
        AttentionCase { past_only: true, gates: Some(-2.0), seed: 1, ..case }.decodes(false)?;
    }
    // More splits than a warp has lanes.
    let heads = Heads { count: 1, group: 1, key_dim: 16, value_dim: 16 };
    AttentionCase::new(vec![(1, 5000, 0)], heads, None).decodes(false)
}

#[test]
fn decoding_from_latents_agrees() -> Result<()> {
    for (count, width, sequence) in [(16, 576, (1, 600, 0)), (16, 576, (3, 70, 0)), (2, 1100, (1, 300, 0))] {
        let heads = Heads { count, group: count, key_dim: width, value_dim: width };
        AttentionCase::new(vec![sequence], heads, None).decodes(true)?;
    }
    Ok(())
}

#[test]
fn max_logits_are_the_largest_scores_that_queries_see() -> Result<()> {
    let column = |x: [f64; 3]| Tensor::from_slice(&x, (3, 1, 1), &candle_core::Device::Cpu);
    let q = column([1.0, -1.0, 2.0])?;
    let k = column([8.0, 4.0, 1.0])?;
    let inputs = AttentionInputs { q, v: k.clone(), k, g: Some(column([0.0, 0.0, -1.0])?.squeeze(2)?) };
    let op =
        Attention { scale: 0.5, max_logits: true, ..Attention::within(&Segments::uniform(1, 3), Some(2), 1) };
    assert_eq!(numbers(&Reference.forward(&op, &inputs, Pass::Inference)?.outputs[2]), [4.0, -2.0, 3.0]);
    agree(&op, &inputs, 0.5)
}

#[test]
fn gates_keep_their_accuracy_when_their_sum_is_huge() -> Result<()> {
    let heads = Heads { count: 1, group: 1, key_dim: 16, value_dim: 16 };
    let (op, inputs) =
        AttentionCase { gates: Some(-100.0), ..AttentionCase::new(vec![(3000, 0, 0)], heads, Some(20)) }
            .build();
    agree(&op, &inputs, 0.5)
}

#[test]
fn huge_attention_scores_stay_finite() -> Result<()> {
    let heads = Heads { count: 2, group: 1, key_dim: 16, value_dim: 16 };
    let (op, mut inputs) = AttentionCase::new(vec![(150, 0, 0)], heads, Some(70)).build();
    inputs.q = (inputs.q * 1e4)?;
    for runtime in runtimes() {
        for (name, got) in results(&runtime, &op, &inputs)? {
            assert!(numbers(&got).iter().all(|x| x.is_finite()), "{name} on {runtime}");
        }
    }
    Ok(())
}

#[test]
fn the_reference_gradients_match_finite_differences() -> Result<()> {
    let heads = Heads { count: 4, group: 2, key_dim: 5, value_dim: 3 };
    let (op, inputs) = AttentionCase {
        gates: Some(-1.0),
        seed: 1,
        ..AttentionCase::new(vec![(20, 3, 1), (4, 0, 0)], heads, Some(7))
    }
    .build();
    check_by_differences(&op, &inputs)
}
