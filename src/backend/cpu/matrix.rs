//! Matrices in memory: borrowed views, and scratch tiles.
//!
//! Every view is checked against its memory when it is made, so the loops that use one need not be.

use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::ops::Range;

use super::element::Element;
use super::simd::{MAX_LANES, Simd, enable};

/// `len`, rounded up to whole vectors on every instruction set.
pub const fn padded(len: usize) -> usize {
    len.next_multiple_of(MAX_LANES)
}

/// A matrix to read. Either its rows are contiguous, or it is the transpose of such a matrix.
#[derive(Clone, Copy)]
pub struct Mat<'a, E = f32> {
    start: *const E,
    height: usize,
    width: usize,
    /// The distance between rows, and between columns.
    strides: [usize; 2],
    borrow: PhantomData<&'a [E]>,
}

// SAFETY: a `Mat` is a shared borrow of numbers.
unsafe impl<E: Element> Send for Mat<'_, E> {}
// SAFETY: as above.
unsafe impl<E: Element> Sync for Mat<'_, E> {}

impl<'a, E: Element> Mat<'a, E> {
    /// It stands for a matrix of zeros, since [`copy`] and [`Self::row_or_empty`] pad with those.
    pub const EMPTY: Self =
        Self { start: std::ptr::dangling(), height: 0, width: 0, strides: [0, 1], borrow: PhantomData };

    /// `data` as rows of `width`.
    #[inline(always)]
    pub fn new(data: &'a [E], width: usize) -> Self {
        let height = data.len().checked_div(width).unwrap_or(0);
        Self { start: data.as_ptr(), height, width, strides: [width, 1], borrow: PhantomData }
    }

    #[inline(always)]
    pub fn height(&self) -> usize {
        self.height
    }

    #[inline(always)]
    pub fn width(&self) -> usize {
        self.width
    }

    #[inline(always)]
    pub fn strides(&self) -> [usize; 2] {
        self.strides
    }

    #[inline(always)]
    pub fn is_transposed(&self) -> bool {
        self.strides[1] != 1
    }

    /// Where an element is, or would be if the matrix reached that far.
    #[inline(always)]
    pub fn address(&self, row: usize, col: usize) -> *const E {
        self.start.wrapping_add(row * self.strides[0] + col * self.strides[1])
    }

    #[inline(always)]
    pub fn t(self) -> Self {
        Self { height: self.width, width: self.height, strides: [self.strides[1], self.strides[0]], ..self }
    }

    #[inline(always)]
    pub fn rows(self, rows: Range<usize>) -> Self {
        assert!(rows.start <= rows.end && rows.end <= self.height);
        Self { start: self.address(rows.start, 0), height: rows.len(), ..self }
    }

    #[inline(always)]
    pub fn cols(self, cols: Range<usize>) -> Self {
        self.t().rows(cols).t()
    }

    /// The `index`th group of `width` columns.
    #[inline(always)]
    pub fn head(self, index: usize, width: usize) -> Self {
        self.cols(index * width..(index + 1) * width)
    }

    #[inline(always)]
    pub fn row(&self, row: usize) -> &'a [E] {
        assert!(row < self.height && !self.is_transposed());
        // SAFETY: the row is contiguous, and inside the borrowed memory.
        unsafe { std::slice::from_raw_parts(self.address(row, 0), self.width) }
    }

    /// The row, or nothing below the last one: loads from that give the zeros that pad a tile.
    #[inline(always)]
    pub fn row_or_empty(&self, row: usize) -> &'a [E] {
        if row < self.height { self.row(row) } else { &[] }
    }

    #[inline(always)]
    pub fn at(&self, row: usize, col: usize) -> f32 {
        assert!(row < self.height && col < self.width);
        // SAFETY: the element is inside the borrowed memory.
        unsafe { *self.address(row, col) }.widen()
    }
}

/// A matrix to write, with contiguous rows.
pub struct MatMut<'a> {
    view: Mat<'a>,
    borrow: PhantomData<&'a mut [f32]>,
}

