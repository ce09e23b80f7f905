//! Every backend against the reference, forward and backward, over seeded awkward shapes; and the
//! reference's own hand-written gradients against finite differences.

use std::ops::Range;

use candle_core::{DType, Tensor};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::reference::Reference;
use super::*;
use crate::Runtime;
use crate::testing::{Draw, assert_close, bits, numbers, on_host, runtimes, scalar, tolerance, with_threads};

#[track_caller]
fn assert_agrees(runtime: &Runtime, what: &str, got: &Tensor, want: &Tensor, floor: f64) {
    assert_close(&format!("{what} on {runtime}"), got, want, tolerance(runtime, 1e-5, 0.02), floor);
}

/// `x` as `runtime` would hold it under `name`, for the reference to start from the same numbers.
fn rounded(runtime: &Runtime, name: &str, x: &Tensor) -> Result<Tensor> {
    Ok(on_host(&runtime.place(name, x)?))
}

/// The outputs of both kinds of pass, then the gradients, each with a name.
fn results<O: Op>(runtime: &Runtime, op: &O, inputs: &O::Inputs<Tensor>) -> Result<Vec<(String, Tensor)>>
where
    dyn Backend: Kernel<O>,
{
    let (kernel, inputs) = (runtime.backend, &O::map(inputs, |name, x| runtime.place(name, x))?);
    op.check(inputs)?;
    let Forward { outputs, saved } = kernel.forward(op, inputs, Pass::Training)?;
    // These are exact in bf16. With a mean of zero they would now and then sum to nothing but rounding errors.
    let mut draw = Draw::new(1);
    let mut upstream = |y: &Tensor| {
        Ok(draw
            .uniform(y.dims(), |u| (192.0 * u).round() / 64.0 - 1.0)
            .to_dtype(y.dtype())?
            .to_device(y.device())?)
    };
    let upstream = outputs.iter().map(&mut upstream).collect::<Result<Vec<_>>>()?;
    let gradients = O::list(&kernel.backward(op, inputs, &saved, &upstream)?);
    let outputs = outputs.into_iter().chain(kernel.forward(op, inputs, Pass::Inference)?.outputs);
    let outputs = outputs.enumerate().map(|(index, y)| (format!("output {index}"), y));
    Ok(outputs.chain(gradients.into_iter().map(|(name, gradient)| (format!("d{name}"), gradient))).collect())
}

/// Holds one backend against the reference. An error counts relative to the expected tensor, or to `floor`
/// where that is larger: some gradients are differences that all but vanish.
fn agree_on<O: Op>(runtime: &Runtime, op: &O, inputs: &O::Inputs<Tensor>, floor: f64) -> Result<()>
where
    dyn Backend: Kernel<O>,
{
    let expected = results(&Runtime::reference(), op, &O::map(inputs, |name, x| rounded(runtime, name, x))?)?;
    for ((name, got), (_, want)) in results(runtime, op, inputs)?.iter().zip(&expected) {
        assert_agrees(runtime, name, got, want, floor);
    }
    Ok(())
}

fn agree<O: Op>(op: &O, inputs: &O::Inputs<Tensor>, floor: f64) -> Result<()>
where
    dyn Backend: Kernel<O>,
{
    runtimes().iter().try_for_each(|runtime| agree_on(runtime, op, inputs, floor))
}

/// The same for routines without a gradient. `run` gets a runtime, and a way to put a named tensor on it.
fn routines_agree(
    floor: f64,
    run: impl Fn(&Runtime, &dyn Fn(&str, Tensor) -> Result<Tensor>) -> Result<Vec<Tensor>>,
) -> Result<()> {
    for runtime in runtimes() {
        let expected = run(&Runtime::reference(), &|name, x| rounded(&runtime, name, &x))?;
        let got = run(&runtime, &|name, x| runtime.place(name, &x))?;
        assert_eq!(got.len(), expected.len());
        for (index, (got, want)) in got.iter().zip(&expected).enumerate() {
            assert_agrees(&runtime, &format!("result {index}"), got, want, floor);
        }
    }
    Ok(())
}

