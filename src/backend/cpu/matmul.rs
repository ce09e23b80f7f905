//! Large matmuls: cache blocking and threads around the microkernel, [`matmul`].
//!
//! Threads share out the output, never the sum, so each element is added up in one fixed order. The right operand may be
//! bf16, which gives the same bits as its copy in f32 would.

use std::cell::RefCell;
use std::ops::Range;

use candle_core::Tensor;

use super::arithmetic::{Arithmetic, Depth, Exact, Rounded};
use super::element::Element;
use super::gemv;
use super::host::{Floats, Host, modify};
use super::matrix::{Mat, MatMut, Tile};
use super::microkernel::{Accumulator, matmul, matmul_packed};
use super::parallel;
use super::prefetch::Prefetcher;
use super::simd::{MAX_LANES, Simd, with_simd};
use super::uninit::{Uninit, UninitMat};
use super::{Cpu, steps};
use crate::Result;
use crate::backend::{Matmul, Output, Precision, Projection, matrices};
use crate::error::require;

/// A packed block of `b` is `DEPTH` by `WIDTH`, and stays in the second-level cache. It is made of panels, each as wide as the
/// microkernel's block of registers.
const DEPTH: usize = 256;
const WIDTH: usize = 512;
const WIDE_PANEL: usize = 64;
const NARROW_PANEL: usize = 16;
/// How many rows of `a` meet each panel before the next one is taken.
const STRIP: usize = 48;
/// A thread's share must have this many multiplications, or it costs more to wake it than it saves.
const SHARE: usize = 1 << 19;
/// Reading an element of `b` from memory takes about as long as this many.
const READ: usize = 16;
/// With up to this many rows, as in decoding, `b` is read where it lies.
const FEW_ROWS: usize = 4;

/// Room for the operands that one thread is working on.
struct Packed {
    a: Tile,
    b: Tile,
    /// For transposes of each.
    stages: [Tile; 2],
    ahead: Prefetcher,
}

thread_local! {
    static PACKED: RefCell<Packed> = RefCell::new(Packed {
        a: Tile::zeros(STRIP, DEPTH),
        b: Tile::zeros(0, 0),
        stages: [Tile::zeros(DEPTH, STRIP), Tile::zeros(WIDE_PANEL, DEPTH)],
        ahead: Prefetcher::default(),
    });
}

impl Matmul for Cpu {
    fn gemm(&self, terms: &[(Tensor, Tensor)], output: Output, precision: Precision) -> Result<Tensor> {
        let (stack, [height, _]) = matrices(&terms[0].0);
        let shape = [stack, &[height, matrices(&terms[0].1).1[1]]].concat();
        if height <= FEW_ROWS {
            parallel::stay_awake();
        }
        // A matmul of a few rows only waits for memory, so it stays exact.
        let method = match precision {
            _ if height <= FEW_ROWS => Method::FewRows,
            Precision::Full => Method::Exact,
            Precision::Low => Method::Bf16,
        };
        let (Output::Overwrite(c) | Output::Accumulate(c)) = output else {
            let mut c = Uninit::new(shape.iter().product());
            self.in_blocks(method, terms, output, Target::New(&mut c))?;
            return c.into_tensor(shape);
        };
        require!(c.dims() == shape, Shape, "matmul: the result is {shape:?}, and its place {:?}", c.dims());
        modify(c, |c| self.in_blocks(method, terms, output, Target::Existing(c)))?;
        Ok(c.clone())
    }

    fn project(&self, projection: &Projection) -> Result<Vec<Tensor>> {
        match projection.x.dims() {
            [1..=FEW_ROWS, depth] if *depth > 0 && projection.offsets.is_none() => {
                gemv::project(self, projection)
            }
            _ => projection.separately(self),
        }
    }
}

