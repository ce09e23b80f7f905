//! Each kind of baseline: its parameters, how it is built, and how the free parameters are found.

use std::sync::Arc;

use rayon::prelude::*;

use super::back_off::BackOff;
use super::counts::{Counts, Keep};
use super::ctw::{self, BinaryCtw, Ctw};
use super::generalized::Generalized;
use super::history_tree::HistoryTree;
use super::lz::Lz;
use super::non_emitting::{Lambdas, NonEmitting, Tying};
use super::parsimonious::{self, Parsimonious};
use super::smoothing::Smoothing;
use super::snm::Snm;
use super::variable::{Ppm, Pst};
use super::{Predictor, Text, marginal, maximum_entropy, pitman_yor};
use crate::config::{Parameter, suggest};
use crate::error::refuse;
use crate::{Result, memory};

/// Tuning fits on at most this many tokens, and scores a quarter as many that follow.
const TUNING_TOKENS: usize = 800_000;

/// What a model is built from.
#[derive(Clone, Copy)]
enum Basis {
    /// Counts up to the first parameter. The model has so many bytes for each n-gram, beyond a back-off model's.
    Grams(f64),
    /// Counts after contexts as long as the first parameter.
    Contexts(Keep),
    /// The same, of the text's bits.
    Bits,
    /// The text alone.
    Text,
}

type Build = fn(&Text, &Arc<Counts>, &[f64]) -> Box<dyn Predictor>;

pub struct Kind {
    pub name: &'static str,
    pub parameters: &'static [Parameter],
    pub largest_alphabet: usize,
    basis: Basis,
    /// About how many bytes of tables it has for each token, besides the counts.
    bytes: fn(&[f64]) -> f64,
    /// From the parameters' values, which are NaN where they are left to the model.
    build: Build,
}

const ORDER: Parameter = Parameter::whole("order", [1.0, 64.0], &[1., 2., 3., 4., 5., 6., 7., 8., 10.]);
/// For kinds that take seconds to fit.
const LOW_ORDER: Parameter = Parameter::whole("order", [1.0, 64.0], &[1., 2., 3., 4., 5., 6.]);
const DISCOUNT: Parameter =
    Parameter::real("discount", [1e-3, 1.0], &[0.1, 0.3, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1.0]);
const CUTOFF: Parameter = Parameter::whole("cutoff", [1.0, 100.0], &[3., 5., 8., 12., 20.]);
const ESCAPE: Parameter = Parameter::real("escape", [0.0, 1e3], &[0.0, 0.25, 0.5, 1.0, 2.0, 4.0]);
/// The last parameter of each back-off model.
const KEEP: Parameter = Parameter::real("keep", [0.0, 1.0], &[]);

fn pruned(model: BackOff, x: &[f64]) -> BackOff {
    match x.last() {
        Some(&keep) if keep < 1.0 => model.pruned(keep),
        _ => model,
    }
}

fn smoothed(counts: &Arc<Counts>, x: &[f64], smoothing: Smoothing) -> Box<BackOff> {
    Box::new(pruned(BackOff::new(counts, x[0] as usize, smoothing), x))
}

const fn kind(name: &'static str, basis: Basis, parameters: &'static [Parameter], build: Build) -> Kind {
    Kind { name, parameters, largest_alphabet: 1 << 31, basis, bytes: |_| 0.0, build }
}

const GRAMS: Basis = Basis::Grams(0.0);
const CONTEXTS: Basis = Basis::Contexts(Keep::Informative);

