//! Each kind of baseline: its parameters, how it is built, and how the free parameters are found.

use std::sync::Arc;

use rayon::prelude::*;

use super::counts::{Counts, Keep};
use super::ctw::{self, BinaryCtw, Ctw};
use super::lz::Lz;
use super::smoothing::{BackOff, Smoothing};
use super::snm::Snm;
use super::variable::{Ppm, Pst};
use super::{Predictor, Text, pitman_yor};
use crate::config::{Parameter, suggest};
use crate::error::refuse;
use crate::{Result, memory};

/// Tuning fits on at most this many tokens, and scores a quarter as many that follow.
const TUNING_TOKENS: usize = 800_000;

/// What a model is built from.
#[derive(Clone, Copy)]
enum Basis {
    /// Counts up to the first parameter.
    Grams,
    /// Counts after contexts as long as the first parameter; of the text's bits, or of its tokens.
    Contexts { bits: bool },
    /// The text alone, with about this many bytes of tables for each token.
    Text(fn(&[f64]) -> f64),
}

type Build = fn(&Text, &Arc<Counts>, &[f64]) -> Box<dyn Predictor>;

pub struct Kind {
    pub name: &'static str,
    pub parameters: &'static [Parameter],
    pub largest_alphabet: usize,
    basis: Basis,
    /// From the parameters' values, which are NaN where they are left to the model.
    build: Build,
}

const fn whole(name: &'static str, limits: [f64; 2], grid: &'static [f64]) -> Parameter {
    Parameter { name, limits, grid, whole: true }
}

const fn real(name: &'static str, limits: [f64; 2], grid: &'static [f64]) -> Parameter {
    Parameter { name, limits, grid, whole: false }
}

const ORDER: Parameter = whole("order", [1.0, 64.0], &[1., 2., 3., 4., 5., 6., 7., 8., 10.]);
const DISCOUNT: Parameter = real("discount", [1e-3, 1.0], &[0.1, 0.3, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1.0]);
const ESCAPE: Parameter = real("escape", [0.0, 1e3], &[0.0, 0.25, 0.5, 1.0, 2.0, 4.0]);
const ANY: usize = 1 << 31;

fn smoothed(counts: &Arc<Counts>, x: &[f64], smoothing: Smoothing) -> Box<dyn Predictor> {
    Box::new(BackOff::new(counts, x[0] as usize, smoothing))
}

const fn grams(name: &'static str, parameters: &'static [Parameter], build: Build) -> Kind {
    Kind { name, parameters, largest_alphabet: ANY, basis: Basis::Grams, build }
}