/// The memory of a result.
enum Target<'a> {
    New(&'a mut Uninit),
    Existing(&'a mut [f32]),
}

#[derive(Clone, Copy)]
enum Method {
    FewRows,
    Exact,
    Bf16,
}

impl Cpu {
    /// `c = accumulator + a b` on one thread. Except for a few rows or no depth, it treats `c` as [`matmul`] does.
    fn multiply<E: Element>(&self, method: Method, c: MatMut, accumulator: Accumulator, a: Mat, b: Mat<E>) {
        if matches!(method, Method::FewRows) && !a.is_transposed() && b.is_transposed() {
            return self.gemv(c, accumulator, a, b);
        }
        PACKED.with_borrow_mut(|packed| {
            let Method::Bf16 = method else {
                return with_simd!(self.isa, |s| blocked(s, Exact, packed, c, accumulator, a, b));
            };
            #[cfg(target_arch = "x86_64")]
            if let super::simd::Isa::Avx512(s) = self.isa
                && let Some(paired) = super::arithmetic::Paired::detect(s)
            {
                return blocked(s, paired, packed, c, accumulator, a, b);
            }
            with_simd!(self.isa, |s| blocked(s, Rounded, packed, c, accumulator, a, b));
        });
    }

    /// Shares out the output, and adds each term to each block.
    fn in_blocks(&self, method: Method, terms: &[(Tensor, Tensor)], output: Output, c: Target) -> Result<()> {
        let stored =
            terms.iter().map(|(a, b)| Ok([Stored::of(a)?, Stored::of(b)?])).collect::<Result<Vec<_>>>()?;
        let held = stored
            .iter()
            .map(|[a, b]| Ok((Host::of(&a.tensor)?, Floats::of(&b.tensor)?)))
            .collect::<Result<Vec<_>>>()?;
        let (stack, [height, _]) = matrices(&terms[0].0);
        let count = stack.iter().product();
        let [_, width] = matrices(&terms[0].1).1;
        let addend = if let Output::Plus(addend) = output { Some(Host::of(addend)?) } else { None };
        let start = if let Output::Accumulate(_) = output { Accumulator::Output } else { Accumulator::Zero };

        let (row_cuts, col_cuts) =
            share_out(count, height, width, terms.iter().map(|(a, _)| matrices(a).1[1]).sum());
        let widths = Vec::from_iter(col_cuts.iter().map(Range::len));
        let heights = (0..count).flat_map(|_| row_cuts.iter().map(Range::len));
        let writes_whole = height > FEW_ROWS && matrices(&terms[0].0).1[1] > 0;
        let blocks = match c {
            Target::Existing(c) => MatMut::new(c, width).grid(heights, &widths),
            Target::New(c) => {
                let blocks = c.matrix(width).grid(heights, &widths).into_iter();
                // SAFETY: a new result is not accumulated onto, so the first term's matmuls write each block whole.
                let unwritten = |block| unsafe { UninitMat::promise_to_init(block) };
                if writes_whole {
                    blocks.map(unwritten).collect()
                } else {
                    blocks.map(UninitMat::init).collect()
                }
            }
        };
        parallel::for_each(blocks.into_iter().enumerate(), |(index, mut c)| {
            let band = index / col_cuts.len();
            let cols = &col_cuts[index % col_cuts.len()];
            let item = band / row_cuts.len();
            let rows = &row_cuts[band % row_cuts.len()];
            let mut accumulator = addend.as_ref().map_or(start, |addend| {
                Accumulator::Matrix(
                    addend
                        .matrix(width)
                        .rows(item * height + rows.start..item * height + rows.end)
                        .cols(cols.clone()),
                )
            });
            for ([a, b], (held_a, held_b)) in stored.iter().zip(&held) {
                let (c, a, cols) = (c.reborrow(), a.view(held_a, item).rows(rows.clone()), cols.clone());
                match held_b {
                    Floats::F32(held) => {
                        self.multiply(method, c, accumulator, a, b.view(held, item).cols(cols))
                    }
                    Floats::Bf16(held) => {
                        self.multiply(method, c, accumulator, a, b.view(held, item).cols(cols))
                    }
                }
                accumulator = Accumulator::Output;
            }
        });
        Ok(())
    }
}

/// A matrix as it lies in memory, and whether the operand is its transpose.
struct Stored {
    tensor: Tensor,
    transposed: bool,
}

impl Stored {
    fn of(matrix: &Tensor) -> Result<Self> {
        let transposed = !matrix.is_contiguous();
        Ok(Self { tensor: if transposed { matrix.t()? } else { matrix.clone() }, transposed })
    }

    fn view<'a, E: Element>(&self, host: &'a Host<E>, item: usize) -> Mat<'a, E> {
        let [height, width] = matrices(&self.tensor).1;
        let view = host.matrix(width).rows(item * height..(item + 1) * height);
        if self.transposed { view.t() } else { view }
    }
}

