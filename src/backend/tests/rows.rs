//! The ops that work on a row at a time.

use super::*;

fn activation() -> impl Strategy<Value = Activation> {
    use Activation::*;
    prop::sample::select(&[Sigmoid, Silu, Exp, Gelu, Identity, SiluSlope, GeluSlope][..])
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
    fn normalised_conv(segments in segments(), (heads, head_dim) in prop::sample::select(&[(1, 128), (4, 64), (16, 8), (3, 20), (1, 256), (2, 33)][..]), size in 1..6_usize, seed: u64) {
        let mut draw = Draw::new(seed);
        let channels = heads * head_dim;
        let inputs = NormalisedConvInputs { x: draw.normal(&[segments.tokens(), channels]), weight: draw.normal(&[channels, size]) };
        agree(&NormalisedConv { conv: ShortConv { segments, history: None }, head_dim }, &inputs, 0.0)?;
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
        let mut draw = Draw::new(seed);
        let width = heads * channels;
        let inputs = DecayGateInputs { x: draw.normal(&[rows, width]), a_log: draw.normal(&[heads]), bias: draw.uniform(&[width], |u| centre + u) };
        agree(&DecayGate::OF_LOGIT, &inputs, 0.0)?;
        agree(&DecayGate::OF_STATE, &inputs, 0.0)?;
    }

    #[test]
    fn rope(segments in segments(), heads in 1..4_usize, pairs in 1..40_usize, plain in 0..20_usize, start in 0..5_000_000_usize, seed: u64) {
        let x = Draw::new(seed).normal(&[segments.tokens(), heads, plain + 2 * pairs]);
        let starts = (0..segments.count()).map(|sequence| sequence * start).collect();
        let scaling = (seed % 2 == 1).then_some(RopeScaling::Llama3 { factor: 8.0, low: 1.0, high: 4.0, original: 64.0 });
        agree(&Rope { segments, starts, dims: 2 * pairs, base: 1e4, scaling }, &RopeInputs { x }, 0.0)?;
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
        let mut draw = Draw::new(seed);
        let segments = Segments::from_lengths(lengths.into_iter().chain([1]));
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
            let x = place("x", draw.normal(&[rows, heads, width]))?;
            let table = place("weight", draw.normal(&[9, width]))?;
            let flat = x.flatten_to(1)?;
            let mut ids = draw.ids(rows * heads, 10);
            let len = x.dim(axis)?;
            ids.iter_mut().filter(|id| **id == 9).for_each(|id| *id = NO_ROW);
            let part = backend.narrow(&x, axis, len / 2, len - len / 2)?;
            let sizes = backend.cast(&flat.abs()?, accumulation_dtype(*dtype))?;
            Ok(vec![
                backend.concat(&[part.clone(), x, part], axis)?,
                backend.gather(&table, &Tensor::new(&ids[..], table.device())?, *dtype)?,
                backend.scatter(&flat, &ids, 11, accumulation_dtype(*dtype))?,
                backend.sum_groups(&flat, heads)?,
                Tensor::new(backend.read(&[backend.totals(&sizes)?, backend.maxima(&sizes.neg()?)?])?, &candle_core::Device::Cpu)?,
            ])
        })?;
    }

    #[test]
    fn row_losses(rows in 1..300_usize, classes in 1..300_usize, reach in prop_oneof![Just(5.0), Just(1e4)], seed: u64) {
        routines_agree(0.01, |Runtime { backend, dtype, .. }, place| {
            let mut draw = Draw::new(seed);
            let logits = place("weight", draw.uniform(&[rows, classes], |u| reach * (u - 1.0)))?;
            let targets = Tensor::new(draw.ids(rows, classes), logits.device())?;
            let [inference, training] = [None, Some(*dtype)].map(|gradient| backend.row_losses(&logits, &targets, gradient));
            let results = [training?, inference?].into_iter().flat_map(|RowLosses { scores, gradient }| {
                let scores = on_host(&scores).t().unwrap();
                [scores.get(0).ok(), scores.get(1).ok(), gradient]
            });
            Ok(results.flatten().collect())
        })?;
    }
}

/// Rows that take a thread block many turns, with ties for the largest logit and some that are impossible.
#[test]
fn row_losses_of_a_full_vocabulary() -> Result<()> {
    routines_agree(0.0, |Runtime { backend, dtype, device, .. }, place| {
        let mut logits = numbers(&Draw::new(0).normal(&[50_257]));
        logits[7] = 9.0;
        logits[40_001] = 9.0;
        logits[50_256] = 9.0;
        logits[2] = -1e30;
        let logits = place("weight", Tensor::new(logits, &candle_core::Device::Cpu)?.repeat((4, 1))?)?;
        let targets = Tensor::new(&[7_u32, 40_001, 50_256, 3], device)?;
        let RowLosses { scores, gradient } = backend.row_losses(&logits, &targets, Some(*dtype))?;
        assert_eq!(numbers(&on_host(&scores).narrow(1, 1, 1)?), [1.0, 0.0, 0.0, 0.0]);
        Ok([scores].into_iter().chain(gradient).collect())
    })
}
