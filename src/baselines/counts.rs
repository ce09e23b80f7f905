//! The count tables that the models share: every n-gram of a text, in a trie with a level for each length.

use std::ops::Range;
use std::sync::Arc;

use super::Text;
use crate::{Result, memory};

/// Which contexts have their followers counted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keep {
    All,
    /// Not those that only lengthen a context which came once, and so would repeat its count.
    Informative,
}

/// The n-grams of one length, sorted.
#[derive(Default)]
pub struct Level {
    /// The last of each.
    pub tokens: Vec<u32>,
    pub counts: Vec<u32>,
    /// Each without its first token, in the level before.
    pub suffixes: Vec<u32>,
    /// Where each one's followers start in the next level, and the end.
    firsts: Vec<u32>,
}

/// An n-gram's length, and its place in that level.
pub type Gram = (usize, usize);

pub const EMPTY: Gram = (0, 0);

pub struct Counts {
    /// From the empty n-gram on.
    pub levels: Vec<Level>,
    pub alphabet: usize,
    /// As in the [`Text`].
    pub start: Option<u32>,
}

impl Counts {
    /// Up to `order` tokens. Each level sorts the occurrences of each n-gram by the token that follows.
    pub fn new(text: &Text, order: usize, keep: Keep) -> Result<Arc<Self>> {
        let tokens = &text.tokens;
        let size = text.tokens.len();
        let mut starts_document = vec![false; size + 1];
        text.ends.iter().for_each(|&end| starts_document[end] = true);
        let mut levels =
            vec![Level { tokens: vec![0], counts: vec![size as u32], suffixes: vec![0], firsts: Vec::new() }];
        // The n-gram of this level that each position starts, the next token, and the position.
        let mut occurrences: Vec<[u32; 3]> = (0..size as u32).map(|at| [0, 0, at]).collect();
        let (mut starting, mut longer) = (vec![0; size], vec![0; size]);
        for length in 0..order {
            let informative = |gram: u32| {
                length < 2 || levels[length - 1].counts[levels[length].suffixes[gram as usize] as usize] > 1
            };
            occurrences.retain(|&[gram, _, at]| {
                (length == 0 || !starts_document[at as usize + length])
                    && (keep == Keep::All || informative(gram))
            });
            occurrences.iter_mut().for_each(|[_, next, at]| *next = tokens[*at as usize + length]);
            occurrences
                .chunk_by_mut(|a, b| a[0] == b[0])
                .for_each(|same| same.sort_unstable_by_key(|[_, next, _]| *next));
            let distinct = occurrences.chunk_by(|a, b| a[..2] == b[..2]).count();
            memory::require(
                &format!("counting {size} tokens to an order of {order}"),
                &[("the next level and its model", 64.0 * distinct as f64)],
            )?;
            let [tokens, counts, suffixes] = [(); 3].map(|()| Vec::with_capacity(distinct));
            let mut level = Level { tokens, counts, suffixes, firsts: Vec::new() };
            let mut firsts = Vec::with_capacity(levels[length].counts.len() + 1);
            for same in occurrences.chunk_by_mut(|a, b| a[..2] == b[..2]) {
                let [context, token, at] = same[0];
                let gram = level.tokens.len() as u32;
                firsts.resize(context as usize + 1, gram);
                level.tokens.push(token);
                level.counts.push(if length == 0 && text.start == Some(token) {
                    0
                } else {
                    same.len() as u32
                });
                level.suffixes.push(if length == 0 { 0 } else { starting[at as usize + 1] });
                same.iter_mut().for_each(|[own, _, at]| (*own, longer[*at as usize]) = (gram, gram));
            }
            firsts.resize(levels[length].counts.len() + 1, distinct as u32);
            levels[length].firsts = firsts;
            levels.push(level);
            std::mem::swap(&mut starting, &mut longer);
        }
        Ok(Arc::new(Self { levels, alphabet: text.alphabet, start: text.start }))
    }

    /// Only the n-grams that are `kept`, among which are all their prefixes and suffixes.
    pub fn subset(&self, kept: &[Vec<bool>]) -> Self {
        // How many are kept before each place, and in all.
        let before = |kept: &Vec<bool>| {
            let sums = kept.iter().scan(0, |sum, &kept| Some(std::mem::replace(sum, *sum + u32::from(kept))));
            Vec::from_iter(sums.chain([kept.iter().filter(|&&kept| kept).count() as u32]))
        };
        let places = Vec::from_iter(kept.iter().map(before));
        let level = |(length, kept): (usize, &Vec<bool>)| {
            let old = &self.levels[length];
            let own = (0..kept.len()).filter(|&gram| kept[gram]);
            let firsts = |longer: &Vec<u32>| {
                own.clone().chain([kept.len()]).map(|gram| longer[old.firsts[gram] as usize]).collect()
            };
            Level {
                tokens: own.clone().map(|gram| old.tokens[gram]).collect(),
                counts: own.clone().map(|gram| old.counts[gram]).collect(),
                suffixes: own
                    .clone()
                    .map(|gram| places[length.saturating_sub(1)][old.suffixes[gram] as usize])
                    .collect(),
                firsts: places.get(length + 1).map(firsts).unwrap_or_default(),
            }
        };
        Self { levels: kept.iter().enumerate().map(level).collect(), ..*self }
    }

