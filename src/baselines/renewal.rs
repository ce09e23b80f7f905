//! Whether a token resets a source's memory: the Bayes factor of Freguglia and Garcia (equation 8), between the context trees
//! in which that token is in no inner node, and all the others.
//!
//! The paper samples trees. Under its uniform prior both sums are exact by a recursion, as in context-tree weighting.

use serde::Serialize;

use super::counts::{Counts, EMPTY, Gram, Keep, SuffixTree};
use super::dirichlet::{Dirichlet, log_add};
use super::input::{BaselineData, Input, Limits};
use super::text::{MARKS, Text};
use crate::Result;
use crate::config::{self, Given, Parameter, ReadOptions, Settings};
use crate::error::require;

const LARGEST_ALPHABET: usize = 32;
/// Of the deepest tree. The sums' logarithms grow with this, and their difference must keep its digits.
const MOST_LEAVES: f64 = 16_777_216.0;
const PARAMETERS: [Parameter; 2] =
    [Parameter::whole("order", [2.0, 24.0], &[4.0]), Parameter::real("prior", [1e-6, 1e3], &[1e-3])];

/// The logarithms of two sums over subtrees, of their marginal likelihoods: over those in which a token renews, and the others.
type Sums = [f64; 2];

/// For two subtrees side by side. The second sum is never got by subtraction, since it may be a tiny part of the whole.
fn product([a, not_a]: Sums, [b, not_b]: Sums) -> Sums {
    [a + b, log_add(not_a + log_add(b, not_b), a + not_b)]
}

/// For a node, from its `evidence` as a leaf and the product of its children. One that `has_token` must be a leaf to renew.
fn node(evidence: f64, [renewing, other]: Sums, has_token: bool) -> Sums {
    if has_token { [evidence, log_add(renewing, other)] } else { [log_add(evidence, renewing), other] }
}

struct Forest<'a> {
    counts: &'a Counts,
    contexts: SuffixTree,
    dirichlet: Dirichlet,
    /// For each length, the product of the children of a context that never came. Those are sums of ones: numbers of trees.
    unseen: Vec<Sums>,
}

impl Forest<'_> {
    /// The followers of `context` that have a whole history, and for each token the product of its children.
    fn below(&self, context: Gram) -> (Vec<u32>, Vec<Sums>) {
        let alphabet = self.counts.alphabet;
        let mut tally = vec![0; alphabet];
        let Some(&unseen) = self.unseen.get(context.0 + 1) else {
            self.counts.add_followers(context, &mut tally);
            return (tally, vec![[f64::NEG_INFINITY; 2]; alphabet]);
        };
        let mut children = self.contexts.children(context).peekable();
        let mut products = vec![[0.0, f64::NEG_INFINITY]; alphabet];
        for older in 0..alphabet {
            let child =
                children.next_if(|&(token, _)| token as usize == older).map(|(_, child)| self.below(child));
            let (counts, below) = child.unwrap_or_else(|| (Vec::new(), vec![unseen; alphabet]));
            tally.iter_mut().zip(&counts).for_each(|(sum, count)| *sum += count);
            let evidence = self.dirichlet.evidence(counts);
            for (token, (sums, below)) in products.iter_mut().zip(below).enumerate() {
                *sums = product(*sums, node(evidence, below, token == older));
            }
        }
        (tally, products)
    }
}

/// For each token of the alphabet, all of which occur: how often it is predicted, and its Bayes factor's logarithm to base 10.
pub fn bayes_factors(text: &Text, depth: usize, prior: f64) -> Result<Vec<(u32, f64)>> {
    let counts = Counts::new(text, depth + 1, Keep::All)?;
    let mut unseen = vec![[f64::NEG_INFINITY; 2]; depth + 1];
    for length in (0..depth).rev() {
        let children = (0..text.alphabet).map(|older| node(0.0, unseen[length + 1], older == 0));
        unseen[length] = children.fold([0.0, f64::NEG_INFINITY], product);
    }
    let [renewing_trees, other_trees] = node(0.0, unseen[0], false);
    let dirichlet = Dirichlet::new(prior, text.alphabet, text.tokens.len());
    let forest = Forest { counts: &counts, contexts: SuffixTree::new(&counts, depth), dirichlet, unseen };
    let (tally, products) = forest.below(EMPTY);
    require!(
        tally.iter().any(|&count| count > 0),
        "no document has more than {depth} tokens, which `order` needs as a context"
    );
    let evidence = forest.dirichlet.evidence(tally.iter().copied());
    let factor = |below| {
        let [renewing, other] = node(evidence, below, false);
        (renewing - renewing_trees - (other - other_trees)) / std::f64::consts::LN_10
    };
    Ok(tally.into_iter().zip(products.into_iter().map(factor)).collect())
}

#[derive(Serialize)]
pub struct Renewal {
    pub kind: &'static str,
    pub parameters: Settings,
    pub training_tokens: usize,
    pub tokens: Vec<Token>,
    #[serde(skip)]
    pub notices: Vec<String>,
}

#[derive(Serialize)]
pub struct Token {
    pub token: String,
    pub id: u32,
    pub count: u32,
    /// Above zero, the data favour that it resets the memory.
    pub log10_bayes_factor: f64,
}

impl Renewal {
    pub const KIND: &str = "renewal";

    /// The alphabet is the tokens that occur in the training part of `data`, without the marks around sentences.
    pub fn run(settings: &[String], data: &BaselineData, options: &ReadOptions) -> Result<Self> {
        let Given { grids, max_tokens: tokens, .. } = config::read_parameters(&PARAMETERS, settings)?;
        let values = [0, 1].map(|at| grids[at][0]);
        let [order, prior] = values;
        let input =
            Input::read(data, options, &Limits { name: Self::KIND, alphabet: usize::MAX, tokens }, false)?;
        let mut occurs = vec![false; input.train.alphabet];
        input.train.tokens.iter().for_each(|&token| occurs[token as usize] = true);
        occurs[..if input.train.start.is_some() { MARKS.len() } else { 0 }].fill(false);
        let ids = Vec::from_iter((0..).zip(occurs).filter_map(|(id, occurs)| occurs.then_some(id)));
        let alphabet = ids.len();
        require!(alphabet >= 2, "renewal needs two different tokens, and the training data has {alphabet}");
        require!(
            alphabet <= LARGEST_ALPHABET,
            Limit,
            "an alphabet of {alphabet} tokens is too large for renewal, which takes at most {LARGEST_ALPHABET}"
        );
        require!(
            (alphabet as f64).powf(order) <= MOST_LEAVES,
            Limit,
            "{alphabet} tokens to an `order` of {order} make more than {MOST_LEAVES} contexts, which is the limit of renewal"
        );
        let mut text = Text::new(alphabet);
        for document in input.train.documents() {
            text.add(document.iter().filter_map(|id| Some(ids.binary_search(id).ok()? as u32)), true)?;
        }
        let token = |(&id, (count, log10_bayes_factor))| Token {
            token: input.spell(id),
            id,
            count,
            log10_bayes_factor,
        };
        Ok(Self {
            kind: Self::KIND,
            parameters: Settings::new(&PARAMETERS, &values),
            training_tokens: text.tokens.len(),
            tokens: ids.iter().zip(bayes_factors(&text, order as usize, prior)?).map(token).collect(),
            notices: input.notices,
        })
    }
}
