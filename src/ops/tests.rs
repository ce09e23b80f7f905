//! The public ops and modules against formulas in candle, whose gradients owe nothing to ours.

use candle_core::{D, IndexOp, Module, Var};
use candle_nn::VarBuilder;
use proptest::prelude::*;

use super::*;
use crate::ErrorKind;
use crate::backend::{Decay, Rule, Write};
use crate::config::AnyMixerConfig;
use crate::mixer::Cache;
use crate::nn::MixerLayer;
use crate::testing::{Draw, assert_close, bits, cases, on_host};

/// With `cuda`, the device is one that a user has opened, and not the trainer's.
fn targets() -> [(Device, DType); 2] {
    static DEVICE: std::sync::LazyLock<Device> =
        std::sync::LazyLock::new(|| Device::cuda_if_available(0).unwrap());
    [DType::F32, DType::BF16].map(|dtype| (DEVICE.clone(), dtype))
}

type Function<'a> = &'a dyn Fn(&[Tensor]) -> Result<Vec<Tensor>>;

/// The outputs, and the gradients of a weighted sum of them.
fn results(function: Function, inputs: &[Tensor]) -> Result<Vec<Tensor>> {
    let variables =
        inputs.iter().map(|x| Ok(Var::from_tensor(x)?.into_inner())).collect::<Result<Vec<_>>>()?;
    let outputs = function(&variables)?;
    let mut draw = Draw::new(1);
    let mut loss = Tensor::zeros((), DType::F64, &Device::Cpu)?;
    for y in outputs.iter().filter(|y| y.elem_count() > 0) {
        loss = (loss
            + (on_host(y) * draw.uniform(y.dims(), |u| (192.0 * u).round() / 64.0 - 1.0))?.sum_all()?)?;
    }
    let (first, again) = (loss.backward()?, loss.backward()?);
    let mut gradients = Vec::new();
    for (x, given) in variables.iter().zip(inputs) {
        assert_eq!(first.get(x).map(bits), again.get(x).map(bits), "a second backward pass");
        assert_eq!(bits(x), bits(given), "an input was changed");
        gradients.push(first.get(x).cloned().map_or_else(|| x.zeros_like(), Ok)?);
    }
    Ok([outputs, gradients].concat())
}

fn agree(function: Function, definition: Function, inputs: &[Tensor]) -> Result<()> {
    for (device, dtype) in targets() {
        let placed =
            inputs.iter().map(|x| x.to_dtype(dtype)?.to_device(&device)).collect::<Result<Vec<_>, _>>()?;
        let got = results(function, &placed)?;
        assert_eq!(got[0].dtype(), dtype);
        let want = results(definition, &Vec::from_iter(placed.iter().map(on_host)))?;
        for (index, (got, want)) in got.iter().zip(&want).enumerate() {
            let tolerance = if dtype == DType::F32 { 1e-5 } else { 0.02 };
            assert_close(&format!("result {index} in {dtype:?}"), got, want, tolerance, 0.5);
        }
    }
    Ok(())
}

/// Each sequence of `x`, `[B, T, ...]`, as `[tokens, ...]`.
fn sequences(x: &Tensor, lengths: &[usize]) -> Result<Vec<Tensor>> {
    let rows = Segments::from_lengths(lengths.iter().copied());
    rows.iter().map(|rows| Ok(x.flatten_to(1)?.narrow(0, rows.start, rows.len())?)).collect()
}

/// `[B, T]` and the options for sequences of `lengths`, which are packed unless they are equal.
fn batch_of(lengths: &[usize]) -> ([usize; 2], Options) {
    match lengths.iter().all(|&length| length == lengths[0]) {
        true => ([lengths.len(), lengths[0]], Options::new()),
        false => {
            let segments = Segments::from_lengths(lengths.iter().copied());
            ([1, segments.tokens()], Options::new().cu_seqlens(segments.cu_seqlens()))
        }
    }
}

fn lengths() -> impl Strategy<Value = Vec<usize>> {
    prop::sample::select(vec![vec![1], vec![1, 1, 1], vec![19, 19], vec![67], vec![2, 0, 34, 1]])
}

fn call(rule: Rule, [q, k, v, g, beta]: [&Tensor; 5], options: &Options) -> Result<(Tensor, Tensor)> {
    match (rule.decay, rule.write) {
        (Decay::None, Write::Additive) => chunk_linear_attn(q, k, v, options),
        (Decay::Head, Write::Additive) => chunk_simple_gla(q, k, v, g, options),
        (Decay::Channel, Write::Additive) => chunk_gla(q, k, v, g, options),
        (Decay::None, Write::Delta) => chunk_delta_rule(q, k, v, beta, options),
        (Decay::Head, Write::Delta) => chunk_gated_delta_rule(q, k, v, g, beta, options),
        (Decay::Channel, Write::Delta) => chunk_kda(q, k, v, g, beta, options),
    }
}