#[derive(Clone, Copy, Debug)]
enum Gates {
    Zero,
    Mild,
    /// From almost no forgetting to `exp(-20)` a token.
    Mixed,
    /// Rare total wipes among slow decay, which sums of gates would lose.
    Cliff,
    Constant(f64),
}

#[derive(Clone, Debug)]
struct RecurrenceCase {
    rule: Rule,
    lengths: Vec<usize>,
    heads: Heads,
    gates: Gates,
    state: bool,
    seed: u64,
}

impl RecurrenceCase {
    fn kda(lengths: &[usize], count: usize, key_dim: usize, value_dim: usize) -> Self {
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

    fn build(&self) -> Result<(Recurrence, RecurrenceInputs)> {
        let Self { rule, heads, .. } = *self;
        let op = Recurrence { rule, segments: Segments::from_lengths(self.lengths.clone()) };
        let (tokens, mut draw) = (op.segments.tokens(), Draw::new(self.seed));
        let keys = [tokens, heads.key_heads(), heads.key_dim];
        let gate = |u: f64| match self.gates {
            Gates::Zero => 0.0,
            Gates::Mild => -0.1 * u,
            Gates::Mixed => -(10.0 * u - 7.0).exp(),
            Gates::Cliff if u < 0.01 => f64::NEG_INFINITY,
            Gates::Cliff if u < 0.03 => -1000.0,
            Gates::Cliff => -0.01 * u,
            Gates::Constant(g) => g,
        };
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
        for runtime in runtimes() {
            let (op, mut inputs) = self.build()?;
            // With beta near 2 a step is a reflection. In a few dimensions those undo each other over and over,
            // and the result is far more sensitive to its inputs than bf16 can follow.
            if runtime.dtype == DType::BF16 && self.heads.key_dim < 8 {
                inputs.beta = inputs.beta.map(|beta| beta * 0.5).transpose()?;
            }
            agree_on(&runtime, &op, &inputs, floor)?;
        }
        Ok(())
    }
}

#[derive(Clone, Debug)]
struct AttentionCase {
    /// Each sequence's queries, its cached keys, and the unused rows before those.
    sequences: Vec<(usize, usize, usize)>,
    heads: Heads,
    window: Option<usize>,
    seed: u64,
}

impl AttentionCase {
    fn build(&self) -> (Attention, AttentionInputs) {
        let (heads, mut draw, mut end) = (self.heads, Draw::new(self.seed), 0);
        let span = |&(queries, cached, gap): &(usize, usize, usize)| {
            end += gap + cached + queries;
            end - cached - queries..end
        };
        let keys: Vec<Range<usize>> = self.sequences.iter().map(span).collect();
        let queries = Segments::from_lengths(self.sequences.iter().map(|sequence| sequence.0));
        let inputs = AttentionInputs {
            q: draw.normal(&[queries.tokens(), heads.count, heads.key_dim]),
            k: draw.normal(&[end + 1, heads.key_heads(), heads.key_dim]),
            v: draw.normal(&[end + 1, heads.key_heads(), heads.value_dim]),
        };
        (Attention { keys, ..Attention::within(&queries, self.window, heads.key_dim) }, inputs)
    }
}

/// Lengths at and around the edges of vectors, chunks and tiles.
fn length() -> impl Strategy<Value = usize> {
    prop_oneof![prop::sample::select(&[0, 1, 2, 3, 15, 16, 17, 31, 32, 33, 63, 64, 65][..]), 0..150_usize]
}

fn lengths() -> impl Strategy<Value = Vec<usize>> {
    prop::collection::vec(length(), 1..4)
}

fn segments() -> impl Strategy<Value = Segments> {
    lengths().prop_map(Segments::from_lengths).prop_filter("some tokens", |segments| segments.tokens() > 0)
}

fn width() -> impl Strategy<Value = usize> {
    prop_oneof![prop::sample::select(&[1, 2, 16, 17, 48, 60, 64][..]), 1..90_usize]
}

fn heads() -> impl Strategy<Value = Heads> {
    (1..3_usize, 1..4_usize, width(), width()).prop_map(|(key_heads, group, key_dim, value_dim)| Heads {
        count: key_heads * group,
        group,
        key_dim,
        value_dim,
    })
}

fn activation() -> impl Strategy<Value = Activation> {
    prop::sample::select(&[Activation::Sigmoid, Activation::Silu][..])
}

fn recurrence_case() -> impl Strategy<Value = RecurrenceCase> {
    let gates = prop::sample::select(&[Gates::Zero, Gates::Mild, Gates::Mixed, Gates::Cliff][..]);
    let lengths = prop_oneof![4 => lengths(), 1 => prop::collection::vec(Just(1), 1..4)];
    (0..6_usize, lengths, heads(), gates, any::<bool>(), any::<u64>()).prop_map(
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

fn attention_case() -> impl Strategy<Value = AttentionCase> {
    let sequence = (prop_oneof![length(), 0..3_usize], prop_oneof![Just(0), length()], 0..3_usize);
    (prop::collection::vec(sequence, 1..4), heads(), prop::option::of(1..100_usize), any::<u64>())
        .prop_map(|(sequences, heads, window, seed)| AttentionCase { sequences, heads, window, seed })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 200, rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 200, ..Default::default() })]

