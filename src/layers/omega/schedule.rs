//! Sequences of any lengths, taken a chunk at a time and all at once.
//!
//! Step `i` has chunk `i` of every sequence that is so long. Its items are the sequence-heads, by head and then with the longest
//! sequence first, so that a weight with a matrix for each head meets them in one batched matmul.

use std::ops::Range;

use candle_core::Tensor;

use crate::Result;
use crate::autograd::{self, NO_ROW, Segments, Value};
use crate::mixer::KvCache;

/// One sequence's rows.
pub struct Span {
    /// From the start of a chunk.
    pub own: Range<usize>,
    /// Where the rows before those begin.
    pub first: usize,
}

impl Span {
    /// For sequences that start here.
    pub fn of(segments: &Segments) -> Vec<Self> {
        segments.iter().map(|own| Self { first: own.start, own }).collect()
    }

    /// Chunk `index` of `size` and the `lead` rows before it, with [`NO_ROW`] outside the sequence.
    pub fn rows(&self, index: usize, size: usize, lead: usize) -> impl Iterator<Item = u32> + use<> {
        let start = self.own.start + index * size;
        let known = self.first..self.own.end;
        (start..start + size + lead).map(move |row| {
            row.checked_sub(lead).filter(|row| known.contains(row)).map_or(NO_ROW, |row| row as u32)
        })
    }
}

/// Appends `inputs` to `history`, and has `run` go over each sequence again from the start of its unfinished chunk of `size`, with
/// `lead` rows before that at hand. Returns the rows of its output that are new.
pub fn replay(
    history: &mut KvCache,
    inputs: &[&Value],
    segments: &Segments,
    [size, lead]: [usize; 2],
    run: impl FnOnce(&[Tensor], &[Span]) -> Result<Value>,
) -> Result<Value> {
    let seen = KvCache::starts(Some(history), segments);
    history.append(&Vec::from_iter(inputs.iter().map(|x| x.detached())), segments, Some(size + lead))?;
    let mut spans = Vec::new();
    let mut new = Vec::new();
    let mut end = 0;
    for ((span, rows), seen) in history.spans.iter().zip(segments.iter()).zip(seen) {
        let own = seen % size + rows.len();
        spans.push(Span { own: span.end - own..span.end, first: span.start });
        end += own as u32;
        new.extend(end - rows.len() as u32..end);
    }
    autograd::gather(&run(&history.buffers, &spans)?, &new)
}

/// What passes from chunk to chunk. Each is `[heads * sequences, rows, columns]`, and there are none while all would be zero.
pub type States = Vec<Value>;

pub struct Schedule<'a> {
    spans: &'a [Span],
    heads: usize,
    size: usize,
    /// The rows of an item: a chunk, or less if every sequence is shorter.
    pub height: usize,
    /// The sequences, longest first.
    order: Vec<usize>,
    /// How many of them each step has.
    active: Vec<usize>,
}

impl<'a> Schedule<'a> {
    pub fn new(spans: &'a [Span], heads: usize, size: usize) -> Self {
        let mut order = Vec::from_iter(0..spans.len());
        order.sort_by_key(|&sequence| std::cmp::Reverse(spans[sequence].own.len()));
        let longest = order.first().map_or(0, |&sequence| spans[sequence].own.len());
        let mut schedule = Self { spans, heads, size, height: size.min(longest), order, active: Vec::new() };
        schedule.active = (0..longest).step_by(size).map(|start| schedule.having(start + 1)).collect();
        schedule
    }

    /// How many sequences have this many `tokens`.
    fn having(&self, tokens: usize) -> usize {
        self.order.partition_point(|&sequence| self.spans[sequence].own.len() >= tokens)
    }

    /// For each item of each step, its rows among `[tokens * heads]`, after `lead` earlier ones.
    pub fn rows(&self, lead: usize) -> Vec<u32> {
        let mut rows = Vec::new();
        for (index, &count) in self.active.iter().enumerate() {
            for head in 0..self.heads as u32 {
                let tokens =
                    self.order[..count].iter().flat_map(|&at| self.spans[at].rows(index, self.height, lead));
                rows.extend(
                    tokens
                        .map(|token| if token == NO_ROW { token } else { token * self.heads as u32 + head }),
                );
            }
        }
        rows
    }