proptest! {
    #![proptest_config(cases(if cfg!(feature = "cuda") { 8 } else { 40 }))]

    #[test]
    fn the_six_rules((_, rule) in prop::sample::select(&Rule::NAMED[..]), lengths in lengths(), seed: u64) {
        let ([b, t], options) = batch_of(&lengths);
        let (heads, keys, values, scale) = (2, 9, 5, 0.7);
        let mut draw = Draw::new(seed);
        let gates = if rule.decay == Decay::Channel { vec![b, t, heads, keys] } else { vec![b, t, heads] };
        let inputs = [
            draw.normal(&[b, t, 1, keys]),
            draw.normal(&[b, t, 1, keys]),
            // Not contiguous when it reaches the op.
            draw.normal(&[b, t, values, heads]),
            draw.uniform(&gates, |u| -u),
            draw.uniform(&[b, t, heads], |u| u),
            draw.normal(&[lengths.len(), heads, keys, values]),
        ];
        let function = |x: &[Tensor]| {
            let options = options.clone().initial_state(x[5].clone()).scale(scale).l2_normalize_qk(true);
            call(rule, [&x[0], &x[1], &x[2].t()?, &x[3], &x[4]], &options).map(|(o, state)| vec![o, state])
        };
        let definition = |x: &[Tensor]| {
            let unit = |x: &Tensor| x.broadcast_div(&(x.sqr()?.sum_keepdim(D::Minus1)? + 1e-6)?.sqrt()?);
            let at = |x: &Tensor, row: usize| x.flatten_to(1)?.get(row);
            let (mut outputs, mut states) = (Vec::new(), Vec::new());
            for (sequence, rows) in Segments::from_lengths(lengths.iter().copied()).iter().enumerate() {
                let mut state = x[5].get(sequence)?;
                for row in rows {
                    let (q, k) = (unit(&at(&x[0], row)?)?.unsqueeze(2)?, unit(&at(&x[1], row)?)?.unsqueeze(2)?);
                    if rule.decay != Decay::None {
                        state = state.broadcast_mul(&at(&x[3], row)?.exp()?.reshape((heads, (), 1))?)?;
                    }
                    let mut written = at(&x[2], row)?.t()?;
                    if rule.write == Write::Delta {
                        written = (written - state.broadcast_mul(&k)?.sum(1)?)?.broadcast_mul(&at(&x[4], row)?.unsqueeze(1)?)?;
                    }
                    state = (state + k.broadcast_mul(&written.unsqueeze(1)?)?)?;
                    outputs.push((state.broadcast_mul(&q)?.sum(1)? * scale)?);
                }
                states.push(state);
            }
            Ok(vec![Tensor::stack(&outputs, 0)?.reshape((b, t, heads, values))?, Tensor::stack(&states, 0)?])
        };
        agree(&function, &definition, &inputs)?;
    }

    #[test]
    fn softmax_attention(lengths in lengths(), cached in 0..2_usize, window in 1..80_usize, seed: u64) {
        let ([b, t], options) = batch_of(&lengths);
        let past = if options.cu_seqlens.is_none() { 5 * cached } else { 0 };
        let mut draw = Draw::new(seed);
        let inputs = [draw.normal(&[b, t, 2, 9]), draw.normal(&[b, past + t, 1, 9]), draw.normal(&[b, past + t, 1, 5])];
        let function = |x: &[Tensor]| Ok(vec![attention(&x[0], &x[1], &x[2], &options.clone().scale(0.2).window(window))?]);
        let definition = |x: &[Tensor]| {
            let longer = Vec::from_iter(lengths.iter().map(|length| past + length));
            let (keys, values) = (sequences(&x[1], &longer)?, sequences(&x[2], &longer)?);
            let mut outputs = Vec::new();
            for (sequence, q) in sequences(&x[0], &lengths)?.iter().enumerate() {
                for row in 0..q.dim(0)? {
                    let seen = (past + row + 1).saturating_sub(window)..past + row + 1;
                    let scores = (q.get(row)?.matmul(&keys[sequence].i((seen.clone(), 0))?.t()?)? * 0.2)?;
                    outputs.push(autograd::softmax(&scores)?.matmul(&values[sequence].i((seen, 0))?)?);
                }
            }
            Ok(vec![Tensor::stack(&outputs, 0)?.reshape((b, t, 2, 5))?])
        };
        agree(&function, &definition, &inputs)?;
    }

    #[test]
    fn short_convolution(lengths in lengths(), taps in 2..6_usize, continues: bool, seed: u64) {
        let ([b, t], options) = batch_of(&lengths);
        let mut draw = Draw::new(seed);
        let inputs = [draw.normal(&[b, t, 7]), draw.normal(&[7, taps]), draw.normal(&[lengths.len(), taps - 1, 7])];
        let function = |x: &[Tensor]| {
            short_conv(&x[0], &x[1], &options.clone().initial_state(continues.then(|| x[2].clone()))).map(|(y, state)| vec![y, state])
        };
        let definition = |x: &[Tensor]| {
            let (mut outputs, mut states) = (Vec::new(), Vec::new());
            for (sequence, own) in sequences(&x[0], &lengths)?.iter().enumerate() {
                let before = if continues { x[2].get(sequence)? } else { x[2].get(0)?.zeros_like()? };
                let all = if own.elem_count() > 0 { Tensor::cat(&[&before, own], 0)? } else { before };
                for row in 0..own.dim(0)? {
                    outputs.push((all.narrow(0, row, taps)? * x[1].t()?)?.sum(0)?.silu()?);
                }
                states.push(all.narrow(0, own.dim(0)?, taps - 1)?);
            }
            Ok(vec![Tensor::stack(&outputs, 0)?.reshape((b, t, 7))?, Tensor::stack(&states, 0)?])
        };
        agree(&function, &definition, &inputs)?;
    }
}

