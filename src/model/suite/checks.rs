//! Gradients, causality, cache cuts and packing.

use candle_core::Tensor;

use super::{Subject, VOCABULARY, ids, on_host, require_close, tolerance};
use crate::autograd::{Segments, UNSCORED};
use crate::error::require;
use crate::mixer::Mode;
use crate::model::{Batch, GradientOptions, Network};
use crate::random::Draw;
use crate::{Result, Runtime};

fn is_identical(a: &Tensor, b: &Tensor) -> Result<bool> {
    let bits = |x: &Tensor| {
        x.flatten_all()?.to_vec1::<f64>().map(|x| Vec::from_iter(x.into_iter().map(f64::to_bits)))
    };
    Ok(bits(a)? == bits(b)?)
}

impl Subject {
    /// Against the same model in f64, and `with_differences` that against finite differences.
    pub fn check_gradients(&self, with_differences: bool) -> Result<()> {
        const STEP: f64 = 1e-6;
        let Self { name, network, weights, known } = self;
        let mut batch =
            Batch { ids: ids(1, 75), targets: ids(2, 75), segments: Segments::from_lengths([70, 0, 5]) };
        batch.targets[3] = UNSCORED;
        let reference = Network::new(&network.config, &Runtime::reference());
        let reference = network.lora.clone().into_iter().fold(reference, Network::with_lora);
        let exact = weights.iter().map(on_host).collect::<Result<Vec<_>>>()?;
        let options = GradientOptions::whole(network, Mode::Train);
        let frozen = GradientOptions { trained: vec![false; weights.len()], ..options.clone() };
        let got = network.forward_backward(weights, &batch, &options)?;
        let want = reference.forward_backward(&exact, &batch, &options)?;
        let losses = [got.score.loss(), want.score.loss()];
        require!(
            (losses[0] - losses[1]).abs() < tolerance(&network.runtime, 1e-5, 0.02),
            "{name}: the loss is {}, and in f64 {}",
            losses[0],
            losses[1]
        );
        let trained = options.of(&Vec::from_iter(network.specs.iter().enumerate()));
        for ((index, spec), (got, want)) in trained.into_iter().zip(got.gradients.iter().zip(&want.gradients))
        {
            let what = format!("{name}: the gradient of {}", spec.name);
            let is_among = |parts: &[&str]| parts.iter().any(|part| spec.name.contains(part));
            let is_idle = is_among(known.idle);
            require_close(&what, got, want, tolerance(&network.runtime, 1e-4, 0.1), f64::from(is_idle))?;
            if !with_differences || is_among(known.estimated) {
                continue;
            }
            let direction = Draw::new(3).normal(&spec.shape);
            let loss = |step: f64| -> Result<f64> {
                let mut moved = exact.clone();
                moved[index] = (&exact[index] + (&direction * step)?)?;
                let result = reference.forward_backward(&moved, &batch, &frozen)?;
                Ok(result.score.nats + result.aux_loss.unwrap_or(0.0))
            };
            let measured = (loss(STEP)? - loss(-STEP)?) / (2.0 * STEP);
            let predicted = (want * &direction)?.sum_all()?.to_scalar::<f64>()?;
            require!(
                (measured - predicted).abs() < 1e-6 * predicted.abs().max(1.0),
                "{what} gives a slope of {predicted}, and finite differences give {measured}"
            );
            require!((predicted.abs() < 1e-9) == is_idle, "{what} gives a slope of {predicted:e}");
        }
        Ok(())
    }

    pub fn check_causality(&self) -> Result<()> {
        let original = ids(1, 100);
        let before = self.hidden(&[&original], &mut [])?;
        for at in [1, 17, 32, 63, 64, 99] {
            let mut changed = original.clone();
            changed[at..].iter_mut().for_each(|id| *id = (*id + 1) % VOCABULARY as u32);
            let after = self.hidden(&[&changed], &mut [])?;
            let (earlier, same) = (before.narrow(0, 0, at)?, after.narrow(0, 0, at)?);
            let what = format!("causality, when the tokens from {at} on change");
            self.require_same(&what, &same, &earlier)?;
            let name = &self.name;
            require!(
                !self.known.is_causal_to_the_bit || is_identical(&earlier, &same)?,
                "{name}: {what}: earlier outputs are rounded differently"
            );
            require!(
                !is_identical(&before.get(at)?, &after.get(at)?)?,
                "{name}: {what}: their outputs stay the same"
            );
        }
        Ok(())
    }

    pub fn check_cache_cuts(&self) -> Result<()> {
        let ids = ids(1, 70);
        let whole = self.hidden(&[&ids], &mut [])?;
        // The simulator needs eight minutes for all cuts, so unless asked it takes those at the edges of tiles.
        let all = !self.network.runtime.backend.is_simulated() || std::env::var_os("ALL_CUTS").is_some();
        for cut in (1..ids.len()).filter(|cut| all || [1, 2, 16, 33, 63, 64, 65, 69].contains(cut)) {
            let mut caches = self.network.caches();
            let parts =
                [self.hidden(&[&ids[..cut]], &mut caches)?, self.hidden(&[&ids[cut..]], &mut caches)?];
            self.require_same(&format!("the cache, cut at token {cut}"), &Tensor::cat(&parts, 0)?, &whole)?;
        }
        let mut caches = self.network.caches();
        let steps = ids.chunks(1).map(|id| self.hidden(&[id], &mut caches)).collect::<Result<Vec<_>>>()?;
        self.require_same("the cache, token by token", &Tensor::cat(&steps, 0)?, &whole)
    }

    pub fn check_packing(&self) -> Result<()> {
        let sequences = [ids(1, 1), ids(2, 3), vec![], ids(3, 64), ids(4, 65)];
        let alone = sequences.iter().filter(|ids| !ids.is_empty()).map(|ids| self.hidden(&[ids], &mut []));
        let alone = Tensor::cat(&alone.collect::<Result<Vec<_>>>()?, 0)?;
        self.require_same(
            "packing",
            &self.hidden(&sequences.each_ref().map(Vec::as_slice), &mut [])?,
            &alone,
        )?;

        let mut caches = self.network.caches();
        let (heads, tails): (Vec<_>, Vec<_>) =
            sequences.iter().zip([0, 2, 0, 64, 20]).map(|(ids, cut)| ids.split_at(cut)).unzip();
        self.hidden(&heads, &mut caches)?;
        let rest =
            Tensor::cat(&[alone.narrow(0, 0, 1)?, alone.narrow(0, 3, 1)?, alone.narrow(0, 88, 45)?], 0)?;
        self.require_same("packing, with a cache", &self.hidden(&tails, &mut caches)?, &rest)
    }
}
