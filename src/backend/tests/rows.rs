//! The smaller ops, and the routines without a gradient.

use super::*;

fn activation() -> impl Strategy<Value = Activation> {
    prop::sample::select(&[Activation::Sigmoid, Activation::Silu, Activation::Exp][..])
}

proptest! {
    #![proptest_config(cases(200))]

    #[test]
    fn short_conv(segments in segments(), channels in prop_oneof![width(), Just(300)], size in 1..7_usize, cached: bool, seed: u64) {
        let mut draw = Draw::new(seed);
        let inputs = ShortConvInputs { x: draw.normal(&[segments.tokens(), channels]), weight: draw.normal(&[channels, size]) };
        let history = (cached && size > 1).then(|| draw.uniform(&[segments.count(), size - 1, channels], |u| (64.0 * u).round() / 16.0));
        for runtime in runtimes() {
            let history = history.as_ref().map(|history| runtime.place("x", history)).transpose()?;
            agree_on(&runtime, &ShortConv { segments: segments.clone(), history }, &inputs, 0.1)?;
        }
    }

    #[test]
    fn norm(rows in 1..700_usize, width in 3..90_usize, activation in activation(), weighted: bool, gated: bool, seed: u64) {
        let mut draw = Draw::new(seed);
        let x = draw.normal(&[rows, width]);
        let inputs = NormInputs { weight: weighted.then(|| draw.normal(&[width])), gate: gated.then(|| draw.normal(x.dims())), x };
        agree(&Norm { share: if weighted { 1.0 / width as f64 } else { 1.0 }, eps: 1e-5, activation }, &inputs, 0.0)?;
    }

    #[test]
    fn activate(len in 1..40_000_usize, activation in activation(), reach in prop_oneof![Just(4.0), Just(400.0)], gated: bool, seed: u64) {
        let mut draw = Draw::new(seed);
        let inputs = ActivateInputs { x: draw.uniform(&[len], |u| reach * (u - 0.5)), factor: gated.then(|| draw.normal(&[len])) };
        agree(&Activate { activation, scale: 2.0 }, &inputs, 0.1)?;
    }

    #[test]
    fn decay_gate(rows in 1..300_usize, heads in 1..4_usize, channels in width(), centre in prop::sample::select(&[-12.0, 0.0, 100.0][..]), seed: u64) {
        let (mut draw, width) = (Draw::new(seed), heads * channels);
        let inputs = DecayGateInputs { x: draw.normal(&[rows, width]), a_log: draw.normal(&[heads]), bias: draw.uniform(&[width], |u| centre + u) };
        agree(&DecayGate, &inputs, 0.0)?;
    }

    #[test]
    fn rope(segments in segments(), heads in 1..4_usize, pairs in 1..40_usize, plain in 0..20_usize, start in 0..5_000_000_usize, seed: u64) {
        let x = Draw::new(seed).normal(&[segments.tokens(), heads, plain + 2 * pairs]);
        let starts = (0..segments.count()).map(|sequence| sequence * start).collect();
        agree(&Rope { segments, starts, dims: 2 * pairs, base: 1e4 }, &RopeInputs { x }, 0.0)?;
    }

    #[test]
    fn matmul(
        (rows, cols) in (prop_oneof![1..6_usize, 1..200_usize], prop_oneof![width(), 500..600_usize]),
        terms in prop::collection::vec((prop_oneof![width(), 250..600_usize], any::<[bool; 2]>()), 1..3),
        onto: bool,
        seed: u64,
    ) {
        routines_agree(1.0, |Runtime { backend, dtype, .. }, place| {
            let mut draw = Draw::new(seed);
            let mut matrix = |rows, cols, transposed| match transposed {
                true => Ok(place("x", draw.normal(&[cols, rows]))?.t()?),
                false => place("x", draw.normal(&[rows, cols])),
            };
            let addend = onto.then(|| matrix(rows, cols, false)).transpose()?;
            let terms = terms.iter().map(|&(depth, [a, b])| Ok((matrix(rows, depth, a)?, matrix(depth, cols, b)?)));
            let terms = terms.collect::<Result<Vec<_>>>()?;
            let product = backend.matmul(&terms, addend.as_ref(), *dtype)?;
            Ok(vec![backend.add(&product, &matrix(rows, cols, false)?)?, backend.matmul(&terms, None, wide(*dtype))?])
        })?;
    }

    #[test]
    fn stacks_of_matrices(count in 1..6_usize, [rows, depth, cols] in [width(), width(), width()], transposed: [bool; 2], seed: u64) {
        routines_agree(1.0, |Runtime { backend, dtype, .. }, place| {
            let mut draw = Draw::new(seed);
            let mut stack = |rows, cols, transposed| match transposed {
                true => Ok(place("x", draw.normal(&[count, cols, rows]))?.t()?),
                false => place("x", draw.normal(&[count, rows, cols])),
            };
            let terms = [(stack(rows, depth, transposed[0])?, stack(depth, cols, transposed[1])?)];
            Ok(vec![backend.matmul(&terms, Some(&stack(rows, cols, false)?), *dtype)?])
        })?;
    }

    #[test]
    #[cfg(not(feature = "cuda"))]
    fn coarse_matmul_is_exact_on_the_rounded_operands(
        [rows, cols] in [5..120_usize, 1..600_usize],
        depth in prop_oneof![width(), 500..1100_usize],
        transposed: [bool; 2],
        seed: u64,
    ) {
        routines_agree(1.0, |Runtime { backend, dtype, .. }, place| {
            let mut draw = Draw::new(seed);
            let mut matrix = |rows, cols, transposed| {
                let x = draw.normal(&if transposed { [cols, rows] } else { [rows, cols] });
                let x = place("x", if *dtype == DType::F64 { x.to_dtype(DType::F32)?.to_dtype(DType::BF16)? } else { x })?;
                Ok::<_, crate::Error>(if transposed { x.t()? } else { x })
            };
            let terms = [(matrix(rows, depth, transposed[0])?, matrix(depth, cols, transposed[1])?)];
            Ok(vec![backend.coarse_matmul(&terms, Some(&place("x", draw.normal(&[rows, cols]))?), *dtype)?])
        })?;
    }
}

