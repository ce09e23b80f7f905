//! The six rules.

use super::*;

#[derive(Clone, Copy, Debug)]
pub enum Gates {
    Zero,
    Mild,
    /// From almost no forgetting to `exp(-20)` a token.
    Mixed,
    /// Rare total wipes among slow decay, which sums of gates would lose.
    Cliff,
    Constant(f64),
}

impl Gates {
    pub fn any() -> impl Strategy<Value = Self> {
        prop::sample::select(&[Self::Zero, Self::Mild, Self::Mixed, Self::Cliff][..])
    }

    /// A log decay, from a number that is uniform in `[0, 1)`.
    pub fn at(self, u: f64) -> f64 {
        match self {
            Self::Zero => 0.0,
            Self::Mild => -0.1 * u,
            Self::Mixed => -(10.0 * u - 7.0).exp(),
            Self::Cliff if u < 0.01 => f64::NEG_INFINITY,
            Self::Cliff if u < 0.03 => -1000.0,
            Self::Cliff => -0.01 * u,
            Self::Constant(g) => g,
        }
    }
}

#[derive(Clone, Debug)]
pub struct RecurrenceCase {
    pub rule: Rule,
    pub lengths: Vec<usize>,
    pub heads: Heads,
    pub gates: Gates,
    pub state: bool,
    pub seed: u64,
}

impl RecurrenceCase {
    pub fn kda(lengths: &[usize], count: usize, key_dim: usize, value_dim: usize) -> Self {
        let heads = Heads { count, group: 1, key_dim, value_dim };
        Self {
            rule: Rule::NAMED[5].1,
            lengths: lengths.to_vec(),
            heads,
            gates: Gates::Mild,
            state: true,
            seed: 0,
        }
    }

    pub fn build(&self) -> Result<(Recurrence, RecurrenceInputs)> {
        let Self { rule, heads, .. } = *self;
        let op = Recurrence { rule, segments: Segments::from_lengths(self.lengths.clone()) };
        let tokens = op.segments.tokens();
        let mut draw = Draw::new(self.seed);
        let keys = [tokens, heads.key_heads(), heads.key_dim];
        let gate = |u| self.gates.at(u);
        let inputs = RecurrenceInputs {
            q: draw.normal(&keys),
            k: draw.unit(&keys),
            v: draw.normal(&[tokens, heads.count, heads.value_dim]),
            g: rule.gate_shape(tokens, heads.count, heads.key_dim).map(|shape| draw.uniform(&shape, gate)),
            beta: (rule.write == Write::Delta).then(|| draw.uniform(&[tokens, heads.count], |u| 2.0 * u)),
            h0: self.state.then(|| draw.normal(&op.state_shape(heads))),
        };
        Ok((op, inputs))
    }

    fn agrees(&self, floor: f64) -> Result<()> {
        let (op, inputs) = self.build()?;
        agree(&op, &inputs, floor)
    }
}

fn recurrence_case() -> impl Strategy<Value = RecurrenceCase> {
    let lengths = prop_oneof![4 => lengths(), 1 => prop::collection::vec(Just(1), 1..4)];
    (0..6_usize, lengths, heads(), Gates::any(), any::<bool>(), any::<u64>()).prop_map(
        |(rule, lengths, heads, gates, state, seed)| RecurrenceCase {
            rule: Rule::NAMED[rule].1,
            lengths,
            heads,
            gates,
            state,
            seed,
        },
    )
}

proptest! {
    #![proptest_config(cases(200))]

    #[test]
    fn recurrence(case in recurrence_case()) {
        // A gradient that is one number can cancel to its own rounding error. That shape has a fixed case.
        prop_assume!(case.lengths.iter().sum::<usize>() * case.heads.key_dim != 1);
        case.agrees(0.1)?;
    }
}

#[test]
fn many_short_sequences_agree() -> Result<()> {
    RecurrenceCase::kda(&[3; 30], 1, 16, 40).agrees(0.0)?;
    RecurrenceCase::kda(&[3; 30], 1, 16, 80).agrees(0.0)
}

#[test]
fn the_largest_and_smallest_lone_heads_agree() -> Result<()> {
    for (_, rule) in Rule::NAMED {
        for (length, key_dim, value_dim) in [(70, 255, 3), (70, 5, 250), (70, 128, 128), (1, 1, 1)] {
            RecurrenceCase { rule, ..RecurrenceCase::kda(&[length], 1, key_dim, value_dim) }.agrees(0.0)?;
        }
    }
    Ok(())
}

#[test]
fn every_rule_agrees_with_heads_of_256() -> Result<()> {
    for (_, rule) in Rule::NAMED {
        for length in [70, 1] {
            RecurrenceCase { rule, ..RecurrenceCase::kda(&[length], 1, 256, 256) }.agrees(0.0)?;
        }
    }
    Ok(())
}

/// Kimi Linear's KDA, and a Gated DeltaNet with grouped value heads that are wider than its keys.
#[test]
fn the_heads_of_full_size_models_agree() -> Result<()> {
    RecurrenceCase::kda(&[70, 5], 16, 128, 128).agrees(0.0)?;
    let heads = Heads { count: 4, group: 2, key_dim: 128, value_dim: 192 };
    let rule = Rule { decay: Decay::Head, write: Write::Delta };
    RecurrenceCase { rule, heads, ..RecurrenceCase::kda(&[130, 20], 1, 1, 1) }.agrees(0.0)
}

/// Here `dg` is of the order of `exp(-20)`, and is still held to a relative error.
#[test]
fn uniformly_strong_gates_keep_their_small_gradients() -> Result<()> {
    for (_, rule) in Rule::NAMED {
        RecurrenceCase { rule, gates: Gates::Constant(-20.0), ..RecurrenceCase::kda(&[100], 2, 32, 32) }
            .agrees(0.0)?;
    }
    Ok(())
}

/// The triangular system is at its worst when every key is the same.
#[test]
fn one_repeated_key_agrees() -> Result<()> {
    for (seed, dim) in (0..).zip([32, 32, 32, 128]) {
        let (op, mut inputs) =
            RecurrenceCase { gates: Gates::Zero, seed, ..RecurrenceCase::kda(&[300], 1, dim, dim) }
                .build()?;
        inputs.k = inputs.k.narrow(0, 0, 1)?.repeat((300, 1, 1))?;
        agree(&op, &inputs, 0.0)?;
        inputs.beta = Some(Draw::new(seed).uniform(&[300, 1], |u| 1.0 - 0.05 * u));
        agree(&op, &inputs, 0.0)?;
    }
    Ok(())
}

#[test]
fn a_beta_of_zero_or_nearly_zero_keeps_its_gradient() -> Result<()> {
    let (op, mut inputs) = RecurrenceCase::kda(&[100], 2, 32, 32).build()?;
    inputs.beta =
        Some(Draw::new(0).uniform(&[100, 2], |u| if u < 0.3 { 0.0 } else { (100.0 * (u - 1.0)).exp() }));
    agree(&op, &inputs, 0.0)
}

#[test]
fn the_reference_gradients_match_finite_differences() -> Result<()> {
    let heads = Heads { count: 4, group: 2, key_dim: 5, value_dim: 3 };
    for (_, rule) in Rule::NAMED {
        let (op, inputs) =
            RecurrenceCase { rule, heads, ..RecurrenceCase::kda(&[70, 0, 3], 1, 1, 1) }.build()?;
        check_by_differences(&op, &inputs)?;
    }
    Ok(())
}
