//! The Omega rule's matrix memory.

use super::recurrence::Gates;
use super::*;

pub fn inputs(
    op: &Omega,
    [heads, key_dim, value_dim]: [usize; 3],
    gates: Option<Gates>,
    state: bool,
    seed: u64,
) -> OmegaInputs {
    let mut draw = Draw::new(seed);
    let tokens = op.segments.tokens();
    let pairs = op.chunks().tokens() * op.span();
    OmegaInputs {
        q: draw.normal(&[tokens, heads, key_dim]),
        k: draw.unit(&[pairs, heads, key_dim]),
        v: draw.normal(&[pairs, heads, value_dim]),
        gamma: draw.uniform(&[tokens, heads, op.window], |u| u / (op.window * op.chunk) as f64),
        g: gates.map(|gates| draw.uniform(&[tokens, heads], |u| gates.at(u))),
        h0: state.then(|| draw.normal(&[op.segments.count(), heads, key_dim, value_dim])),
    }
}

proptest! {
    #![proptest_config(cases(60))]

    #[test]
    fn omega(
        lengths in prop::collection::vec(0..50_usize, 1..4).prop_filter("some tokens", |lengths| lengths.iter().sum::<usize>() > 1),
        (chunk, window) in (prop_oneof![Just(1), Just(16), 1..40_usize], prop_oneof![Just(1), 1..24_usize]),
        objective in prop::sample::select(&[Objective::Dot, Objective::Squared][..]),
        sizes in (1..3_usize, width(), width()),
        gates in prop::option::of(Gates::any()),
        state: bool,
        seed: u64,
    ) {
        let op = Omega { segments: Segments::from_lengths(lengths), chunk, window, objective };
        agree(&op, &inputs(&op, sizes.into(), gates, state, seed), 0.1)?;
    }
}

#[test]
fn keys_as_wide_as_polynomial_features_agree() -> Result<()> {
    let op =
        Omega { segments: Segments::uniform(1, 40), chunk: 16, window: 4, objective: Objective::Squared };
    agree(&op, &inputs(&op, [1, 561, 32], Some(Gates::Mild), true, 0), 0.0)
}
