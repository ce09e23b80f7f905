//! The routines of decoding.

use super::*;

fn sample(runtime: &Runtime, sampler: &Sampler, logits: &[f32], draw: f64) -> Result<u32> {
    let token = Tensor::zeros(1, DType::U32, &runtime.device)?;
    runtime.backend.sample(sampler, &Tensor::new(logits, &runtime.device)?, &[draw], &token)?;
    Ok(token.to_vec1()?[0])
}

#[test]
fn tokens_are_drawn_in_the_proportions_that_the_settings_leave() -> Result<()> {
    let logits = [0.1_f32, 0.4, 0.2, 0.3].map(f32::ln);
    // How many of so many evenly spaced draws each token gets.
    let cases = [
        (1.0, None, 1.0, [1, 4, 2, 3]),
        (0.0, None, 1.0, [0, 3, 0, 0]),
        (0.5, None, 1.0, [1, 16, 4, 9]),
        (1.0, Some(2), 1.0, [0, 4, 0, 3]),
        (1.0, None, 0.75, [0, 4, 2, 3]),
        (1.0, Some(2), 0.5, [0, 3, 0, 0]),
    ];
    for (temperature, top_k, top_p, expected) in cases {
        let sampler = Sampler { temperature, top_k, top_p };
        let draws = expected.iter().sum::<u32>();
        let mut counts = [0; 4];
        for draw in 0..draws {
            counts[sample(&runtimes()[0], &sampler, &logits, (f64::from(draw) + 0.5) / f64::from(draws))?
                as usize] += 1;
        }
        assert_eq!(counts, expected, "{sampler:?}");
    }
    Ok(())
}

#[test]
fn logits_that_are_not_finite_give_no_token() -> Result<()> {
    for (bad, temperature) in [(f32::NAN, 0.0), (f32::INFINITY, 1.0), (f32::NEG_INFINITY, 1.0)] {
        let sampler = Sampler { temperature, top_k: None, top_p: 1.0 };
        assert_eq!(sample(&runtimes()[0], &sampler, &[0.0, bad, 1.0], 0.5)?, NO_ROW);
    }
    Ok(())
}

proptest! {
    #![proptest_config(cases(200))]

    #[test]
    fn sampling_equals_its_definition(
        count in prop_oneof![width(), 500..3000_usize],
        (reach, grid) in (prop::sample::select(&[0.0, 8.0, 400.0][..]), prop::sample::select(&[1.0, 1e6][..])),
        temperature in prop::sample::select(&[0.0, 0.3, 1.0, 50.0][..]),
        top_k in prop::option::of(prop_oneof![1..50_usize, 1..4000_usize]),
        top_p in prop_oneof![Just(1.0), 0.01..1.0],
        draw in prop_oneof![1 => Just(1e-12), 9 => 0.0..1.0],
        seed: u64,
    ) {
        // On the coarse grid there are many ties.
        let logits = Draw::new(seed).uniform(&[count], |u| (reach * (u - 0.5) * grid).round() / grid);
        let logits = logits.to_dtype(DType::F32)?.to_vec1()?;
        let sampler = Sampler { temperature, top_k, top_p };
        prop_assert_eq!(Some(sample(&runtimes()[0], &sampler, &logits, draw)?), sampler.choose(&logits, draw));
    }

    #[test]
    fn conv_step(sequences in 1..4_usize, channels in prop_oneof![width(), Just(300)], size in 2..=MAX_CONV_SIZE, seed: u64) {
        routines_agree(0.1, |Runtime { backend, .. }, place| {
            let mut draw = Draw::new(seed);
            let inputs = ShortConvInputs { x: place("x", draw.normal(&[sequences, channels]))?, weight: place("weight", draw.normal(&[channels, size]))? };
            Ok(<[Tensor; 2]>::from(backend.conv_step(&inputs, place("x", draw.normal(&[sequences, size - 1, channels]))?)?).into())
        })?;
    }
}