proptest! {
    #![proptest_config(cases(if cfg!(feature = "cuda") { 16 } else { 200 }))]

    #[test]
    fn filter(
        lengths in prop::collection::vec(prop_oneof![length(), 257..400_usize], 1..3),
        (channels, size) in (1..20_usize, prop_oneof![1..20_usize, 250..330_usize]),
        continues: bool,
        seed: u64,
    ) {
        let (mut draw, segments) = (Draw::new(seed), Segments::from_lengths(lengths.into_iter().chain([1])));
        let inputs = FilterInputs { x: draw.normal(&[segments.tokens(), channels]), weight: draw.normal(&[channels, size]) };
        let history = (continues && size > 1).then(|| draw.normal(&[segments.count(), size - 1, channels]));
        for runtime in runtimes() {
            let history = history.as_ref().map(|history| runtime.place("x", history)).transpose()?;
            agree_on(&runtime, &Filter(ShortConv { segments: segments.clone(), history }), &inputs, 0.1)?;
        }
    }
}

proptest! {
    #![proptest_config(cases(200))]

    #[test]
    fn moving_rows(rows in 1..200_usize, heads in 1..5_usize, width in width(), axis in 0..3_usize, seed: u64) {
        routines_agree(0.1, |Runtime { backend, dtype, .. }, place| {
            let mut draw = Draw::new(seed);
            let (x, table) = (place("x", draw.normal(&[rows, heads, width]))?, place("weight", draw.normal(&[9, width]))?);
            let (flat, mut ids, len) = (x.flatten_to(1)?, draw.ids(rows * heads, 10), x.dim(axis)?);
            ids.iter_mut().filter(|id| **id == 9).for_each(|id| *id = NO_ROW);
            let part = backend.narrow(&x, axis, len / 2, len - len / 2)?;
            Ok(vec![
                backend.concat(&[part.clone(), x, part], axis)?,
                backend.gather(&table, &ids, *dtype)?,
                backend.scatter(&flat, &ids, 11, wide(*dtype))?,
                backend.sum_groups(&flat, heads)?,
                Tensor::new(backend.totals(&backend.cast(&flat.abs()?, wide(*dtype))?)?, &candle_core::Device::Cpu)?,
            ])
        })?;
    }

    #[test]
    fn combine(tokens in 1..400_usize, terms in 1..5_usize, width in prop_oneof![width(), Just(300)], seed: u64) {
        let (mut draw, rows) = (Draw::new(seed), tokens * terms - tokens * terms / 4);
        let (keys, mut places) = (draw.ids(tokens * terms, 1 << 20), (0..(tokens * terms) as u32).collect::<Vec<_>>());
        places.sort_by_key(|&place| keys[place as usize]);
        places.iter_mut().filter(|place| **place as usize >= rows).for_each(|place| *place = NO_ROW);
        agree(&Combine { places }, &CombineInputs { x: draw.normal(&[rows, width]), weight: draw.normal(&[tokens, terms]) }, 0.1)?;
    }

    #[test]
    fn row_losses(rows in 1..300_usize, classes in 1..300_usize, reach in prop_oneof![Just(5.0), Just(1e4)], seed: u64) {
        routines_agree(0.01, |Runtime { backend, dtype, .. }, place| {
            let mut draw = Draw::new(seed);
            let logits = place("weight", draw.uniform(&[rows, classes], |u| reach * (u - 1.0)))?;
            let targets = draw.ids(rows, classes);
            let [training, inference] = [Some(*dtype), None].map(|gradient| backend.row_losses(&logits, &targets, gradient));
            let results = [training?, inference?].into_iter().flat_map(|RowLosses { scores, gradient }| {
                let scores = on_host(&scores).t().unwrap();
                [scores.get(0).ok(), scores.get(1).ok(), gradient]
            });
            Ok(results.flatten().collect())
        })?;
    }

    #[test]
    fn adamw_and_the_gradient_norm(len in 1..40_000_usize, seed: u64) {
        routines_agree(0.01, |Runtime { backend, .. }, place| {
            let mut draw = Draw::new(seed);
            let weight = place("weight", draw.normal(&[len]))?;
            let moments = [weight.zeros_like()?, weight.zeros_like()?];
            for number in 1..4 {
                let step = AdamStep { lr: 0.3, betas: [0.9, 0.95], eps: 1e-2, weight_decay: 0.1, gradient_scale: 0.5, number };
                backend.adamw(&step, &weight, &moments, &place("weight", draw.normal(&[len]))?)?;
            }
            let state = [vec![weight], moments.to_vec()].concat();
            Ok([vec![Tensor::new(backend.squared_norm(&state)?, &candle_core::Device::Cpu)?], state].concat())
        })?;
    }
}