#[test]
fn steps_of_one_token_continue_a_chunk() -> Result<()> {
    for (device, dtype) in targets() {
        let mut draw = Draw::new(0);
        let mut tensor =
            |shape: &[usize]| draw.uniform(shape, |u| u - 0.3).to_dtype(dtype)?.to_device(&device);
        let (x, gates) = (tensor(&[2, 6, 2, 8])?, tensor(&[2, 6, 2])?.abs()?);
        let run = |start: usize, len: usize, state: Option<Tensor>| {
            let (x, beta) = (x.narrow(1, start, len)?, gates.narrow(1, start, len)?);
            fused_recurrent_gated_delta_rule(
                &x,
                &x,
                &x,
                &beta.neg()?,
                &beta,
                &Options::new().initial_state(state),
            )
        };
        let (whole, _) = run(0, 6, None)?;
        let (_, mut state) = run(0, 3, None)?;
        for token in 3..6 {
            let o;
            (o, state) = run(token, 1, Some(state))?;
            assert_close(
                "a step",
                &o,
                &whole.narrow(1, token, 1)?,
                if dtype == DType::F32 { 1e-5 } else { 0.02 },
                0.0,
            );
        }
    }
    Ok(())
}

#[test]
fn bad_input_is_refused_with_the_op_and_the_shapes() -> Result<()> {
    let zeros = |shape: &[usize]| Tensor::zeros(shape, DType::F32, &Device::Cpu).unwrap();
    let (x, beta, none) = (&zeros(&[2, 5, 3, 4]), &zeros(&[2, 5, 3]), &Options::new());
    let (huge, half) = (&zeros(&[1, 1, 1, 257]), &x.to_dtype(DType::F16)?);
    let linear = |options: Options| chunk_linear_attn(x, x, x, &options).err();
    let vb = VarBuilder::zeros(DType::F32, &Device::Cpu);
    use ErrorKind::{Config, Limit, Shape, Usage};
    for (error, kind, message) in [
        (
            chunk_kda(x, x, x, beta, beta, none).err(),
            Shape,
            "chunk_kda: g is [2, 5, 3], but must be [2, 5, 3, 4]",
        ),
        (
            chunk_delta_rule(beta, x, x, beta, none).err(),
            Shape,
            "chunk_delta_rule: q is [2, 5, 3], but needs 4 axes",
        ),
        (chunk_gla(x, x, &zeros(&[5, 2, 3, 4]), x, none).err(), Shape, "chunk_gla: v is [5, 2, 3, 4]"),
        (chunk_gla(x, half, x, x, none).err(), Shape, "chunk_gla: k is f16"),
        (chunk_gla(half, half, half, x, none).err(), Shape, "chunk_gla: there are no kernels for f16"),
        (chunk_gla(huge, huge, huge, huge, none).err(), Limit, "chunk_gla: "),
        (
            linear(Options::new().initial_state(x.clone())),
            Shape,
            "chunk_linear_attn: initial_state is [2, 5, 3, 4]",
        ),
        (
            linear(Options::new().cu_seqlens(&[0, 5])),
            Shape,
            "chunk_linear_attn: cu_seqlens needs a batch of one",
        ),
        (linear(Options::new().window(2)), Usage, "chunk_linear_attn has no option window"),
        (
            attention(x, &x.i((.., ..3))?, &x.i((.., ..3))?, none).err(),
            Shape,
            "attention: q is [2, 5, 3, 4] and k is [2, 3, 3, 4]",
        ),
        (
            short_conv(beta, &zeros(&[4, 3]), none).err(),
            Shape,
            "short_conv: weight is [4, 3], but must be [3, 3]",
        ),
        (
            short_conv(&beta.i(..1)?, &zeros(&[3, 1]), &Options::new().cu_seqlens(&[0, 4])).err(),
            Shape,
            "short_conv: cu_seqlens must rise",
        ),
        (
            MixerLayer::new("kda", 4, vb.clone())?.forward(beta).err().map(Error::from),
            Shape,
            "MixerLayer: x is [2, 5, 3], but must be [2, 5, 4]",
        ),
        (
            MixerLayer::new("{type: kda, head: 2}", 4, vb).err(),
            Config,
            "the config: `mixer.head` is not a known key",
        ),
    ] {
        let error = error.unwrap_or_else(|| panic!("no error for: {message}"));
        assert!(error.kind() == kind && error.to_string().starts_with(message), "{error:?}");
    }
    Ok(())
}