pub static KINDS: [Kind; 21] = [
    kind(
        "additive",
        GRAMS,
        &[
            ORDER,
            Parameter::real("delta", [1e-9, 1e3], &[1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0]),
            KEEP,
        ],
        |_, c, x| smoothed(c, x, Smoothing::Additive { delta: x[1] }),
    ),
    kind(
        "jelinek_mercer",
        GRAMS,
        &[
            ORDER,
            Parameter::real("lambda", [1e-3, 0.999], &[0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]),
            KEEP,
        ],
        |_, c, x| smoothed(c, x, Smoothing::JelinekMercer { lambda: x[1] }),
    ),
    kind("katz", GRAMS, &[ORDER, CUTOFF, KEEP], |_, c, x| {
        smoothed(c, x, Smoothing::Katz { cutoff: x[1] as usize })
    }),
    kind("witten_bell", GRAMS, &[ORDER, KEEP], |_, c, x| smoothed(c, x, Smoothing::WittenBell)),
    kind("absolute", GRAMS, &[ORDER, DISCOUNT, KEEP], |_, c, x| {
        smoothed(c, x, Smoothing::Absolute { discount: x[1] })
    }),
    kind("kneser_ney", GRAMS, &[ORDER, DISCOUNT, KEEP], |_, c, x| {
        smoothed(c, x, Smoothing::KneserNey { discount: x[1] })
    }),
    kind("modified_kneser_ney", GRAMS, &[ORDER, KEEP], |_, c, x| {
        smoothed(c, x, Smoothing::ModifiedKneserNey)
    }),
    kind(
        "pitman_yor",
        GRAMS,
        &[
            Parameter::whole("order", [1.0, 64.0], &[2., 3., 5., 7.]),
            Parameter::whole("sweeps", [0.0, 1e4], &[5.0]),
            Parameter::real("discount", [1e-3, 0.999], &[]),
            Parameter::real("strength", [0.0, 1e6], &[]),
            KEEP,
        ],
        |_, c, x| {
            let fixed = [x[2], x[3]].map(|x| Some(x).filter(|x| !x.is_nan()));
            Box::new(pruned(pitman_yor::fit(c, x[0] as usize, x[1] as usize, fixed), x))
        },
    ),
    kind(
        "marginal",
        Basis::Grams(100.0),
        &[
            LOW_ORDER,
            Parameter::word("base", &["absolute", "witten_bell", "katz"]),
            DISCOUNT.only_if("base", "absolute"),
            CUTOFF.only_if("base", "katz"),
            Parameter::real("floor", [1e-9, 1.0], &[0.01, 0.1, 0.3, 0.6]),
            Parameter::whole("rounds", [0.0, 1e3], &[3.0]),
            KEEP,
        ],
        |_, c, x| {
            let bases = [
                Smoothing::Absolute { discount: x[2] },
                Smoothing::WittenBell,
                Smoothing::Katz { cutoff: x[3] as usize },
            ];
            Box::new(marginal::fit(&smoothed(c, x, bases[x[1] as usize]), x[4], x[5] as usize))
        },
    ),
    kind(
        "maximum_entropy",
        Basis::Grams(maximum_entropy::BYTES_PER_GRAM),
        &[
            LOW_ORDER,
            Parameter::real("variance", [1e-3, 1e3], &[0.5, 1.0, 2.0, 4.0]),
            Parameter::whole("iterations", [0.0, 1e4], &[70.0]),
            KEEP,
        ],
        |_, c, x| {
            let weights = maximum_entropy::train(c, x[0] as usize, x[1], x[2] as usize);
            Box::new(pruned(maximum_entropy::model(c, x[0] as usize, &weights), x))
        },
    ),
    Kind {
        bytes: |x| Generalized::bytes(x[0], x[1] > 0.0),
        ..kind(
            "generalized",
            Basis::Text,
            &[
                Parameter::whole("order", [1.0, 6.0], &[2., 3., 4., 5.]),
                Parameter::whole("skips", [0.0, 1.0], &[1.0]),
            ],
            |text, _, x| Box::new(Generalized::new(text, x[0] as usize, x[1] > 0.0)),
        )
    },
    Kind {
        bytes: |x| 32.0 + 12.0 * x[0],
        ..kind(
            "non_emitting",
            Basis::Grams(40.0),
            &[
                Parameter::whole("order", [1.0, 64.0], &[2., 3., 4., 6., 8., 10.]),
                Parameter::whole("persist", [0.0, 1.0], &[1.0]),
                Parameter::real("lambda", [1e-3, 0.999], &[]),
                Parameter::word("tying", &["buckets", "exact", "none"]).only_without("lambda"),
                Parameter::whole("blocks", [2.0, 1e6], &[21.0]).only_without("lambda"),
                Parameter::whole("iterations", [0.0, 1e3], &[10.0]).only_without("lambda"),
            ],
            |text, c, x| {
                let tying = [Tying::Buckets, Tying::Exact, Tying::None][x[3] as usize];
                let fitted = Lambdas::Fitted { tying, blocks: x[4] as usize, iterations: x[5] as usize };
                let lambdas = if x[2].is_nan() { fitted } else { Lambdas::Fixed(x[2]) };
                Box::new(NonEmitting::new(text, c, x[0] as usize, x[1] > 0.0, lambdas))
            },
        )
    },
    Kind {
        bytes: |x| 100.0 * (x[0] + 3.0 * x[1]),
        ..kind(
            "snm",
            Basis::Text,
            &[
                Parameter::whole("order", [1.0, 64.0], &[3., 5., 7.]),
                Parameter::whole("skip", [0.0, 16.0], &[0., 2.]),
            ],
            |text, _, x| Box::new(Snm::new(text, x[0] as usize, x[1] as usize)),
        )
    },
    kind(
        "ppm",
        CONTEXTS,
        &[Parameter::whole("order", [1.0, 64.0], &[1., 2., 3., 4., 5., 7., 9., 13., 19.])],
        |_, c, x| Box::new(Ppm::new(c, x[0] as usize)),
    ),
    Kind {
        largest_alphabet: 1 << 16,
        ..kind(
            "ctw",
            CONTEXTS,
            &[
                Parameter::whole("order", [1.0, 64.0], &[2., 4., 8., 16.]),
                Parameter::real("prior", [1e-6, 1e3], &[0.03125, 0.0625, 0.125, 0.25, 0.5]),
            ],
            |_, c, x| Box::new(Ctw::new(c, x[0] as usize, x[1])),
        )
    },
    Kind {
        largest_alphabet: 1 << 16,
        ..kind(
            "binary_ctw",
            Basis::Bits,
            &[
                Parameter::whole("order", [1.0, 256.0], &[8., 16., 32., 48.]),
                Parameter::real("prior", [1e-6, 1e3], &[0.0625, 0.125, 0.5]),
            ],
            |text, c, x| {
                Box::new(BinaryCtw { bits: Ctw::new(c, x[0] as usize, x[1]), alphabet: text.alphabet })
            },
        )
    },
    kind(
        "pst",
        CONTEXTS,
        &[
            Parameter::whole("order", [1.0, 64.0], &[1., 2., 3., 5., 10.]),
            Parameter::real("frequency", [0.0, 1.0], &[1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 0.01, 0.1]),
            Parameter::real("floor", [1e-12, 1.0], &[1e-7, 1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 0.01]),
            Parameter::real("ratio", [1.0, 1e3], &[1.05]),
        ],
        |_, c, x| Box::new(Pst::new(c, x[0] as usize, [x[1], x[2], x[3]])),
    ),
    kind(
        "history_tree",
        CONTEXTS,
        &[
            Parameter::whole("order", [0.0, 64.0], &[10.0]),
            Parameter::whole("entries", [1.0, 1e9], &[100., 300., 1e3, 3e3, 1e4, 2e4, 4e4, 8e4]),
            Parameter::real("cutoff", [0.0, 1.0], &[0.002]),
            Parameter::real("floor", [1e-12, 1.0], &[1e-4]),
        ],
        |_, c, x| Box::new(HistoryTree::grow(c, x[0] as usize, x[1] as usize, [x[2], x[3]]).0),
    ),
    Kind {
        largest_alphabet: parsimonious::LARGEST_ALPHABET,
        ..kind(
            "parsimonious",
            Basis::Contexts(Keep::All),
            &[
                Parameter::whole("order", [0.0, 32.0], &[3.0]),
                Parameter::real("alpha", [1e-9, 100.0], &[1.0]),
                Parameter::real("eta", [1e-6, 1e3], &[1.0]),
            ],
            |_, c, x| Box::new(Parsimonious::new(c, x[0] as usize, x[1], x[2])),
        )
    },
    Kind {
        bytes: |_| 40.0,
        ..kind("lz78", Basis::Text, &[ESCAPE], |text, _, x| Box::new(Lz::new(text, 0, 0, x[0])))
    },
    Kind {
        bytes: |x| 40.0 * (x[1] + 1.0),
        ..kind(
            "lz_ms",
            Basis::Text,
            &[
                Parameter::whole("back_shift", [0.0, 64.0], &[0., 1., 2., 4., 8.]),
                Parameter::whole("shifts", [0.0, 64.0], &[0., 2., 8., 18.]),
                ESCAPE,
            ],
            |text, _, x| Box::new(Lz::new(text, x[0] as usize, x[1] as usize, x[2])),
        )
    },
];