    /// How many n-grams there are.
    pub fn size(&self) -> usize {
        self.levels.iter().map(|level| level.counts.len()).sum()
    }

    /// `of` for each n-gram below `order`.
    pub fn tabulate<T>(&self, order: usize, mut of: impl FnMut(Gram) -> T) -> Vec<Vec<T>> {
        let level =
            |length: usize| (0..self.levels[length].counts.len()).map(|index| of((length, index))).collect();
        (0..order).map(level).collect()
    }

    /// For each context below `order`, how many tokens have it as their longest.
    pub fn longest_contexts(&self, order: usize) -> Vec<Vec<f64>> {
        let mut totals = self.tabulate(order, |context| self.total(context));
        for length in 1..order {
            for (context, &suffix) in self.levels[length].suffixes.iter().enumerate() {
                totals[length - 1][suffix as usize] -= totals[length][context];
            }
        }
        totals
    }

    /// Adds the counts of the followers of `context` to `tally`, which has a place for each token.
    pub fn add_followers(&self, context: Gram, tally: &mut [u32]) {
        let level = &self.levels[context.0 + 1];
        self.followers(context)
            .for_each(|follower| tally[level.tokens[follower] as usize] += level.counts[follower]);
    }

    /// Their places in the next level.
    pub fn followers(&self, (length, index): Gram) -> Range<usize> {
        self.levels[length]
            .firsts
            .get(index..index + 2)
            .map_or(0..0, |pair| pair[0] as usize..pair[1] as usize)
    }

    /// Each context of `length` that has followers, with those.
    pub fn contexts(&self, length: usize) -> impl Iterator<Item = (usize, Range<usize>)> {
        (0..self.levels[length].counts.len())
            .map(move |index| (index, self.followers((length, index))))
            .filter(|(_, followers)| !followers.is_empty())
    }

    /// How often `context` has a follower.
    pub fn total(&self, context: Gram) -> f64 {
        self.levels[context.0 + 1].counts[self.followers(context)].iter().map(|&count| f64::from(count)).sum()
    }

    pub fn follower(&self, context: Gram, token: u32) -> Option<usize> {
        let followers = self.followers(context);
        self.levels[context.0 + 1].tokens[followers.clone()]
            .binary_search(&token)
            .ok()
            .map(|at| followers.start + at)
    }

    /// `gram`, and then its suffixes down to the empty one.
    pub fn suffixes(&self, gram: Gram) -> impl Iterator<Item = Gram> {
        std::iter::successors(Some(gram), |&(length, index)| {
            Some((length.checked_sub(1)?, self.levels[length].suffixes[index] as usize))
        })
    }

    /// The longest context below `order` that has followers and ends `context` and `token`.
    pub fn after(&self, context: Gram, token: u32, order: usize) -> Gram {
        let longest =
            self.suffixes(context).find_map(|context| Some((context.0 + 1, self.follower(context, token)?)));
        self.suffixes(longest.unwrap_or(EMPTY))
            .find(|&gram| gram.0 < order && !self.followers(gram).is_empty())
            .unwrap_or(EMPTY)
    }

    /// For each n-gram of `length`, its count with that of each longer one that ends in it replaced by `share` of that.
    /// With a share of one, these are Kneser-Ney's counts of different left contexts.
    pub fn lowered(&self, length: usize, share: u32) -> Vec<u32> {
        let mut counts = self.levels[length].counts.clone();
        let longer = &self.levels[length + 1];
        longer
            .suffixes
            .iter()
            .zip(&longer.counts)
            .for_each(|(&suffix, count)| counts[suffix as usize] -= count - share);
        counts
    }
}

/// The contexts of some counts as a tree that grows into the past: a child has one older token more.
pub struct SuffixTree {
    /// For the contexts of each length from 1: the suffix, the oldest token and the place of each, sorted.
    levels: Vec<Vec<[u32; 3]>>,
}

impl SuffixTree {
    pub fn new(counts: &Counts, depth: usize) -> Self {
        let mut oldest = counts.levels[1].tokens.clone();
        let level = |length: usize| {
            let suffixes = &counts.levels[length].suffixes;
            let mut level =
                Vec::from_iter(counts.contexts(length).map(|(at, _)| [suffixes[at], oldest[at], at as u32]));
            level.sort_unstable();
            oldest = counts
                .contexts(length)
                .flat_map(|(at, followers)| std::iter::repeat_n(oldest[at], followers.len()))
                .collect();
            level
        };
        Self { levels: (1..=depth).map(level).collect() }
    }

    /// Each with its oldest token, in the order of those.
    pub fn children(&self, (length, index): Gram) -> impl Iterator<Item = (u32, Gram)> {
        let level = self.levels.get(length).map_or(&[][..], Vec::as_slice);
        let own = level[level.partition_point(|child| (child[0] as usize) < index)..].iter();
        own.take_while(move |child| child[0] as usize == index)
            .map(move |&[_, older, at]| (older, (length + 1, at as usize)))
    }
}
