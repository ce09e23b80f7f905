//! Count-based models in a sweep. Each is a cell beside the mixers', with the data and the seeds of the first of those.

use xxhash_rust::xxh3::xxh3_64;

use super::results::{Cell, Results, Scores};
use crate::Result;
use crate::config::{CellConfig, Config};

/// A kind, and its settings.
pub type Baseline = (String, Vec<String>);

/// The cells for `baseline`, one for each group of `cells` that differ only in the axis that has the mixers.
pub fn cells(
    baseline: &Baseline,
    cells: &[CellConfig],
    results: &Results,
) -> Result<Vec<(CellConfig, Cell)>> {
    let axis = results.line_axis();
    let is_first =
        |(cell, _): &(&CellConfig, &Cell)| axis.is_none_or(|axis| cell.labels[axis] == cells[0].labels[axis]);
    let beside = |(cell, result): (&CellConfig, &Cell)| {
        fitting::check(baseline, &cell.runs[0][0].0)?;
        let mut cell = CellConfig { labels: cell.labels.clone(), runs: cell.runs[..1].to_vec() };
        axis.into_iter().for_each(|axis| cell.labels[axis].clone_from(&baseline.0));
        cell.runs[0]
            .iter_mut()
            .for_each(|(_, digest)| *digest ^= xxh3_64(format!("{baseline:?}").as_bytes()));
        let result = Cell {
            labels: cell.labels.clone(),
            parameters: 0,
            state_bytes: 0,
            family: "count-based".into(),
            baseline: Some(baseline.0.clone()),
            ..result.clone()
        };
        Ok((cell, result))
    };
    cells.iter().zip(&results.cells).filter(is_first).map(beside).collect()
}

pub use fitting::{scores, warnings};

#[cfg(feature = "baselines")]
mod fitting {
    use super::*;
    use crate::baselines::Request;

    pub fn check((kind, settings): &Baseline, config: &Config) -> Result<()> {
        Request::new(kind, settings)?.check(config)
    }

    pub fn warnings((kind, settings): &Baseline) -> Vec<String> {
        let warnings = Request::new(kind, settings).into_iter().flat_map(|request| request.warnings);
        warnings.map(|warning| format!("{kind}: {warning}")).collect()
    }

    pub fn scores((kind, settings): &Baseline, config: &Config) -> Result<Scores> {
        let [validation, test] = Request::new(kind, settings)?.in_place_of_run(config)?;
        Ok(Scores {
            steps: config.train.steps,
            reached_target: false,
            val_loss: validation.loss,
            val_accuracy: validation.accuracy,
            val_best_loss: validation.best_loss,
            test_loss: test.loss,
            test_accuracy: test.accuracy,
            test_best_loss: test.best_loss,
            slices: test.slices,
        })
    }
}

#[cfg(not(feature = "baselines"))]
mod fitting {
    use super::*;

    pub fn check(baseline: &Baseline, config: &Config) -> Result<()> {
        scores(baseline, config).map(drop)
    }

    pub fn warnings(_: &Baseline) -> Vec<String> {
        Vec::new()
    }

    pub fn scores(_: &Baseline, _: &Config) -> Result<Scores> {
        crate::error::refuse!("a sweep with `baselines` needs a build with the feature of that name")
    }
}