impl Kind {
    pub fn named(name: &str) -> Result<&'static Self> {
        match KINDS.iter().find(|kind| kind.name == name) {
            Some(kind) => Ok(kind),
            None => refuse!(
                "there is no baseline `{name}`; {}",
                suggest(name, KINDS.iter().map(|kind| kind.name))
            ),
        }
    }

    pub fn is_back_off(&self) -> bool {
        self.parameters.last().is_some_and(|last| last.name == KEEP.name)
    }

    /// Counts that serve these values, and any below them.
    fn count(&self, text: &Text, values: &[f64]) -> Result<Arc<Counts>> {
        let tables = (self.bytes)(values) * text.tokens.len() as f64;
        memory::require(self.name, &[("its tables", tables)])?;
        let order = values[0] as usize;
        match self.basis {
            Basis::Grams(bytes) => {
                let counts = Counts::new(text, order, Keep::All)?;
                memory::require(self.name, &[("its tables", tables + bytes * counts.size() as f64)])
                    .map(|()| counts)
            }
            Basis::Contexts(keep) => Counts::new(text, order + 1, keep),
            Basis::Bits => Counts::new(&ctw::in_bits(text), order + 1, Keep::Informative),
            Basis::Text => Counts::new(text, 0, Keep::All),
        }
    }

    pub fn fit(&self, text: &Text, values: &[f64]) -> Result<Box<dyn Predictor>> {
        Ok((self.build)(text, &self.count(text, values)?, values))
    }

    /// A value for each parameter. They start in the middle of their `grids`, and move one at a time to
    /// their best values on held-out text, until none would move.
    pub fn tune(&self, text: &Text, grids: &[Vec<f64>]) -> Result<Vec<f64>> {
        let values = |places: &[usize]| {
            Vec::from_iter(
                grids.iter().zip(places).map(|(grid, &place)| grid.get(place).copied().unwrap_or(f64::NAN)),
            )
        };
        let mut best: Vec<usize> = grids.iter().map(|grid| grid.len() / 2).collect();
        let size = text.tokens.len().min(TUNING_TOKENS + TUNING_TOKENS / 4);
        if size < 10 || grids.iter().all(|grid| grid.len() < 2) {
            return Ok(values(&best));
        }
        let fitted = text.part(0..size - size / 5);
        let held_out = text.part(size - size / 5..size);
        let counts = self.count(
            &fitted,
            &values(&Vec::from_iter(grids.iter().map(|grid| grid.len().saturating_sub(1)))),
        )?;
        let loss = |places: Vec<usize>| {
            (super::nats(&mut *(self.build)(&fitted, &counts, &values(&places)), &held_out), places)
        };
        let mut tried = vec![loss(best.clone())];
        loop {
            let moved = |(at, place): (usize, usize)| [&best[..at], &[place], &best[at + 1..]].concat();
            let steps =
                grids.iter().enumerate().flat_map(|(at, grid)| (0..grid.len()).map(move |place| (at, place)));
            let new: Vec<_> =
                steps.map(moved).filter(|places| tried.iter().all(|(_, known)| known != places)).collect();
            if new.is_empty() {
                return Ok(values(&best));
            }
            tried.par_extend(new.into_par_iter().map(loss));
            best = tried.iter().min_by(|a, b| a.0.total_cmp(&b.0)).map_or(best, |(_, places)| places.clone());
        }
    }
}
