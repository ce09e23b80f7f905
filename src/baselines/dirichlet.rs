//! The marginal likelihood of counts under a symmetric Dirichlet prior.

/// The logarithms of `start (start + 1) ... (start + n - 1)`, for `n` up to `most`. They are `ln Γ(start + n) - ln Γ(start)`.
pub fn rising(start: f64, most: usize) -> Vec<f64> {
    (0..=most).scan(0.0, |sum, n| Some(std::mem::replace(sum, *sum + (start + n as f64).ln()))).collect()
}

pub struct Dirichlet {
    one: Vec<f64>,
    all: Vec<f64>,
}

impl Dirichlet {
    /// With `prior` for each of `alphabet` tokens, and counts that sum to at most `most`.
    pub fn new(prior: f64, alphabet: usize, most: usize) -> Self {
        Self { one: rising(prior, most), all: rising(prior * alphabet as f64, most) }
    }

    /// `ln B(counts + prior) - ln B(prior)`, with the multivariate beta function. Counts of zero may be left out.
    pub fn evidence(&self, counts: impl IntoIterator<Item = u32>) -> f64 {
        let add = |(sum, total), count| (sum + self.one[count as usize], total + count as usize);
        let (sum, total) = counts.into_iter().fold((0.0, 0), add);
        sum - self.all[total]
    }
}

/// `ln(exp(a) + exp(b))`.
pub fn log_add(a: f64, b: f64) -> f64 {
    if a.min(b) == f64::NEG_INFINITY { a.max(b) } else { a.max(b) + (-(a - b).abs()).exp().ln_1p() }
}