    #[test]
    fn recurrence(case in recurrence_case()) {
        // A gradient that is one number can cancel to its own rounding error. That shape has a fixed case.
        prop_assume!(case.lengths.iter().sum::<usize>() * case.heads.key_dim != 1);
        case.agrees(0.1)?;
    }

    #[test]
    fn attention(case in attention_case()) {
        let (op, inputs) = case.build();
        agree(&op, &inputs, 0.5)?;
    }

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
    fn moving_rows(rows in 1..200_usize, heads in 1..5_usize, width in width(), axis in 0..3_usize, seed: u64) {
        routines_agree(0.1, |Runtime { backend, dtype, .. }, place| {
            let mut draw = Draw::new(seed);
            let (x, table) = (place("x", draw.normal(&[rows, heads, width]))?, place("weight", draw.normal(&[9, width]))?);
            let (flat, ids, len) = (x.flatten_to(1)?, draw.ids(rows * heads, 9), x.dim(axis)?);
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

#[test]
fn every_width_of_attention_agrees() -> Result<()> {
    for (key_dim, value_dim) in [(64, 64), (128, 128), (192, 128), (256, 256), (3, 250)] {
        let heads = Heads { count: 2, group: 2, key_dim, value_dim };
        let (op, inputs) =
            AttentionCase { sequences: vec![(140, 0, 0)], heads, window: None, seed: 0 }.build();
        agree(&op, &inputs, 0.0)?;
    }
    Ok(())
}

/// So many states make the GPU's thread blocks take two and four blocks of values each.
#[test]
fn many_short_sequences_agree() -> Result<()> {
    RecurrenceCase::kda(&[3; 30], 1, 16, 40).agrees(0.0)?;
    RecurrenceCase::kda(&[3; 30], 1, 16, 80).agrees(0.0)
}

#[test]
fn the_largest_and_smallest_lone_heads_agree() -> Result<()> {
    for (_, rule) in Rule::NAMED {
        for (length, key_dim, value_dim) in
            [(70, 256, 256), (70, 255, 3), (70, 5, 250), (70, 128, 128), (1, 1, 1)]
        {
            RecurrenceCase { rule, ..RecurrenceCase::kda(&[length], 1, key_dim, value_dim) }.agrees(0.0)?;
        }
    }
    Ok(())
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
fn huge_attention_scores_stay_finite() -> Result<()> {
    let heads = Heads { count: 2, group: 1, key_dim: 16, value_dim: 16 };
    let (op, mut inputs) =
        AttentionCase { sequences: vec![(150, 0, 0)], heads, window: Some(70), seed: 0 }.build();
    inputs.q = (inputs.q * 1e4)?;
    for runtime in runtimes() {
        for (name, got) in results(&runtime, &op, &inputs)? {
            assert!(numbers(&got).iter().all(|x| x.is_finite()), "{name} on {runtime}");
        }
    }
    Ok(())
}

#[test]
fn the_thread_count_changes_no_bit() -> Result<()> {
    let runtime = &runtimes()[0];
    let run = || -> Result<Vec<Vec<u64>>> {
        let mut all = Vec::new();
        for case in [RecurrenceCase::kda(&[200], 1, 64, 64), RecurrenceCase::kda(&[70, 0, 33], 3, 20, 40)] {
            let (op, inputs) = case.build()?;
            all.extend(results(runtime, &op, &inputs)?);
        }
        let heads = Heads { count: 4, group: 2, key_dim: 24, value_dim: 16 };
        let (op, inputs) =
            AttentionCase { sequences: vec![(200, 0, 0), (9, 5, 1)], heads, window: None, seed: 0 }.build();
        all.extend(results(runtime, &op, &inputs)?);
        let [a, b] = [[301, 600], [333, 600]].map(|shape| runtime.place("x", &Draw::new(0).normal(&shape)));
        all.push((String::new(), runtime.backend.matmul(&[(a?, b?.t()?)], None, DType::F32)?));
        Ok(all.iter().map(|(_, x)| bits(x)).collect())
    };
    let alone = with_threads(1, run)?;
    for threads in [2, 3, 7] {
        assert!(with_threads(threads, run)? == alone, "{threads} threads differ from one");
    }
    Ok(())
}

/// Moves each input along a random direction, and compares the change with what its gradient predicts.
fn check_by_differences<O: Op>(op: &O, inputs: &O::Inputs<Tensor>) -> Result<()>
where
    Reference: Kernel<O>,
{
    const STEP: f64 = 1e-5;
    let (outputs, mut draw) = (Reference.forward(op, inputs, Pass::Training)?.outputs, Draw::new(2));
    let upstream: Vec<Tensor> = outputs.iter().map(|y| draw.normal(y.dims())).collect();
    for (name, gradient) in O::list(&Reference.backward(op, inputs, &[], &upstream)?) {
        let direction = draw.normal(gradient.dims());
        let loss = |step: f64| -> Result<f64> {
            let moved = O::map(inputs, |input, x| {
                Ok(if input == name { (x + (&direction * step)?)? } else { x.clone() })
            })?;
            let outputs = Reference.forward(op, &moved, Pass::Inference)?.outputs;
            outputs.iter().zip(&upstream).map(|(y, dy)| Ok(scalar(&(y * dy)?.sum_all()?))).sum()
        };
        let (measured, predicted) =
            ((loss(STEP)? - loss(-STEP)?) / (2.0 * STEP), scalar(&(gradient * &direction)?.sum_all()?));
        assert!(
            (measured / predicted - 1.0).abs() < 1e-6,
            "d{name}: {predicted}, but differences give {measured}"
        );
    }
    Ok(())
}

#[test]
fn the_reference_gradients_match_finite_differences() -> Result<()> {
    let heads = Heads { count: 4, group: 2, key_dim: 5, value_dim: 3 };
    for (_, rule) in Rule::NAMED {
        let (op, inputs) =
            RecurrenceCase { rule, heads, ..RecurrenceCase::kda(&[70, 0, 3], 1, 1, 1) }.build()?;
        check_by_differences(&op, &inputs)?;
    }
    let (op, inputs) =
        AttentionCase { sequences: vec![(20, 3, 1), (4, 0, 0)], heads, window: Some(7), seed: 0 }.build();
    check_by_differences(&op, &inputs)
}