/// Cuts the rows and columns of each of `count` outputs so that there is a block for each thread. Every block packs its own
/// operands, so the blocks are kept as square as may be.
fn share_out(
    count: usize,
    height: usize,
    width: usize,
    depth: usize,
) -> (Vec<Range<usize>>, Vec<Range<usize>>) {
    let threads = rayon::current_num_threads()
        .div_ceil(count.max(1))
        .min((height + READ) * width * depth / SHARE)
        .max(1);

    let size =
        |bands: usize| (height.div_ceil(bands).max(1), width.div_ceil(threads / bands).next_multiple_of(16));
    let cost = |&(rows, cols): &(usize, usize)| rows * cols + 16 * rows + 32 * cols;
    let (rows, cols) =
        (1..=threads.min(height.div_ceil(FEW_ROWS)).max(1)).map(size).min_by_key(cost).unwrap_or(size(1));
    // A wider block would be packed in pieces anyway. As tasks, those let a thread that is ahead take more than its share.
    let pieces = if height > FEW_ROWS { cols.div_ceil(WIDTH).max(1) } else { 1 };
    let cols = cols.div_ceil(pieces).next_multiple_of(16);
    (steps(0..height, rows).collect(), steps(0..width, cols).collect())
}

/// `c = accumulator + a b` on one thread.
#[inline(always)]
fn blocked<S: Simd, A: Arithmetic<S>, E: Element>(
    s: S,
    arithmetic: A,
    packed: &mut Packed,
    mut c: MatMut,
    accumulator: Accumulator,
    a: Mat,
    b: Mat<E>,
) {
    // A small `b` that lies the right way stays in the cache as it is.
    if let Some(b) = E::as_f32(b).filter(|_| A::IS_EXACT)
        && !b.is_transposed()
        && b.height() <= DEPTH.min(DEPTH * WIDE_PANEL / b.strides()[0])
        && (!a.is_transposed() || a.height() <= 2 * WIDE_PANEL)
    {
        return matmul(s, c, accumulator, a, b);
    }
    let Packed { a: packed_a, b: packed_b, stages: [stage_a, stage_b], ahead } = packed;
    let panel = if S::LANES == MAX_LANES { WIDE_PANEL } else { NARROW_PANEL };
    if packed_b.all().width() != panel {
        *packed_b = Tile::zeros(DEPTH * WIDTH / panel, panel);
    }
    let step = DEPTH * A::TERMS;
    let after = |range: &Range<usize>, step: usize, end: usize| range.end..end.min(range.end + step);
    for cols in steps(0..b.width(), WIDTH) {
        for inner in steps(0..a.width(), step) {
            let depth = inner.len().div_ceil(A::TERMS);
            let panels = steps(cols.clone(), panel).enumerate();
            let panels = panels.map(|(index, cols)| (index * depth..(index + 1) * depth, cols));
            for (place, cols) in panels.clone() {
                arithmetic.pack(
                    s,
                    packed_b.rows_mut(place).cols(0..cols.len()),
                    b.rows(inner.clone()).cols(cols),
                    Depth::Rows,
                    stage_b,
                );
            }
            for rows in steps(0..a.height(), STRIP) {
                // Meanwhile fetch the next strip of `a` and `c`, and this strip's share of the next `b`.
                let mut next_rows = after(&rows, STRIP, a.height());
                let deeper = after(&inner, step, a.width());
                let mut next_inner = inner.clone();
                if next_rows.is_empty() {
                    next_rows = 0..a.height().min(STRIP);
                    next_inner = deeper.clone();
                }
                let share = |row: usize| deeper.start + deeper.len() * row / a.height();
                ahead.replace([Some(a.cols(next_inner)), Some(c.view().cols(cols.clone()))], next_rows);
                ahead.push(b.rows(share(rows.start)..share(rows.end)).cols(cols.clone()));

                let mut a = a.rows(rows.clone()).cols(inner.clone());
                if a.is_transposed() || !A::IS_EXACT {
                    arithmetic.pack(s, packed_a.corner_mut(rows.len(), depth), a, Depth::Cols, stage_a);
                    a = packed_a.corner(rows.len(), depth);
                }
                for (place, cols) in panels.clone() {
                    let accumulator = match accumulator {
                        _ if inner.start > 0 => Accumulator::Output,
                        Accumulator::Matrix(addend) => {
                            Accumulator::Matrix(addend.rows(rows.clone()).cols(cols.clone()))
                        }
                        other => other,
                    };
                    let b = packed_b.rows(place).cols(0..cols.len());
                    matmul_packed(
                        s,
                        arithmetic.kernel(),
                        ahead,
                        c.reborrow().rows(rows.clone()).cols(cols),
                        accumulator,
                        [a, b],
                    );
                }
            }
        }
    }
}
