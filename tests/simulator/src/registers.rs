//! A warp's registers, as rows of one 32-bit word a lane. A 64-bit register is two rows, low first.

use std::ops::{Index, IndexMut};

pub const WARP: usize = 32;
pub type Lanes<T = u32> = [T; WARP];
/// One bit a lane.
pub type Mask = u32;
pub const ALL: Mask = !0;
/// The index of a row.
pub type Row = u32;

/// The special registers, which take the first rows in this order.
pub const SPECIALS: [&str; 17] = [
    "%ctaid.x",
    "%ctaid.y",
    "%ctaid.z",
    "%nctaid.x",
    "%nctaid.y",
    "%nctaid.z",
    "%ntid.x",
    "%ntid.y",
    "%ntid.z",
    "%tid.x",
    "%tid.y",
    "%tid.z",
    "%laneid",
    "%warpid",
    "%lanemask_lt",
    "%lanemask_gt",
    "%dynamic_smem_size",
];

/// The value of `f` in each lane.
#[inline(always)]
pub fn lanes<T: Copy + Default>(f: impl Fn(usize) -> T) -> Lanes<T> {
    let mut values = [T::default(); WARP];
    for (lane, value) in values.iter_mut().enumerate() {
        *value = f(lane);
    }
    values
}

/// The lanes in which `f` holds.
#[inline(always)]
pub fn mask_of(f: impl Fn(usize) -> bool) -> Mask {
    let mut mask = 0;
    for lane in 0..WARP {
        mask |= Mask::from(f(lane)) << lane;
    }
    mask
}

/// The lanes of `mask`, in order.
#[inline(always)]
pub fn each(mut mask: Mask) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lane = (mask != 0).then_some(first(mask));
        mask &= mask.wrapping_sub(1);
        lane
    })
}

/// Visits the lanes of `mask`, in an unrolled loop if that is all of them.
#[inline(always)]
pub fn for_each(mask: Mask, mut visit: impl FnMut(usize)) {
    if mask == ALL {
        for lane in 0..WARP {
            visit(lane);
        }
    } else {
        for lane in each(mask) {
            visit(lane);
        }
    }
}

/// Whether all lanes are active, and each one's `bytes` bytes follow those of the lane before.
#[inline(always)]
pub fn contiguous(offsets: &Lanes<usize>, mask: Mask, bytes: usize) -> bool {
    let gaps = (1..WARP).fold(0, |gaps, lane| gaps | offsets[lane].wrapping_sub(offsets[lane - 1]) ^ bytes);
    mask == ALL && gaps == 0
}

/// The lowest lane of `mask`.
#[inline(always)]
pub fn first(mask: Mask) -> usize {
    mask.trailing_zeros() as usize % WARP
}

/// Transposes the 8 x 8 matrix of 16-bit elements that a row holds.
#[inline(always)]
pub fn transpose(words: &Lanes) -> Lanes {
    let element = |row: usize, column: usize| words[4 * row + column / 2] >> (column % 2 * 16) & 0xFFFF;
    lanes(|lane| element(lane % 4 * 2, lane / 4) | element(lane % 4 * 2 + 1, lane / 4) << 16)
}

/// What a lane of a register can hold.
pub trait Value: Copy + Default + 'static {
    const WIDE: bool = size_of::<Self>() == 8;
    const FLOAT: bool;
    fn decode(bits: u64) -> Self;
    fn encode(self) -> u64;
}

macro_rules! values {
    ($($type:ty: $float:literal, $decode:expr, $encode:expr;)*) => {$(
        impl Value for $type {
            const FLOAT: bool = $float;
            #[inline(always)]
            fn decode(bits: u64) -> Self {
                $decode(bits)
            }
            #[inline(always)]
            fn encode(self) -> u64 {
                $encode(self)
            }
        }
    )*};
}

values! {
    bool: false, |bits| bits != 0, u64::from;
    u16: false, |bits| bits as u16, u64::from;
    i16: false, |bits| bits as i16, |x| x as u64;
    u32: false, |bits| bits as u32, u64::from;
    i32: false, |bits| bits as i32, |x| x as u64;
    u64: false, u64::from, u64::from;
    i64: false, |bits| bits as i64, |x| x as u64;
    f32: true, |bits| f32::from_bits(bits as u32), |x: f32| u64::from(x.to_bits());
    f64: true, f64::from_bits, f64::to_bits;
}

#[derive(Clone)]
#[repr(align(64))]
struct Aligned(Lanes);

pub struct Registers(Vec<Aligned>);

impl Registers {
    /// Registers that hold NaN.
    pub fn new(rows: Row) -> Self {
        Self(vec![Aligned([!0; WARP]); rows as usize])
    }

    #[inline(always)]
    pub fn read<T: Value>(&self, row: Row) -> Lanes<T> {
        let (low, high) = (&self[row], if T::WIDE { &self[row + 1] } else { &[0; WARP] });
        lanes(|lane| T::decode(u64::from(high[lane]) << 32 | u64::from(low[lane])))
    }

    #[inline(always)]
    pub fn write<T: Value>(&mut self, row: Row, active: Mask, values: Lanes<T>) {
        self.blend(row, active, lanes(|lane| values[lane].encode() as u32));
        if T::WIDE {
            self.blend(row + 1, active, lanes(|lane| (values[lane].encode() >> 32) as u32));
        }
    }

    #[inline(always)]
    fn blend(&mut self, row: Row, active: Mask, words: Lanes) {
        let old = &mut self[row];
        if active == ALL {
            *old = words;
        } else {
            *old = lanes(|lane| {
                let keep = (active >> lane & 1).wrapping_sub(1);
                old[lane] & keep | words[lane] & !keep
            });
        }
    }

    /// The lanes in which the predicate in `row` is true.
    #[inline(always)]
    pub fn truth(&self, row: Row) -> Mask {
        let words = &self[row];
        mask_of(|lane| words[lane] != 0)
    }
}

impl Index<Row> for Registers {
    type Output = Lanes;

    #[inline(always)]
    fn index(&self, row: Row) -> &Lanes {
        &self.0[row as usize].0
    }
}

impl IndexMut<Row> for Registers {
    #[inline(always)]
    fn index_mut(&mut self, row: Row) -> &mut Lanes {
        &mut self.0[row as usize].0
    }
}
