//! Sending each token a few of several experts: to experts, or to memories. The defaults run on the host, and define it.

use candle_core::{DType, Tensor};

use super::Segments;
use crate::Result;

/// How a token chooses, from a score for each expert.
#[derive(Clone, Copy, Debug)]
pub struct Router {
    pub top_k: usize,
    /// How many more experts there are after those with a score. Every token takes them.
    pub always: usize,
    /// The experts lie in `groups`, and a token chooses within its best `top_groups`. A group is as good as its two best
    /// experts together.
    pub groups: usize,
    pub top_groups: usize,
}

/// A row for each choice of each token, sorted by expert and then by token. All but `loads` are u32.
#[derive(Clone)]
pub struct Routing {
    /// `[N, top_k + always]`: each token's experts, the best first.
    pub choices: Tensor,
    /// Each choice's row.
    pub places: Tensor,
    /// Each row's token.
    pub tokens: Tensor,
    /// The first row of each expert, and then the number of rows.
    pub offsets: Tensor,
    /// How many rows each expert has, in the accumulation dtype.
    pub loads: Tensor,
}

/// The indices of the `count` largest of `scores`. Among equals the first wins.
fn top(scores: &[f64], count: usize) -> Vec<u32> {
    let mut order: Vec<u32> = (0..scores.len() as u32).collect();
    order.sort_by(|&a, &b| scores[b as usize].total_cmp(&scores[a as usize]));
    order.truncate(count);
    order
}

impl Router {
    /// One token's experts.
    fn choose(&self, mut scores: Vec<f64>) -> impl Iterator<Item = u32> {
        let experts = scores.len() as u32;
        let size = scores.len() / self.groups;
        if self.top_groups < self.groups {
            let merit = |group: &[f64]| top(group, 2).iter().map(|&best| group[best as usize]).sum();
            let open = top(&scores.chunks(size).map(merit).collect::<Vec<f64>>(), self.top_groups);
            for (_, closed) in (0..).zip(scores.chunks_mut(size)).filter(|(group, _)| !open.contains(group)) {
                closed.fill(f64::NEG_INFINITY);
            }
        }
        top(&scores, self.top_k).into_iter().chain(experts..experts + self.always as u32)
    }
}

pub trait Route {
    /// `scores` is an f32 `[N, experts]`. `bias` is added to each token's.
    fn route(&self, router: &Router, scores: &Tensor, bias: Option<&Tensor>) -> Result<Routing> {
        let device = scores.device();
        let each = router.top_k + router.always;
        let mut exact = scores.to_dtype(DType::F64)?;
        if let Some(bias) = bias {
            exact = exact.broadcast_add(&bias.to_dtype(DType::F64)?)?;
        }
        let choices: Vec<u32> =
            exact.to_vec2()?.into_iter().flat_map(|scores| router.choose(scores)).collect();
        let mut loads = vec![0; scores.dim(1)? + router.always];
        choices.iter().for_each(|&way| loads[way as usize] += 1);
        let offsets = Segments::from_lengths(loads.iter().copied()).offsets(device)?;
        let mut next_rows = offsets.to_vec1::<u32>()?;
        let mut tokens = vec![0; choices.len()];
        let place = |(choice, &way): (usize, &u32)| {
            let row = next_rows[way as usize];
            next_rows[way as usize] += 1;
            tokens[row as usize] = (choice / each) as u32;
            row
        };
        Ok(Routing {
            places: Tensor::from_iter(choices.iter().enumerate().map(place), device)?,
            choices: Tensor::from_vec(choices, (scores.dim(0)?, each), device)?,
            tokens: Tensor::new(tokens, device)?,
            offsets,
            loads: Tensor::from_iter(loads.iter().map(|&load| load as f64), device)?
                .to_dtype(scores.dtype())?,
        })
    }

    /// Cuts each expert's rows into those of each of the `sequences` that the tokens came from. The host waits for this.
    fn routed_sequences(&self, routing: &Routing, sequences: &Segments) -> Result<Segments> {
        let (tokens, offsets) = (routing.tokens.to_vec1::<u32>()?, routing.offsets.to_vec1::<u32>()?);
        Ok(Segments::from_lengths(offsets.windows(2).flat_map(|pair| {
            let own = &tokens[pair[0] as usize..pair[1] as usize];
            let before = move |end: usize| own.partition_point(|&token| (token as usize) < end);
            sequences.iter().map(move |tokens| before(tokens.end) - before(tokens.start))
        })))
    }

    /// Raises by `rate`, in place, the bias of each expert that had less than the mean of `loads`, and lowers those that had
    /// more (DeepSeek-V3). `loads` is i64.
    fn balance(&self, bias: &Tensor, loads: &Tensor, rate: f64) -> Result<()> {
        let loads = loads.to_vec1::<i64>()?;
        let total: i64 = loads.iter().sum();
        let moves = loads.iter().map(|load| rate * (total - load * loads.len() as i64).signum() as f64);
        Ok(bias.slice_set(
            &(bias + Tensor::from_iter(moves, bias.device())?.to_dtype(bias.dtype())?)?,
            0,
            0,
        )?)
    }
}
