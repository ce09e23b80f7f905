//! A trained model and a baseline, interpolated.

use std::collections::BTreeMap;
use std::path::Path;

use serde::Serialize;

use super::input::Test;
use super::{Request, walk};
use crate::config::Settings;
use crate::error::require;
use crate::eval::Evaluation;
use crate::model::{Batch, Model};
use crate::{Result, data};

/// Three losses on the same tokens, in nats a token.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Mixture {
    /// The trained model alone.
    #[serde(flatten)]
    pub model: Evaluation,
    /// The baseline's name.
    pub baseline: String,
    /// Those that are numbers, as given or tuned. JSON has those that are words too.
    #[serde(skip)]
    pub baseline_parameters: BTreeMap<String, f64>,
    #[serde(rename = "baseline_parameters")]
    pub(crate) settings: Settings,
    /// The baseline alone.
    pub baseline_loss: f64,
    /// Both together.
    pub mixed_loss: f64,
    /// The baseline's share in each half of the tokens. It was fitted on the other half.
    pub baseline_weights: [f64; 2],
}

/// The mixture's probability, from the model's and the baseline's.
fn mixed(weight: f64, [model, baseline]: [f64; 2]) -> f64 {
    (1.0 - weight) * model + weight * baseline
}

/// The likeliest weight, by expectation-maximisation.
fn fit_weight(pairs: &[[f64; 2]]) -> f64 {
    (0..100).fold(0.5, |weight, _| {
        pairs.iter().map(|&pair| weight * pair[1] / mixed(weight, pair)).sum::<f64>() / pairs.len() as f64
    })
}

impl Model {
    /// Fits the baseline `kind` to this model's training data, and scores both and their mixture on its validation data,
    /// or on a `text`.
    ///
    /// # Errors
    /// As for [`crate::Baseline::run`] and [`Self::evaluate`].
    pub fn mix(&self, kind: &str, settings: &[String], text: Option<&Path>) -> Result<Mixture> {
        let request = Request::new(kind, settings)?;
        // With a text, the options for reading are meant for that.
        let dataset =
            if text.is_some() { data::open(&self.config, &self.tokenizer)? } else { self.dataset()? };
        let mut fitted =
            request.fit(&request.limits.training_text(&self.config, &*dataset, &self.tokenizer)?)?;
        let Test { text: mut scored, given, .. } = Test::for_windows(&*dataset, fitted.by_frequency.len());
        let given = if text.is_some() { 1 } else { given };
        let mut pairs = Vec::new();
        let keep = |batch: &Batch, rows: &candle_core::Tensor| {
            pairs.extend(
                rows.to_vec2::<f32>()?
                    .iter()
                    .map(|row| [(-f64::from(row[0])).exp().max(f64::MIN_POSITIVE), 0.0]),
            );
            scored.add_windows(batch, given)
        };
        let mut model = match text {
            Some(path) => self.inspect_text(path, keep)?,
            None => self.validate(&*dataset, keep)?,
        };
        model.notices.extend(request.notices());
        require!(pairs.len() >= 2, "a mixture needs two tokens to score, one to fit each weight");
        let mut places = pairs.iter_mut();
        walk(&mut *fitted.predictor, &scored, given, |predictor, token| {
            places.next().into_iter().for_each(|pair| pair[1] = predictor.probability(token))
        });
        let (first, second) = pairs.split_at(pairs.len() / 2);
        let loss = |weights: [f64; 2]| {
            let nats = [first, second]
                .into_iter()
                .zip(weights)
                .flat_map(|(half, weight)| half.iter().map(move |&pair| -mixed(weight, pair).ln()));
            nats.sum::<f64>() / pairs.len() as f64
        };
        let baseline_weights = [second, first].map(fit_weight);
        Ok(Mixture {
            model,
            baseline: kind.to_owned(),
            baseline_parameters: fitted.settings.numbers(),
            settings: fitted.settings,
            baseline_loss: loss([1.0; 2]),
            mixed_loss: loss(baseline_weights),
            baseline_weights,
        })
    }
}