pub static KINDS: [Kind; 15] = [
    grams(
        "additive",
        &[ORDER, real("delta", [1e-9, 1e3], &[1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0])],
        |_, c, x| smoothed(c, x, Smoothing::Additive { delta: x[1] }),
    ),
    grams(
        "jelinek_mercer",
        &[ORDER, real("lambda", [1e-3, 0.999], &[0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9])],
        |_, c, x| smoothed(c, x, Smoothing::JelinekMercer { lambda: x[1] }),
    ),
    grams("katz", &[ORDER, whole("cutoff", [1.0, 100.0], &[3., 5., 8., 12., 20.])], |_, c, x| {
        smoothed(c, x, Smoothing::Katz { cutoff: x[1] as usize })
    }),
    grams("witten_bell", &[ORDER], |_, c, x| smoothed(c, x, Smoothing::WittenBell)),
    grams("absolute", &[ORDER, DISCOUNT], |_, c, x| smoothed(c, x, Smoothing::Absolute { discount: x[1] })),
    grams("kneser_ney", &[ORDER, DISCOUNT], |_, c, x| {
        smoothed(c, x, Smoothing::KneserNey { discount: x[1] })
    }),
    grams("modified_kneser_ney", &[ORDER], |_, c, x| smoothed(c, x, Smoothing::ModifiedKneserNey)),
    grams(
        "pitman_yor",
        &[
            whole("order", [1.0, 64.0], &[2., 3., 5., 7.]),
            whole("sweeps", [0.0, 1e4], &[5.0]),
            real("discount", [1e-3, 0.999], &[]),
            real("strength", [0.0, 1e6], &[]),
        ],
        |_, c, x| {
            Box::new(pitman_yor::fit(
                c,
                x[0] as usize,
                x[1] as usize,
                [x[2], x[3]].map(|x| Some(x).filter(|x| !x.is_nan())),
            ))
        },
    ),
    Kind {
        name: "snm",
        parameters: &[whole("order", [1.0, 64.0], &[3., 5., 7.]), whole("skip", [0.0, 16.0], &[0., 2.])],
        largest_alphabet: ANY,
        basis: Basis::Text(|x| 100.0 * (x[0] + 3.0 * x[1])),
        build: |text, _, x| Box::new(Snm::new(text, x[0] as usize, x[1] as usize)),
    },
    Kind {
        name: "ppm",
        parameters: &[whole("order", [1.0, 64.0], &[1., 2., 3., 4., 5., 7., 9., 13., 19.])],
        largest_alphabet: ANY,
        basis: Basis::Contexts { bits: false },
        build: |_, c, x| Box::new(Ppm::new(c, x[0] as usize)),
    },
    Kind {
        name: "ctw",
        parameters: &[
            whole("order", [1.0, 64.0], &[2., 4., 8., 16.]),
            real("prior", [1e-6, 1e3], &[0.03125, 0.0625, 0.125, 0.25, 0.5]),
        ],
        largest_alphabet: 1 << 16,
        basis: Basis::Contexts { bits: false },
        build: |_, c, x| Box::new(Ctw::new(c, x[0] as usize, x[1])),
    },
    Kind {
        name: "binary_ctw",
        parameters: &[
            whole("order", [1.0, 256.0], &[8., 16., 32., 48.]),
            real("prior", [1e-6, 1e3], &[0.0625, 0.125, 0.5]),
        ],
        largest_alphabet: 1 << 16,
        basis: Basis::Contexts { bits: true },
        build: |text, c, x| {
            Box::new(BinaryCtw { bits: Ctw::new(c, x[0] as usize, x[1]), alphabet: text.alphabet })
        },
    },
    Kind {
        name: "pst",
        parameters: &[
            whole("order", [1.0, 64.0], &[1., 2., 3., 5., 10.]),
            real("frequency", [0.0, 1.0], &[1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 0.01, 0.1]),
            real("floor", [1e-12, 1.0], &[1e-7, 1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 0.01]),
            real("ratio", [1.0, 1e3], &[1.05]),
        ],
        largest_alphabet: ANY,
        basis: Basis::Contexts { bits: false },
        build: |_, c, x| Box::new(Pst::new(c, x[0] as usize, [x[1], x[2], x[3]])),
    },
    Kind {
        name: "lz78",
        parameters: &[ESCAPE],
        largest_alphabet: ANY,
        basis: Basis::Text(|_| 40.0),
        build: |text, _, x| Box::new(Lz::new(text, 0, 0, x[0])),
    },
    Kind {
        name: "lz_ms",
        parameters: &[
            whole("back_shift", [0.0, 64.0], &[0., 1., 2., 4., 8.]),
            whole("shifts", [0.0, 64.0], &[0., 2., 8., 18.]),
            ESCAPE,
        ],
        largest_alphabet: ANY,
        basis: Basis::Text(|x| 40.0 * (x[1] + 1.0)),
        build: |text, _, x| Box::new(Lz::new(text, x[0] as usize, x[1] as usize, x[2])),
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
        matches!(self.basis, Basis::Grams)
    }

    /// Counts that serve these values, and any below them.
    fn count(&self, text: &Text, values: &[f64]) -> Result<Arc<Counts>> {
        match self.basis {
            Basis::Grams => Counts::new(text, values[0] as usize, Keep::All),
            Basis::Contexts { bits: false } => Counts::new(text, values[0] as usize + 1, Keep::Informative),
            Basis::Contexts { bits: true } => {
                Counts::new(&ctw::in_bits(text), values[0] as usize + 1, Keep::Informative)
            }
            Basis::Text(bytes) => {
                memory::require(self.name, &[("its tables", bytes(values) * text.tokens.len() as f64)])?;
                Counts::new(text, 0, Keep::All)
            }
        }
    }

    pub fn fit(&self, text: &Text, values: &[f64]) -> Result<Box<dyn Predictor>> {
        Ok((self.build)(text, &self.count(text, values)?, values))
    }

    /// A value for each parameter. Those that are not `given` start in the middle of their grids, and move one at a time to
    /// their best values on held-out text, until none would move.
    pub fn tune(&self, text: &Text, given: &[Option<f64>]) -> Result<Vec<f64>> {
        let grid = |(parameter, given): (&Parameter, &Option<f64>)| {
            given.map_or(parameter.grid.to_vec(), |value| vec![value])
        };
        let grids: Vec<Vec<f64>> = self.parameters.iter().zip(given).map(grid).collect();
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
