//! What layers know of the other ranks.
//!
//! Under context parallelism, the packed sequences of a batch are one line of tokens, which is cut into a [`Piece`] for each
//! rank. So only a piece's first sequence can have begun on another rank, and only its last can go on in one.
//!
//! Every rank of the group makes every exchange here, forward and backward, whether or not it needs what it is sent.

use std::ops::Range;
use std::sync::Arc;

use crate::Result;
use crate::autograd::{self, Segments, Value};
use crate::backend::Communicator;

/// By default there is only this one.
#[derive(Clone, Debug, Default)]
pub struct Ranks {
    /// Those that share a step's batches.
    pub all: Option<Arc<dyn Communicator>>,
    /// Those that share this one's sequences.
    pub context: Option<Arc<dyn Communicator>>,
}

/// One rank's part of a line of tokens, in which some sequence crosses a cut.
#[derive(Clone)]
pub struct Piece {
    pub group: Arc<dyn Communicator>,
    /// For each rank: its rows of the line, and how many tokens of its first sequence come before them.
    extents: Arc<[(Range<usize>, usize)]>,
}

impl Piece {
    /// This rank's rows of the `line`, which has some for each, and the piece unless no sequence is cut.
    pub fn cut(line: &Segments, group: &Arc<dyn Communicator>) -> (Range<usize>, Option<Self>) {
        let bound = |rank: usize| line.tokens() * rank / group.size();
        let extent = |rank: usize| (bound(rank)..bound(rank + 1), line.locate(bound(rank)).1);
        let extents: Arc<[_]> = (0..group.size()).map(extent).collect();
        let is_cut = extents.iter().any(|(_, before)| *before > 0);
        (extents[group.rank()].0.clone(), is_cut.then(|| Self { group: Arc::clone(group), extents }))
    }

    /// How many tokens of the first sequence lie on earlier ranks.
    pub fn before(&self) -> usize {
        self.extents[self.group.rank()].1
    }

    /// The ranks that have those.
    pub fn earlier_ranks(&self) -> Range<usize> {
        let rank = self.group.rank();
        let start = self.extents[rank].0.start - self.before();
        self.extents.partition_point(|(rows, _)| rows.end <= start)..rank
    }

    /// How many of the last rows of `rank` the next rank continues.
    pub fn passed_on(&self, rank: usize) -> usize {
        self.extents.get(rank + 1).map_or(0, |(_, before)| self.extents[rank].0.len().min(*before))
    }

    /// Whether one sequence begins before this piece and ends after it.
    pub fn is_crossed(&self) -> bool {
        let rank = self.group.rank();
        self.before() > 0 && self.passed_on(rank) == self.extents[rank].0.len()
    }

    /// `segments`, with the rows that [`Self::extend`] adds.
    pub fn extended(&self, segments: &Segments, limit: usize) -> Segments {
        let added = std::iter::once(self.before().min(limit)).chain(std::iter::repeat(0));
        Segments::from_lengths(segments.iter().zip(added).map(|(rows, added)| rows.len() + added))
    }

    /// `x`, which has a row for each token, after the last `limit` rows that earlier ranks have of its first sequence.
    pub fn extend(&self, x: &Value, limit: usize) -> Result<Value> {
        if limit == 0 {
            return Ok(x.clone());
        }
        let rank = self.group.rank();
        // A rank with nothing to pass on sends one row, so that no tensor is empty.
        let counts = Vec::from_iter((0..self.group.size()).map(|rank| self.passed_on(rank).clamp(1, limit)));
        let last = |x: &Value, end: usize, count: usize| {
            autograd::gather(x, &Vec::from_iter((end - count) as u32..end as u32))
        };
        let all = autograd::all_gather(&self.group, &last(x, x.dims()[0], counts[rank])?, &counts)?;
        match self.before().min(limit) {
            0 => autograd::unaffected_by(x, &[&last(&all, 1, 1)?]),
            wanted => autograd::concat(&[&last(&all, counts[..rank].iter().sum(), wanted)?, x], 0),
        }
    }
}