/// Finite differences in f64 check the gradients, and the other dtypes are held to f64.
#[test]
fn every_mixer_is_a_module_with_gradients_and_a_cache() -> Result<()> {
    for name in AnyMixerConfig::built_in_names() {
        let map = candle_nn::VarMap::new();
        MixerLayer::new(name, 16, VarBuilder::from_varmap(&map, DType::F32, &Device::Cpu))?;
        let weights = std::collections::BTreeMap::from_iter(map.data().lock().unwrap().clone());
        let mut draw = Draw::new(0);
        let shapes = std::iter::once(&[2, 9, 16][..]).chain(weights.values().map(|weight| weight.dims()));
        let inputs = Vec::from_iter(shapes.map(|shape| draw.uniform(shape, |u| u - 0.5)));
        let layer = |x: &[Tensor]| {
            let tensors = weights.keys().cloned().zip(x[1..].iter().cloned()).collect();
            MixerLayer::new(name, 16, VarBuilder::from_tensors(tensors, x[0].dtype(), x[0].device()))
        };
        let function = |x: &[Tensor]| {
            let (y, loss) = layer(x)?.forward_train(&x[0], None)?;
            Ok(Vec::from_iter([Some(y), loss].into_iter().flatten()))
        };

        let variables =
            inputs.iter().map(|x| Ok(Var::from_tensor(x)?.into_inner())).collect::<Result<Vec<_>>>()?;
        let loss = |x: &[Tensor]| -> Result<Tensor> { Ok(layer(x)?.forward(&x[0])?.sqr()?.sum_all()?) };
        let gradients = loss(&variables)?.backward()?;
        for (index, x) in variables.iter().enumerate() {
            let direction = draw.normal(x.dims());
            let moved = |step: f64| {
                let mut moved = inputs.clone();
                moved[index] = (&inputs[index] + (&direction * step)?)?;
                loss(&moved)
            };
            let slope = ((moved(1e-6)? - moved(-1e-6)?)? / 2e-6)?;
            assert_close(name, &(gradients.get(x).unwrap() * &direction)?.sum_all()?, &slope, 1e-6, 1.0);
        }

        let (device, _) = &targets()[0];
        let placed = inputs
            .iter()
            .map(|x| x.to_dtype(DType::F32)?.to_device(device))
            .collect::<Result<Vec<_>, _>>()?;
        for (got, want) in results(&function, &placed)?.iter().zip(results(&function, &inputs)?) {
            assert_close(name, got, &want, 1e-4, 0.0);
        }
        for (device, dtype) in targets() {
            let placed = inputs
                .iter()
                .map(|x| x.to_dtype(dtype)?.to_device(&device))
                .collect::<Result<Vec<_>, _>>()?;
            let (layer, mut cache) = (layer(&placed)?, Cache::default());
            let parts = [0..7, 7..8, 8..9]
                .map(|tokens| layer.forward_cached(&placed[0].i((.., tokens))?, &mut cache));
            let parts = Tensor::cat(&parts.into_iter().collect::<Result<Vec<_>>>()?, 1)?;
            assert_close(
                name,
                &parts,
                &layer.forward(&placed[0])?,
                if dtype == DType::F32 { 2e-5 } else { 0.05 },
                0.0,
            );
        }
        let cached = layer(&variables)?.forward_cached(&variables[0], &mut Cache::default())?;
        assert!(cached.sum_all()?.backward().unwrap_err().to_string().contains("no backward pass"));
    }
    Ok(())
}
