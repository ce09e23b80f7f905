//! Choosing ways, sorting the choices, and weighing them.

use super::*;

fn router() -> impl Strategy<Value = (Router, usize)> {
    let groups = (1..40_usize, prop_oneof![1..5_usize, Just(40)]);
    let with_groups = groups.prop_flat_map(|(groups, size)| (Just(groups), 1..=groups, Just(size)));
    (with_groups, 1..40_usize, 0..2_usize).prop_map(|((groups, top_groups, size), top_k, always)| {
        (Router { top_k: top_k.min(top_groups * size), always, groups, top_groups }, groups * size)
    })
}

/// Scores lie on a coarse grid, so that their sums are exact and there are many ties.
fn routes_agree(
    router: &Router,
    experts: usize,
    sequences: &Segments,
    biased: bool,
    seed: u64,
) -> Result<()> {
    let route = |runtime: &Runtime| -> Result<_> {
        let mut draw = Draw::new(seed);
        let mut low_precision_matmuls =
            |shape: &[usize]| runtime.place_weight(&draw.uniform(shape, |u| (64.0 * u).round() / 32.0 - 1.0));
        let scores = low_precision_matmuls(&[sequences.tokens(), experts])?;
        let bias = low_precision_matmuls(&[experts])?;
        let routing = runtime.backend.route(router, &scores, biased.then_some(&bias))?;
        let loads = numbers(&routing.loads).into_iter().take(experts).map(|load| load as i64);
        runtime.backend.balance(&bias, &Tensor::from_iter(loads, &runtime.device)?, 0.25)?;
        let parts = runtime.backend.routed_sequences(&routing, sequences)?;
        let Routing { choices, places, tokens, offsets, loads } = routing;
        Ok(([choices, places, tokens, offsets, loads, bias].map(|x| numbers(&x)), parts))
    };
    let want = route(&Runtime::reference())?;
    for runtime in runtimes().iter().filter(|runtime| runtime.dtype == DType::F32) {
        assert!(route(runtime)? == want, "{router:?} on {runtime}");
    }
    Ok(())
}

proptest! {
    #![proptest_config(cases(60))]

    #[test]
    fn routing((router, experts) in router(), sequences in segments(), biased: bool, seed: u64) {
        routes_agree(&router, experts, &sequences, biased, seed)?;
    }

    #[test]
    fn route_weights(
        (router, experts) in router(),
        tokens in 1..50_usize,
        weighting in prop::sample::select(&[Weighting::Softmax, Weighting::Normalised, Weighting::AsScored][..]),
        all: bool,
        seed: u64,
    ) {
        let reach = if weighting == Weighting::Softmax { 20.0 } else { 1.0 };
        let scores = Draw::new(seed).uniform(&[tokens, experts], |u| reach * (u + 0.1));
        let choices = Reference.route(&router, &scores, None)?.choices;
        for runtime in runtimes() {
            let choices = (!all).then(|| choices.to_device(&runtime.device)).transpose()?;
            agree_on(&runtime, &RouteWeights { choices, weighting, scale: 2.5 }, &RouteWeightsInputs { scores: scores.clone() }, 1.0)?;
        }
    }

    #[test]
    fn combine(tokens in 1..400_usize, terms in 1..5_usize, width in prop_oneof![width(), Just(300)], with_addend: bool, seed: u64) {
        let mut draw = Draw::new(seed);
        let rows = tokens * terms - tokens * terms / 4;
        let keys = draw.ids(tokens * terms, 1 << 20);
        let mut places = (0..(tokens * terms) as u32).collect::<Vec<_>>();
        places.sort_by_key(|&place| keys[place as usize]);
        places.iter_mut().filter(|place| **place as usize >= rows).for_each(|place| *place = NO_ROW);
        let residual = with_addend.then(|| draw.normal(&[tokens, width]));
        let inputs = CombineInputs { residual, x: draw.normal(&[rows, width]), weight: draw.normal(&[tokens, terms]) };
        for runtime in runtimes() {
            agree_on(&runtime, &Combine { places: Tensor::new(&places[..], &runtime.device)? }, &inputs, 0.1)?;
        }
    }
}

/// So many choices are sorted in three launches, as those of a real batch are.
#[test]
fn many_tokens_are_routed_alike() -> Result<()> {
    let router = Router { top_k: 8, always: 0, groups: 1, top_groups: 1 };
    routes_agree(&router, 64, &Segments::from_lengths([900, 0, 401]), true, 0)?;
    routes_agree(&Router { top_k: 2, always: 1, ..router }, 300, &Segments::uniform(2, 800), false, 1)
}

#[test]
fn rows_are_sorted_by_way_and_then_by_token() -> Result<()> {
    let scores =
        Tensor::new(&[[0.1, 0.9, 0.5], [0.7, 0.7, 0.7], [0.0, 0.2, 0.3]], &candle_core::Device::Cpu)?;
    let routing =
        Reference.route(&Router { top_k: 2, always: 0, groups: 1, top_groups: 1 }, &scores, None)?;
    assert_eq!(routing.choices.to_vec2::<u32>()?, [[1, 2], [0, 1], [2, 1]]);
    assert_eq!(routing.tokens.to_vec1::<u32>()?, [1, 0, 1, 2, 0, 2]);
    assert_eq!(routing.places.to_vec1::<u32>()?, [1, 4, 0, 2, 5, 3]);
    assert_eq!(routing.offsets.to_vec1::<u32>()?, [0, 1, 4, 6]);
    Ok(())
}