    /// From `[items, ...]` to the items of each step.
    pub fn by_step(&self, x: &Value) -> Result<Vec<Value>> {
        autograd::pieces(x, 0, self.active.iter().map(|count| count * self.heads).collect())
    }

    /// From `[tokens, heads, width]` to each step's `[items, lead + height, width]`.
    pub fn cut(&self, x: &Value, lead: usize) -> Result<Vec<Value>> {
        let width = x.dims()[2];
        let rows = autograd::gather(&x.reshape(((), width))?, &self.rows(lead))?;
        self.by_step(&rows.reshape(((), lead + self.height, width))?)
    }

    /// The way back, to `[own rows of the spans, heads, width]`.
    fn join(&self, steps: &[Value]) -> Result<Value> {
        let width = steps[0].dims()[2];
        let mut places = Vec::from_iter(self.rows(0).into_iter().zip(0..).filter(|&(row, _)| row != NO_ROW));
        places.sort_unstable();
        let all = autograd::concat(&Vec::from_iter(steps), 0)?.reshape(((), width))?;
        autograd::gather(&all, &Vec::from_iter(places.iter().map(|&(_, place)| place)))?.reshape((
            (),
            self.heads,
            width,
        ))
    }

    /// Calls `step` with each step's number and states. It gives `[items, height, width]` and, if its last argument asks for
    /// them, the next states. The outputs are joined. Any `settled` states go to the end of each sequence's last whole chunk.
    pub fn run(
        &self,
        start: &[Value],
        mut settled: Option<&mut States>,
        mut step: impl FnMut(usize, &[Value], bool) -> Result<(Value, States)>,
    ) -> Result<Value> {
        let mut states = select(start, self.spans.len(), &self.order[..self.having(1)])?;
        let mut outputs = Vec::new();
        for (index, &count) in self.active.iter().enumerate() {
            let continuing = self.having((index + 1) * self.size + 1);
            let ending = self.having((index + 2) * self.size)..self.having((index + 1) * self.size);
            let settled = settled.as_deref_mut().filter(|_| !ending.is_empty());
            let (output, next) = step(index, &states, continuing > 0 || settled.is_some())?;
            outputs.push(output);
            if let Some(settled) = settled {
                *settled = self.settle(settled, &next, count, ending)?;
            }
            if continuing > 0 {
                states = select(&next, count, &Vec::from_iter(0..continuing))?;
            }
        }
        self.join(&outputs)
    }

    /// `old`, with the states in `new` for the sequences at the places `ending` of its `count`.
    fn settle(&self, old: &[Value], new: &[Value], count: usize, ending: Range<usize>) -> Result<States> {
        let total = self.spans.len();
        let mut places = vec![None; total];
        ending.clone().for_each(|place| places[self.order[place]] = Some(place));
        let settle = |(index, new): (usize, &Value)| {
            let items = new.dims()[0];
            let old = old.get(index).filter(|_| ending.len() < total);
            let id = |item: usize| match places[item % total] {
                Some(place) => (item / total * count + place) as u32,
                None => old.map_or(NO_ROW, |_| (items + item) as u32),
            };
            let old = old.map(|old| resized(old, new.dims()[1])).transpose()?;
            let both = autograd::concat(&Vec::from_iter([new].into_iter().chain(&old)), 0)?;
            autograd::gather(&both, &Vec::from_iter((0..items / count * total).map(id)))
        };
        new.iter().enumerate().map(settle).collect()
    }
}

/// The states of the `chosen` among `count` sequences.
fn select(states: &[Value], count: usize, chosen: &[usize]) -> Result<States> {
    let select = |state: &Value| {
        let heads = (0..state.dims()[0]).step_by(count);
        autograd::gather(
            state,
            &Vec::from_iter(heads.flat_map(|first| chosen.iter().map(move |at| (first + at) as u32))),
        )
    };
    states.iter().map(select).collect()
}

/// A state with `rows` rows: its first ones, or zeros after its own.
pub fn resized(state: &Value, rows: usize) -> Result<Value> {
    let (items, own, width) = state.detached().dims3()?;
    let id = |row: usize| if row % rows < own { (row / rows * own + row % rows) as u32 } else { NO_ROW };
    autograd::gather(&state.reshape(((), width))?, &Vec::from_iter((0..items * rows).map(id)))?
        .reshape((items, rows, width))
}