impl<'a> MatMut<'a> {
    #[inline(always)]
    pub fn new(data: &'a mut [f32], width: usize) -> Self {
        Self::from_start(data.as_mut_ptr(), data.len(), width)
    }

    /// # Safety
    /// No element may be read or borrowed before it has been written, as [`Self::fill`] does.
    pub unsafe fn over_uninit(data: &'a mut [MaybeUninit<f32>], width: usize) -> Self {
        Self::from_start(data.as_mut_ptr().cast(), data.len(), width)
    }

    #[inline(always)]
    fn from_start(start: *mut f32, len: usize, width: usize) -> Self {
        let height = len.checked_div(width).unwrap_or(0);
        Self::wrap(Mat { start, height, width, strides: [width, 1], borrow: PhantomData })
    }

    /// `view` must come from a mutable borrow that nothing else uses.
    #[inline(always)]
    fn wrap(view: Mat<'a>) -> Self {
        Self { view, borrow: PhantomData }
    }

    #[inline(always)]
    pub fn view(&self) -> Mat<'_> {
        self.view
    }

    #[inline(always)]
    pub fn reborrow(&mut self) -> MatMut<'_> {
        MatMut::wrap(self.view)
    }

    #[inline(always)]
    pub fn rows(self, rows: Range<usize>) -> Self {
        Self::wrap(self.view.rows(rows))
    }

    #[inline(always)]
    pub fn cols(self, cols: Range<usize>) -> Self {
        Self::wrap(self.view.cols(cols))
    }

    /// The rows above `row`, and the rest.
    #[inline(always)]
    pub fn split_rows(self, row: usize) -> (Self, Self) {
        (Self::wrap(self.view.rows(0..row)), Self::wrap(self.view.rows(row..self.view.height)))
    }

    /// The columns left of `col`, and the rest.
    #[inline(always)]
    pub fn split_cols(self, col: usize) -> (Self, Self) {
        (Self::wrap(self.view.cols(0..col)), Self::wrap(self.view.cols(col..self.view.width)))
    }

    /// Cuts the matrix into blocks of the given heights and widths, row by row, for one task each.
    pub fn grid(self, heights: impl IntoIterator<Item = usize>, widths: &[usize]) -> Vec<Self> {
        let mut blocks = Vec::new();
        let mut below = self;
        for height in heights {
            let mut band;
            (band, below) = below.split_rows(height);
            for &width in widths {
                let block;
                (block, band) = band.split_cols(width);
                blocks.push(block);
            }
        }
        blocks
    }

    #[inline(always)]
    pub fn row(&mut self, row: usize) -> &mut [f32] {
        self.reborrow().into_row(row)
    }

    #[inline(always)]
    pub fn into_row(self, row: usize) -> &'a mut [f32] {
        assert!(row < self.view.height);
        // SAFETY: the row is contiguous, and inside memory that only this view may touch.
        unsafe { std::slice::from_raw_parts_mut(self.view.address(row, 0).cast_mut(), self.view.width) }
    }

    #[inline(always)]
    pub fn fill(&mut self, value: f32) {
        for row in 0..self.view.height {
            let start = self.view.address(row, 0).cast_mut().cast();
            // SAFETY: the row is contiguous, and inside memory that only this view may touch.
            unsafe { std::slice::from_raw_parts_mut(start, self.view.width) }.fill(MaybeUninit::new(value));
        }
    }
}

/// Copies the top left of `from` to `to`, with zeros wherever `from` is the smaller.
#[inline(never)]
pub fn copy<S: Simd, E: Element>(s: S, mut to: MatMut, from: Mat<E>) {
    let (height, width) = (to.view.height, to.view.width);
    enable!(s, {
        if from.is_transposed() {
            for top in s.offsets(height) {
                for left in s.offsets(width) {
                    transpose_square(s, &mut to, from.t(), top, left);
                }
            }
        } else {
            for row in 0..height {
                let to = to.row(row);
                let from = from.row_or_empty(row);
                for at in s.offsets(width) {
                    E::load(s, from, at).store(to, at);
                }
            }
        }
    });
}

