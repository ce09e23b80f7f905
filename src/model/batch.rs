//! A batch, and one rank's part of it.

use std::borrow::Cow;

use crate::autograd::{Segments, UNSCORED};
use crate::mixer::{Context, Mode, Piece, Ranks, Weights};

/// Sequences of tokens, each position with the token to predict there or [`UNSCORED`].
#[derive(Clone)]
pub struct Batch {
    pub ids: Vec<u32>,
    pub targets: Vec<u32>,
    pub segments: Segments,
}

/// What this rank takes of a batch that all ranks of its context-parallel group have. Without such a group it is the whole.
pub struct Share<'a> {
    pub batch: Cow<'a, Batch>,
    ranks: Ranks,
    piece: Option<Piece>,
}

impl<'a> Share<'a> {
    pub fn of(whole: &'a Batch, ranks: &Ranks) -> Self {
        let (batch, piece) = match &ranks.context {
            Some(group) if whole.ids.len() >= group.size() => {
                let (rows, piece) = Piece::cut(&whole.segments, group);
                let within = |own: std::ops::Range<usize>| {
                    own.end.min(rows.end).saturating_sub(own.start.max(rows.start))
                };
                let segments =
                    Segments::from_lengths(whole.segments.iter().map(within).filter(|&length| length > 0));
                let [ids, targets] = [&whole.ids, &whole.targets].map(|all| all[rows.clone()].to_vec());
                (Cow::Owned(Batch { ids, targets, segments }), piece)
            }
            // With too few tokens to share, the first rank scores them all.
            Some(group) if group.rank() > 0 => {
                (Cow::Owned(Batch { targets: vec![UNSCORED; whole.ids.len()], ..whole.clone() }), None)
            }
            _ => (Cow::Borrowed(whole), None),
        };
        Self { batch, ranks: ranks.clone(), piece }
    }

    pub(super) fn context<'c>(&'c self, w: &'c Weights, mode: Mode) -> Context<'c> {
        let Batch { ids, segments, .. } = &*self.batch;
        Context {
            ranks: self.ranks.clone(),
            piece: self.piece.clone(),
            ..Context::new(w, ids, segments, mode)
        }
    }

    /// Whether all that is scored lies on other ranks.
    pub(super) fn is_idle(&self) -> bool {
        self.ranks.context.is_some() && self.batch.targets.iter().all(|&target| target == UNSCORED)
    }

    /// What multiplies a layer's own loss, a mean over this rank's rows, if it has scored so many `tokens`. The sum over the ranks
    /// is then the mean over all rows, times all scored tokens.
    pub(super) fn loss_weight(&self, tokens: usize) -> crate::Result<f64> {
        let (tokens, rows) = (tokens as f64, self.batch.ids.len() as f64);
        let Some(all) = &self.ranks.all else { return Ok(tokens) };
        all.sum_numbers(&[tokens, rows]).map(|totals| totals[0] * rows / totals[1])
    }
}
