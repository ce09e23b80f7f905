//! `c = alpha op(a) op(b) + beta c` on column-major matrices, computed natively and summed in `f32`.

use std::sync::Arc;

use half::bf16;
use serde_json::json;

use crate::device::Device;
use crate::memory::Allocation;
use crate::program::Precision;
use crate::simd::{add_scaled, vectorised};
use crate::{Error, FaultKind, events, memory};

/// The block of `c` whose sums stay in the host's registers.
const ROWS: usize = 16;
const COLUMNS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Element {
    F32,
    Bf16,
}

impl Element {
    pub fn size(self) -> usize {
        if self == Self::F32 { 4 } else { 2 }
    }

    #[inline(always)]
    pub fn get(self, bytes: &[u8], index: usize) -> f32 {
        match self {
            Self::F32 => f32::from_le_bytes(bytes.as_chunks().0[index]),
            Self::Bf16 => bf16::from_le_bytes(bytes.as_chunks().0[index]).to_f32(),
        }
    }

    pub fn set(self, bytes: &mut [u8], index: usize, value: f32) {
        match self {
            Self::F32 => bytes.as_chunks_mut().0[index] = value.to_le_bytes(),
            Self::Bf16 => bytes.as_chunks_mut().0[index] = bf16::from_f32(value).to_le_bytes(),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Matrix {
    pub address: u64,
    pub element: Element,
    /// Elements from one stored column to the next.
    pub leading: usize,
    /// Elements from one matrix of a batch to the next.
    pub stride: i64,
    pub transposed: bool,
}

impl Matrix {
    /// The rows and columns as stored, of an operand with this shape.
    fn stored(self, [rows, columns]: [usize; 2]) -> [usize; 2] {
        if self.transposed { [columns, rows] } else { [rows, columns] }
    }

    fn nth(self, batch: usize) -> Self {
        let offset = self.stride.wrapping_mul((batch * self.element.size()) as i64);
        Self { address: self.address.wrapping_add_signed(offset), ..self }
    }

    /// The distinct bytes of a batch of them.
    fn bytes(self, [rows, columns]: [usize; 2], batches: usize) -> usize {
        rows * columns * self.element.size() * if self.stride == 0 { batches.min(1) } else { batches }
    }

    /// The allocation that holds the whole matrix and its offset there, unless it is empty.
    fn locate(self, shape: [usize; 2]) -> Result<Option<(Arc<Allocation>, usize)>, FaultKind> {
        let ([rows, columns], size) = (self.stored(shape), self.element.size());
        if rows == 0 || columns == 0 {
            return Ok(None);
        }
        let (allocation, start) = memory::span(self.address, ((columns - 1) * self.leading + rows) * size)?;
        if start % size != 0 {
            return Err(FaultKind::Misaligned { space: "global", offset: start as i64, bytes: size });
        }
        Ok(Some((allocation, start)))
    }

    /// Checks the bounds of the whole matrix, then shows `visit` each stored column and its address.
    fn columns(
        self,
        shape: [usize; 2],
        mut visit: impl FnMut(usize, u64, &mut [u8]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let ([rows, columns], size) = (self.stored(shape), self.element.size());
        let Some((allocation, start)) = self.locate(shape)? else { return Ok(()) };
        let mut bytes = vec![0; rows * size];
        (0..columns).try_for_each(|column| {
            let offset = column * self.leading * size;
            allocation.view().read(start + offset, &mut bytes);
            visit(column, self.address + offset as u64, &mut bytes)
        })
    }

    /// The operand as panels of `N` rows, each stored column by column and padded with zeros.
    fn panels<const N: usize>(
        self,
        [rows, depth]: [usize; 2],
        dropped_bits: u32,
    ) -> Result<Vec<[f32; N]>, Error> {
        let mut panels = vec![[0.0; N]; rows.div_ceil(N) * depth];
        let unit = 1u32 << dropped_bits;
        self.columns([rows, depth], |column, _, bytes| {
            for index in 0..self.stored([rows, depth])[0] {
                let (row, k) = if self.transposed { (column, index) } else { (index, column) };
                let x = self.element.get(bytes, index);
                let rounded = f32::from_bits(x.to_bits().wrapping_add(unit / 2) & !(unit - 1));
                panels[row / N * depth + k][row % N] = if x.is_nan() { x } else { rounded };
            }
            Ok(())
        })?;
        Ok(panels)
    }
}

pub struct Gemm {
    pub m: usize,
    pub n: usize,
    pub k: usize,
    pub batches: usize,
    pub alpha: f32,
    pub beta: f32,
    pub a: Matrix,
    pub b: Matrix,
    pub c: Matrix,
    /// What the elements of `a` and `b` are rounded to.
    pub precision: Precision,
}

impl Gemm {
    /// `a`, `b` and `c`, each with its shape.
    fn matrices(&self) -> [(Matrix, [usize; 2]); 3] {
        let Self { m, n, k, a, b, c, .. } = *self;
        [(a, [m, k]), (b, [k, n]), (c, [m, n])]
    }

    /// Refuses what cuBLAS would before it launches anything.
    pub fn check(&self) -> Result<(), Error> {
        let Self { a, b, c, .. } = *self;
        for (name, (matrix, shape)) in ["lda", "ldb", "ldc"].into_iter().zip(self.matrices()) {
            let least = matrix.stored(shape)[0].max(1);
            if matrix.leading < least {
                return Err(Error::Invalid(format!("{name} is {}, below {least}", matrix.leading)));
            }
        }
        if a.element != b.element || (a.element, c.element) == (Element::F32, Element::Bf16) {
            let types = [a.element, b.element, c.element];
            return Err(Error::Unsupported(format!("a product with the types {types:?}")));
        }
        Ok(())
    }

    pub fn run(&self) -> Result<(), Error> {
        let Self { m, n, k, batches, a, b, c, .. } = *self;
        let executes = Device::get()?.executes;
        for batch in 0..batches {
            if executes {
                self.one(a.nth(batch), b.nth(batch), c.nth(batch))?;
            } else {
                for (matrix, shape) in self.matrices() {
                    matrix.nth(batch).locate(shape)?;
                }
            }
        }
        events::emit(|| {
            let operands = if a.element == Element::Bf16 { Precision::Bf16 } else { self.precision };
            let bytes = self.matrices().map(|(matrix, shape)| matrix.bytes(shape, batches));
            json!({
                "event": "gemm",
                "m": m,
                "n": n,
                "k": k,
                "batches": batches,
                "type": operands.name(),
                "flops": 2 * m * n * k * batches,
                "global_bytes": bytes.iter().sum::<usize>(),
            })
        })
    }

    fn one(&self, a: Matrix, b: Matrix, c: Matrix) -> Result<(), Error> {
        let Self { m, n, alpha, beta, .. } = *self;
        let k = if alpha == 0.0 { 0 } else { self.k };
        let left = a.panels::<ROWS>([m, k], self.precision.dropped_bits())?;
        let right = Matrix { transposed: !b.transposed, ..b }
            .panels::<COLUMNS>([n, k], self.precision.dropped_bits())?;
        let mut blocks = vec![[[0.0; ROWS]; COLUMNS]; m.div_ceil(ROWS)];
        c.columns([m, n], |column, address, bytes| {
            if column % COLUMNS == 0 {
                for (index, block) in blocks.iter_mut().enumerate() {
                    *block = product(&left[index * k..][..k], &right[column / COLUMNS * k..][..k]);
                }
            }
            for row in 0..m {
                let old = if beta == 0.0 { 0.0 } else { beta * c.element.get(bytes, row) };
                c.element.set(bytes, row, alpha * blocks[row / ROWS][column % COLUMNS][row % ROWS] + old);
            }
            memory::write(address, bytes)
        })
    }
}

fn product(left: &[[f32; ROWS]], right: &[[f32; COLUMNS]]) -> [[f32; ROWS]; COLUMNS] {
    vectorised(
        #[inline(always)]
        || {
            let mut sums = [[0.0; ROWS]; COLUMNS];
            for (left, right) in left.iter().zip(right) {
                for (sum, &scale) in sums.iter_mut().zip(right) {
                    add_scaled(sum, scale, left);
                }
            }
            sums
        },
    )
}
