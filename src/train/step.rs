//! One step: the gradients of its batches, their sum over the ranks, and the update.

use super::{Exchange, State, Step, Trainer, corrections, schedule};
use crate::autograd::profile::{Label, mark, profiled};
use crate::mixer::RouterLoad;
use crate::model::LossAndGradients;
use crate::{Result, data};

impl Trainer {
    pub(super) fn timed_step(&mut self) -> Result<Step> {
        let Some(profile) = self.profile.take() else { return self.step() };
        let (step, laps) = profiled(self.network.runtime.backend, || self.step())?;
        self.profile = Some(profile.plus(laps));
        Ok(step)
    }

    pub(super) fn step(&mut self) -> Result<Step> {
        let LossAndGradients { score, aux_loss, aux, gradients } = self.accumulate()?;
        let train = &self.config.train;
        let exchange = Exchange::new(&self.partition, &self.group, &self.network.runtime);
        let State { weights, optimizer, progress, .. } = &mut self.state;
        progress.step += 1;
        progress.val_loss = None;
        progress.val_accuracy = None;
        let lr = train.optimizer.lr * schedule::factor(&train.schedule, progress.step, train.steps);
        // The gradients are sums over tokens. The optimizer takes their mean as it clips them.
        let grad_norm = exchange.squared_norm(&gradients)?.sqrt() / score.tokens as f64;
        mark(Label::Forward("gradient_norm"));
        let skipped = !(score.nats.is_finite() && grad_norm.is_finite());
        if skipped {
            progress.skipped_steps += 1;
            progress.skipped_in_a_row += 1;
        } else {
            let clip = train.grad_clip.map_or(1.0, |limit| (limit / grad_norm).min(1.0));
            let trained = self.selection.weights(weights)?;
            let own = self.partition.own().map(|shard| shard.of(&trained[shard.weight]));
            optimizer.update(
                progress.step - progress.skipped_steps,
                lr,
                &own.collect::<Result<Vec<_>>>()?,
                &gradients,
                clip / score.tokens as f64,
            )?;
            exchange.all_gather(&trained)?;
            corrections::balance(&aux.loads, weights, &self.selection.free)?;
            corrections::clip_scores(
                &aux.max_logits,
                train.optimizer.qk_clip.unwrap_or(f64::INFINITY),
                weights,
                &self.selection.free,
            )?;
            mark(Label::Forward("balance_and_clip"));
            progress.train_loss = Some(score.loss());
            progress.skipped_in_a_row = 0;
        }
        Ok(Step {
            step: progress.step,
            tokens: progress.tokens,
            lr,
            train_loss: score.loss(),
            train_accuracy: score.accuracy(),
            aux_loss: aux_loss.map(|total| total / score.tokens as f64),
            max_score: aux.max_logits.iter().flat_map(|peak| peak.scores.iter().copied()).reduce(f64::max),
            load: aux
                .loads
                .into_iter()
                .map(|RouterLoad { router, counts, .. }| {
                    let total: f64 = counts.iter().sum();
                    (
                        self.network.specs[router.index()].name.clone(),
                        counts.iter().map(|count| count / total).collect(),
                    )
                })
                .collect(),
            grad_norm,
            skipped,
            val_loss: None,
            val_accuracy: None,
            best_loss: None,
        })
    }

    /// Adds up the losses and gradients of one step's batches, over all ranks. The gradients are those of this rank's shards.
    fn accumulate(&mut self) -> Result<LossAndGradients> {
        let train = &self.config.train;
        let progress = &mut self.state.progress;
        let mut tokens = 0;
        let batches = (0..train.grad_accumulation).map(|_| {
            let own = self.group.share(progress.examples..progress.examples + train.batch_size as u64);
            progress.examples += train.batch_size as u64;
            let batch = data::batch(own.map(|index| self.dataset.training_example(index)));
            batch.inspect(|batch| tokens += batch.ids.len() as u64)
        });
        let mut reduction = Exchange::new(&self.partition, &self.group, &self.network.runtime).reduction();
        let mut reduce = |weight, gradient| {
            self.selection.parts(weight, &gradient).try_for_each(|(index, part)| reduction.add(index, part?))
        };
        let mut total = self.network.accumulate_into(
            &self.state.weights,
            batches,
            &self.selection.options,
            &mut reduce,
        )?;
        total.gradients = reduction.finish()?;
        self.group.all_reduce_step(&mut total, &mut tokens)?;
        if self.group.world_size() > 1 {
            mark(Label::Forward("all_reduce"));
        }
        progress.tokens += tokens;
        Ok(total)
    }
}