/// Fills the square of `LANES` at (`top`, `left`) of `to` from its mirror image in `from`.
#[inline(always)]
fn transpose_square<S: Simd, E: Element>(s: S, to: &mut MatMut, from: Mat<E>, top: usize, left: usize) {
    let rows = to.view.height.min(from.width);
    let cols = to.view.width.min(from.height);
    let whole = top + S::LANES <= rows && left + S::LANES <= cols;
    if !whole {
        for row in top..to.view.height.min(top + S::LANES) {
            for col in left..to.view.width.min(left + S::LANES) {
                to.row(row)[col] = if row < rows && col < cols { from.at(col, row) } else { 0.0 };
            }
        }
        return;
    }
    let mut square = [s.splat(0.0); MAX_LANES];
    for (i, vector) in square[..S::LANES].iter_mut().enumerate() {
        // SAFETY: the square lies inside `from`, whose rows are contiguous.
        *vector = unsafe { E::read(s, from.address(left + i, top)) };
    }
    // Each perfect shuffle rotates the bits of (row, lane) by one, so log2(LANES) of them swap the two.
    for _ in 0..S::LANES.ilog2() {
        let before = square;
        for i in 0..S::LANES / 2 {
            [square[2 * i], square[2 * i + 1]] = before[i].zip(before[i + S::LANES / 2]);
        }
    }
    for (i, vector) in square[..S::LANES].iter().enumerate() {
        // SAFETY: the square lies inside `to`.
        unsafe { vector.write(to.view.address(top + i, left).cast_mut()) };
    }
}

/// A scratch matrix whose rows are padded to whole vectors and start on cache lines.
pub struct Tile {
    lines: Vec<CacheLine>,
    height: usize,
    width: usize,
    stride: usize,
}

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct CacheLine([f32; MAX_LANES]);

impl Tile {
    pub fn zeros(height: usize, width: usize) -> Self {
        // With an odd number of lines to a row, a column spreads over all sets of the cache.
        let lines = width.div_ceil(MAX_LANES);
        let lines = if lines > 4 { lines | 1 } else { lines.max(1) };
        Self {
            lines: vec![CacheLine([0.0; MAX_LANES]); height * lines],
            height,
            width: padded(width),
            stride: lines * MAX_LANES,
        }
    }

    #[inline(always)]
    fn view_from(&self, start: *const CacheLine) -> Mat<'static> {
        Mat {
            start: start.cast(),
            height: self.height,
            width: self.width,
            strides: [self.stride, 1],
            borrow: PhantomData,
        }
    }

    #[inline(always)]
    pub fn all(&self) -> Mat<'_> {
        self.view_from(self.lines.as_ptr())
    }

    #[inline(always)]
    pub fn all_mut(&mut self) -> MatMut<'_> {
        let start = self.lines.as_mut_ptr();
        MatMut::wrap(self.view_from(start))
    }

    #[inline(always)]
    pub fn rows(&self, rows: Range<usize>) -> Mat<'_> {
        self.all().rows(rows)
    }

    #[inline(always)]
    pub fn rows_mut(&mut self, rows: Range<usize>) -> MatMut<'_> {
        self.all_mut().rows(rows)
    }

    /// The top left corner.
    #[inline(always)]
    pub fn corner(&self, height: usize, width: usize) -> Mat<'_> {
        self.rows(0..height).cols(0..width)
    }

    #[inline(always)]
    pub fn corner_mut(&mut self, height: usize, width: usize) -> MatMut<'_> {
        self.rows_mut(0..height).cols(0..width)
    }

    #[inline(always)]
    pub fn row(&self, row: usize) -> &[f32] {
        self.all().row(row)
    }

    #[inline(always)]
    pub fn row_mut(&mut self, row: usize) -> &mut [f32] {
        self.all_mut().into_row(row)
    }
}
