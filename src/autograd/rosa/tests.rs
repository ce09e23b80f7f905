//! Against a search through all earlier text, and the paper's sums as they are written.

use super::*;
use crate::autograd::Tape;
use crate::testing::{Draw, assert_close, numbers, runtimes, tolerance};

/// The symbols of a stream's runs, and where they start.
fn runs(stream: &[u8]) -> (Vec<u8>, Vec<usize>) {
    (0..stream.len()).filter(|&t| t == 0 || stream[t] != stream[t - 1]).map(|t| (stream[t], t)).unzip()
}

/// For each token, what `q` reads with these bits of its last run flipped.
fn search(q: &[u8], k: &[u8], flip: u8) -> Vec<Option<usize>> {
    let (queries, starts) = runs(q);
    let mut matched = 0;
    let mut found = Vec::new();
    for (run, &t) in starts.iter().enumerate() {
        let (keys, key_starts) = runs(&k[..t]);
        let longest = |last: u8| {
            let asked = [&queries[..run], &[last]].concat();
            let latest = |len: usize| {
                (len..keys.len()).rev().find(|&next| keys[next - len..next] == asked[run + 1 - len..])
            };
            (1..=matched + 1).rev().find_map(|len| Some((len, key_starts[latest(len)?])))
        };
        found.resize(
            starts.get(run + 1).copied().unwrap_or(q.len()),
            longest(queries[run] ^ flip).map(|(_, to)| to),
        );
        matched = longest(queries[run]).map_or(0, |(len, _)| len);
    }
    found
}

fn streams(bits: usize) -> Vec<[Vec<u8>; 2]> {
    let random = |seed| Vec::from_iter(Draw::new(seed).ids(300, 1 << bits).into_iter().map(|id| id as u8));
    let periodic = |period: usize, shift: usize| {
        Vec::from_iter((shift..shift + 300).map(|t| (t % period % (1 << bits)) as u8))
    };
    let broken = |seed, period| {
        Vec::from_iter(
            periodic(period, 0)
                .into_iter()
                .zip(Draw::new(seed).ids(300, 40))
                .map(|(x, odds)| x ^ u8::from(odds == 0)),
        )
    };
    vec![
        [random(0), random(1)],
        [random(2), random(2)],
        [periodic(1, 0), periodic(1, 0)],
        [random(3), periodic(1, 0)],
        [periodic(2, 0), periodic(2, 1)],
        [periodic(7, 3), periodic(7, 0)],
        [broken(4, 2), broken(5, 2)],
        [broken(6, 3), broken(7, 3)],
    ]
}

#[test]
fn destinations_and_gradients_equal_a_brute_force_search() -> Result<()> {
    for (bits, [q, k]) in
        [1, 2, 4, 8].into_iter().flat_map(|bits| streams(bits).into_iter().map(move |pair| (bits, pair)))
    {
        let searched: Vec<_> = (0..=bits).map(|index| search(&q, &k, (1_u32 << index >> 1) as u8)).collect();
        let mut route = Route::new(bits);
        for t in 0..300 {
            let want: Vec<u32> =
                searched.iter().map(|found| found[t].map_or(NO_ROW, |to| to as u32)).collect();
            assert_eq!(route.advance([q[t], k[t], 0], bits)[..=bits], want, "{bits} bits, at {t}");
        }

        // All of these are exact in bf16.
        let mut draw = Draw::new(9);
        let mut signed =
            |symbols: &[u8]| {
                let sizes = numbers(&draw.uniform(&[300 * bits], |u| (32.0 * u + 1.0).floor() / 16.0));
                Vec::from_iter((0..300 * bits).map(|at| {
                    if symbols[at / bits] >> (at % bits) & 1 == 1 { sizes[at] } else { -sizes[at] }
                }))
            };
        let x = [signed(&q), signed(&k), signed(&streams(bits)[0][1])];
        let theta = signed(&streams(bits)[0][0]);
        let soft = |x: f64| 1.0 / (1.0 + (-x).exp());
        let mut want = vec![vec![0.0; 300 * bits]; 3];
        let mut read = vec![0.0; 300 * bits];
        for (t, j) in (0..300).flat_map(|t| (0..bits).map(move |j| (t, j))) {
            if let Some(to) = searched[0][t] {
                read[t * bits + j] = f64::from(x[2][to * bits + j] > 0.0);
                want[2][to * bits + j] += theta[t * bits + j];
            }
            for (forced, sign) in [(1, 1.0), (0, -1.0)] {
                let Some(to) = searched[if q[t] >> j & 1 == forced { 0 } else { j + 1 }][t] else { continue };
                let worth: f64 = (0..bits).map(|m| theta[t * bits + m] * soft(x[2][to * bits + m])).sum();
                want[0][t * bits + j] += sign * worth;
                want[1][to * bits + j] += sign * worth;
            }
        }
        let tensor = |numbers: &[f64]| Tensor::from_slice(numbers, (300, bits), &Device::Cpu);
        for runtime in runtimes() {
            let tape = Tape::default();
            let inputs = x
                .iter()
                .map(|x| Ok(tape.track(runtime.place("x", &tensor(x)?)?)))
                .collect::<Result<Vec<_>>>()?;
            let (got, _) =
                rosa([&inputs[0], &inputs[1], &inputs[2]], bits, &Segments::uniform(1, 300), None)?;
            assert_eq!(numbers(got.detached()), read);
            let gradients = tape.backward([(got, runtime.place("x", &tensor(&theta)?)?)])?;
            for ((input, x), sums) in inputs.iter().zip(&x).zip(&want) {
                let want = Vec::from_iter(x.iter().zip(sums).map(|(&x, sum)| soft(x) * soft(-x) * sum));
                assert_close(
                    "a gradient",
                    &gradients.of(input).unwrap(),
                    &tensor(&want)?,
                    tolerance(&runtime, 1e-6, 0.01),
                    1e-6,
                );
            }
        }
    }
    Ok(())
}
