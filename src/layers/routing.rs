//! Sending each token a few of several ways. The choice is made on the host, which must know how many rows
//! each way gets.

use candle_core::DType;

use crate::Result;
use crate::ops::{Segments, Value};

/// The indices of the `count` largest of `scores`. Among equals the first wins.
pub fn top(scores: &[f64], count: usize) -> Vec<u32> {
    let mut order: Vec<u32> = (0..scores.len() as u32).collect();
    order.sort_by(|&a, &b| scores[b as usize].total_cmp(&scores[a as usize]));
    order.truncate(count);
    order
}

/// The rows of a matrix, on the host.
pub fn on_host(x: &Value) -> Result<Vec<Vec<f64>>> {
    Ok(x.detached().to_device(&candle_core::Device::Cpu)?.to_dtype(DType::F64)?.to_vec2()?)
}

/// A row for each choice of each token, sorted by way and then by token.
pub struct Routing {
    /// Each row's token.
    pub tokens: Vec<u32>,
    /// Each choice's row.
    pub places: Vec<u32>,
    /// The rows of each way.
    pub groups: Segments,
}

impl Routing {
    /// `choices` has `each` ways for every token.
    pub fn new(choices: &[u32], each: usize, ways: usize) -> Self {
        let mut counts = vec![0; ways];
        choices.iter().for_each(|&way| counts[way as usize] += 1);
        let groups = Segments::from_lengths(counts);
        let (mut free, mut tokens): (Vec<usize>, _) =
            (groups.iter().map(|rows| rows.start).collect(), vec![0; choices.len()]);
        let place = |(choice, &way): (usize, &u32)| {
            let row = free[way as usize];
            (free[way as usize], tokens[row]) = (row + 1, (choice / each) as u32);
            row as u32
        };
        let places = choices.iter().enumerate().map(place).collect();
        Self { tokens, places, groups }
    }

    /// How many tokens go each way.
    pub fn loads(&self) -> impl Iterator<Item = f64> {
        self.groups.iter().map(|rows| rows.len() as f64)
    }
}
