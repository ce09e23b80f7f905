//! Dense, batched and grouped matmuls.

use super::*;

proptest! {
    #![proptest_config(cases(200))]

    #[test]
    fn matmul(
        (rows, cols) in (prop_oneof![1..6_usize, 1..200_usize], prop_oneof![width(), 500..600_usize]),
        terms in prop::collection::vec((prop_oneof![width(), 250..600_usize], any::<[bool; 2]>()), 1..3),
        with_addend: bool,
        seed: u64,
    ) {
        routines_agree(1.0, |Runtime { backend, dtype, .. }, place| {
            let mut draw = Draw::new(seed);
            let mut matrix = |rows, cols, transposed| match transposed {
                true => Ok(place("x", draw.normal(&[cols, rows]))?.t()?),
                false => place("x", draw.normal(&[rows, cols])),
            };
            let addend = with_addend.then(|| matrix(rows, cols, false)).transpose()?;
            let terms = terms.iter().map(|&(depth, [a, b])| Ok((matrix(rows, depth, a)?, matrix(depth, cols, b)?)));
            let terms = terms.collect::<Result<Vec<_>>>()?;
            let product = backend.matmul(&terms, addend.as_ref(), *dtype)?;
            let overwritten = backend.empty(&[rows, cols], *dtype)?;
            let accumulated = backend.matmul(&terms, None, accumulation_dtype(*dtype))?;
            backend.gemm(&terms, Output::Overwrite(&overwritten), Precision::Full)?;
            backend.gemm(&terms[..1], Output::Accumulate(&accumulated), Precision::Full)?;
            Ok(vec![overwritten, accumulated, backend.add(&product, &matrix(rows, cols, false)?)?, backend.matmul(&terms, None, accumulation_dtype(*dtype))?])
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
    fn low_precision_is_exact_on_the_rounded_operands(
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
            Ok(vec![backend.gemm(&terms, Output::Plus(&place("x", draw.normal(&[rows, cols]))?), Precision::Low)?])
        })?;
    }

    #[test]
    #[cfg(not(feature = "cuda"))]
    fn a_right_operand_in_bf16_gives_the_bits_of_its_copy_in_f32(
        (rows, cols) in (prop_oneof![1..6_usize, 1..70_usize], prop_oneof![width(), 500..600_usize]),
        depth in prop_oneof![width(), 250..600_usize],
        transposed: bool,
        precision in prop_oneof![Just(Precision::Full), Just(Precision::Low)],
        seed: u64,
    ) {
        let mut draw = Draw::new(seed);
        let a = draw.normal(&[rows, depth]).to_dtype(DType::F32)?;
        let b = draw.normal(&if transposed { [cols, depth] } else { [depth, cols] }).to_dtype(DType::BF16)?;
        for Runtime { backend, .. } in crate::testing::runtimes() {
            let product = |b: Tensor| {
                let terms = [(a.clone(), if transposed { b.t()? } else { b })];
                backend.gemm(&terms, Output::New(DType::F32), precision).map(|c| crate::testing::bits(&c))
            };
            prop_assert!(product(b.clone())? == product(b.to_dtype(DType::F32)?)?);
        }
    }

    #[test]
    fn several_projections_of_a_few_rows(rows in 1..7_usize, depth in prop_oneof![width(), Just(600)], widths in prop::collection::vec(1..20_usize, 1..11), heads in 1..4_usize, seed: u64) {
        routines_agree(1.0, |Runtime { backend, dtype, .. }, place| {
            let mut draw = Draw::new(seed);
            let x = place("x", draw.normal(&[rows, depth]))?;
            let weights = widths.iter().map(|&width| place("x", draw.normal(&[1, width, depth]))).collect::<Result<Vec<_>>>()?;
            let addend = place("x", draw.normal(&[rows, widths[0]]))?;
            let plain = Projection { x: &x, weights: &weights, offsets: None, addend: None, dtype: *dtype, precision: Precision::Full };
            let by_head = [[rows, heads, depth], [heads, widths[0], depth]].map(|shape| place("x", draw.normal(&shape)).unwrap());
            Ok([
                backend.project(&plain)?,
                backend.project(&Projection { dtype: accumulation_dtype(*dtype), ..plain })?,
                backend.project(&Projection { weights: &weights[..1], addend: Some(&addend), ..plain })?,
                vec![backend.project_heads(&by_head[0], &by_head[1])?],
            ].concat())
        })?;
    }
}

/// The forward pass and both gradients of a grouped projection, against one matmul for each group.
fn grouped_agrees(lengths: &[usize], inputs: usize, outputs: usize, seed: u64) -> Result<()> {
    let groups = Segments::from_lengths(lengths.iter().copied());
    let mut draw = Draw::new(seed);
    let rows = groups.tokens();
    let stack = [groups.count(), outputs, inputs];
    let tensors = [&[rows, inputs][..], &[rows, outputs], &stack, &stack].map(|shape| draw.normal(shape));
    for runtime @ Runtime { backend, dtype, device, .. } in &runtimes() {
        let [x, dy, w, other] = tensors.each_ref().map(|x| runtime.place("x", x).unwrap());
        let offsets = &groups.offsets(device)?;
        let precision = Precision::Full;
        let weights = std::slice::from_ref(&w);
        let projection =
            Projection { x: &x, weights, offsets: Some(offsets), addend: None, dtype: *dtype, precision };
        let accumulator = runtime.place_weight(&on_host(&other))?;
        backend.grouped_weight_gradient([&dy, &x], offsets, Some(&accumulator), precision)?;
        let got = [
            backend.project(&projection)?.remove(0),
            backend.grouped_matmul(
                &[(dy.clone(), w.clone()), (dy.clone(), other.clone())],
                offsets,
                precision,
            )?,
            backend.grouped_weight_gradient([&dy, &x], offsets, None, precision)?.flatten_to(1)?,
            accumulator.flatten_to(1)?,
        ];
        let [x, dy, w, other] = [x, dy, w, other].map(|x| on_host(&x));
        let mut want = [const { Vec::new() }; 4];
        for (group, rows) in groups.iter().enumerate() {
            let [x, dy] = [&x, &dy].map(|x| x.narrow(0, rows.start, rows.len()).unwrap());
            let (w, other) = (w.get(group)?, other.get(group)?);
            let dw = if rows.is_empty() { w.zeros_like()? } else { dy.t()?.matmul(&x)? };
            if !rows.is_empty() {
                want[0].push(x.matmul(&w.t()?)?);
                want[1].push(dy.matmul(&(w + &other)?)?);
            }
            want[3].push((&dw + other)?);
            want[2].push(dw);
        }
        for ((name, got), want) in ["y", "dx", "dw", "the sum of dw"].iter().zip(&got).zip(want) {
            assert_agrees(runtime, name, got, &Tensor::cat(&want, 0)?, 1.0);
        }
    }
    Ok(())
}

proptest! {
    #![proptest_config(cases(100))]

    #[test]
    fn grouped(lengths in prop::collection::vec(length(), 0..5), last in 1..4_usize, inputs in width(), outputs in width(), seed: u64) {
        grouped_agrees(&[lengths, vec![last, 0]].concat(), inputs, outputs, seed)?;
    }
}

/// Several tiles each way, and more steps than the pipeline has stages, as experts of full size have.
#[test]
fn groups_of_many_tiles_agree() -> Result<()> {
    grouped_agrees(&[0, 128, 300, 0, 0, 127, 129], 264, 200, 0)
}
