//! Room for a kernel's output that is not initialised yet.
//!
//! Clearing an output before a kernel starts would add a pass over memory to every op. So the room is shared out as it is,
//! and a task clears its own block just before it writes there, which keeps the block in the cache. The blocks are disjoint,
//! and each is used up as it is counted. So once the count is full, every element is initialised.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use candle_core::{Shape, Tensor};

use super::host::tensor;
use super::matrix::{Mat, MatMut};
use super::parallel::{self, BLOCK};
use super::prefetch::Prefetcher;
use super::simd::Simd;
use crate::Result;

/// Tests get NaN, which exposes any element that a kernel misses.
const FILL: f32 = if cfg!(test) { f32::NAN } else { 0.0 };

pub struct Uninit {
    /// Empty, with room for `len`.
    data: Vec<f32>,
    len: usize,
    /// How many elements have been initialised since it was last shared out.
    count: AtomicUsize,
}

impl Uninit {
    pub fn new(len: usize) -> Self {
        Self { data: Vec::with_capacity(len), len, count: AtomicUsize::new(0) }
    }

    /// All of it, as rows of `width`.
    pub fn matrix(&mut self, width: usize) -> UninitMat<'_> {
        *self.count.get_mut() = 0;
        // SAFETY: an `UninitMat` lends its view only after it has filled it.
        let view = unsafe { MatMut::over_uninit(&mut self.data.spare_capacity_mut()[..self.len], width) };
        UninitMat { view, count: &self.count }
    }

    /// All of it, as single rows of `len`, the last of which may be shorter.
    pub fn chunks(&mut self, len: usize) -> impl ExactSizeIterator<Item = UninitMat<'_>> + Send {
        let total = self.len;
        let len = len.max(1);
        let mut rest = self.matrix(total);
        (0..total).step_by(len).map(move |start| rest.take_left(len.min(total - start)))
    }

    /// # Panics
    /// If some block was never initialised, which is a fault in the kernel.
    pub fn finish(self) -> Vec<f32> {
        let Self { mut data, len, count } = self;
        assert_eq!(count.into_inner(), len, "a kernel left some of its output out");
        // SAFETY: that many elements have been initialised, all of them distinct and below `len`.
        unsafe { data.set_len(len) };
        data
    }

    pub fn into_tensor(self, shape: impl Into<Shape>) -> Result<Tensor> {
        tensor(self.finish(), shape)
    }

    /// Initialises it on all cores, for an output that several kernels will write.
    pub fn init(mut self) -> Vec<f32> {
        parallel::for_each(self.chunks(4 * BLOCK), |block| {
            block.init();
        });
        self.finish()
    }
}

/// Cuts an output that may be absent into chunks, for zipping with those that are not.
pub fn optional_chunks(
    room: &mut Option<Uninit>,
    len: usize,
) -> impl Iterator<Item = Option<UninitMat<'_>>> + Send {
    room.iter_mut().flat_map(move |room| room.chunks(len)).map(Some).chain(std::iter::repeat_with(|| None))
}

/// A block of an [`Uninit`].
pub struct UninitMat<'a> {
    view: MatMut<'a>,
    count: &'a AtomicUsize,
}

impl<'a> UninitMat<'a> {
    #[inline(always)]
    pub fn height(&self) -> usize {
        self.view.view().height()
    }

    /// Keeps one of the two parts that `split` makes, and returns the other.
    #[inline(always)]
    fn take(&mut self, split: impl FnOnce(MatMut<'a>) -> (MatMut<'a>, MatMut<'a>)) -> Self {
        let taken;
        (taken, self.view) = split(std::mem::replace(&mut self.view, MatMut::new(&mut [], 0)));
        Self { view: taken, count: self.count }
    }

    #[inline(always)]
    pub fn take_top(&mut self, rows: usize) -> Self {
        self.take(|view| view.split_rows(rows))
    }

    #[inline(always)]
    pub fn take_bottom(&mut self, rows: usize) -> Self {
        let top = self.take_top(self.height() - rows);
        std::mem::replace(self, top)
    }

    #[inline(always)]
    pub fn take_left(&mut self, cols: usize) -> Self {
        self.take(|view| view.split_cols(cols))
    }

    /// As [`MatMut::grid`].
    pub fn grid(self, heights: impl IntoIterator<Item = usize>, widths: &[usize]) -> Vec<Self> {
        self.view.grid(heights, widths).into_iter().map(|view| Self { view, count: self.count }).collect()
    }

    /// Queues those of `rows` that it has.
    #[inline(always)]
    pub fn prefetch(&self, ahead: &mut Prefetcher, rows: Range<usize>) {
        ahead.push(self.view.view().rows(rows.start.min(self.height())..rows.end.min(self.height())));
    }

    #[inline(always)]
    pub fn init(mut self) -> MatMut<'a> {
        self.view.fill(FILL);
        // SAFETY: it has just been filled.
        unsafe { self.promise_to_init() }
    }

    /// The same, for a single row.
    #[inline(always)]
    pub fn init_row(self) -> &'a mut [f32] {
        self.init().into_row(0)
    }

    /// Fills a single row with the first rows of `from`, end to end. Those must be whole vectors wide.
    #[inline(always)]
    pub fn init_with_rows<S: Simd>(self, s: S, from: Mat) {
        let to = self.view.view();
        let width = from.width();
        assert!(to.height() == 1 && to.width().is_multiple_of(width) && width.is_multiple_of(S::LANES));
        for row in 0..to.width() / width {
            for at in s.offsets(width) {
                // SAFETY: the vector lies inside this block, which no one else may touch.
                unsafe { s.load_whole(from.row(row), at).write(to.address(0, row * width + at).cast_mut()) };
            }
        }
        self.count.fetch_add(to.width(), Relaxed);
    }

    /// Saves the clearing.
    ///
    /// # Safety
    /// Every element must be written through a pointer before it is read or borrowed, and before [`Uninit::finish`].
    #[inline(always)]
    pub unsafe fn promise_to_init(mut self) -> MatMut<'a> {
        if cfg!(test) {
            self.view.fill(FILL);
        }
        self.count.fetch_add(self.height() * self.view.view().width(), Relaxed);
        self.view
    }
}
