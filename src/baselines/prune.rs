//! Entropy pruning of a back-off model (Stolcke, 1998).

use std::sync::Arc;

use super::back_off::BackOff;
use super::counts::EMPTY;
use super::text::END;

impl BackOff {
    /// With the share `keep` of the n-grams that are longer than one token. The others' mass goes to backing off.
    pub fn pruned(&self, keep: f64) -> Self {
        let mut left_over = self.left_over();
        let kept = self.most_useful(self.harms(&left_over), keep);
        for (length, left_over) in left_over.iter_mut().enumerate() {
            for (context, followers) in self.counts.contexts(length) {
                let dropped = followers.filter(|&follower| !kept[length + 1][follower]);
                left_over[context] += dropped.map(|gram| self.probabilities[length + 1][gram]).sum::<f64>();
            }
        }
        let of_kept = |tables: &[Vec<f64>]| {
            let level = |(values, kept): (&Vec<f64>, &Vec<bool>)| {
                values.iter().zip(kept).filter_map(|(&value, kept)| kept.then_some(value)).collect()
            };
            Vec::from_iter(tables.iter().zip(&kept).map(level))
        };
        let mut model = Self::uniform(&Arc::new(self.counts.subset(&kept)));
        model.probabilities = of_kept(&self.probabilities);
        model.weights = vec![Vec::new(); self.order()];
        let left_over = of_kept(&left_over);
        (0..self.order()).for_each(|length| model.reweigh(length, &left_over));
        model
    }

    /// For each n-gram, the relative entropy between the model and the same without it. As in the paper, a context's own
    /// probability comes from the model's lower orders.
    pub fn harms(&self, left_over: &[Vec<f64>]) -> Vec<Vec<f64>> {
        let counts = &self.counts;
        let mut harms = vec![vec![0.0], vec![0.0; self.probabilities[1].len()]];
        let mut contexts = self.probabilities[1].clone();
        // A sentence starts as often as one ends.
        if let Some(start) = counts.start.and_then(|start| counts.follower(EMPTY, start)) {
            contexts[start] = self.after(EMPTY, END);
        }
        for length in 1..self.order() {
            let unlisted = self.unlisted(length, left_over);
            let mut grams = self.probabilities[length + 1].clone();
            let mut level = Vec::with_capacity(grams.len());
            for (context, followers) in counts.contexts(length) {
                let left = left_over[length][context];
                for gram in followers {
                    let own = grams[gram];
                    let lower = self.probabilities[length][counts.levels[length + 1].suffixes[gram] as usize];
                    let weight = (left + own) / (unlisted[context] + lower);
                    let others =
                        if left > 0.0 { left * (left / unlisted[context] / weight).ln() } else { 0.0 };
                    level.push(contexts[context] * (own * (own / (weight * lower)).ln() + others));
                    grams[gram] *= contexts[context];
                }
            }
            harms.push(level);
            contexts = grams;
        }
        harms
    }

    /// Which n-grams stay. Each prefix and suffix is worth as much as the n-gram that needs it, and goes before it.
    fn most_useful(&self, mut harms: Vec<Vec<f64>>, keep: f64) -> Vec<Vec<bool>> {
        let mut ranked = Vec::new();
        for length in (2..=self.order()).rev() {
            for (context, followers) in self.counts.contexts(length - 1) {
                for gram in followers {
                    let harm = harms[length][gram];
                    for needed in [context, self.counts.levels[length].suffixes[gram] as usize] {
                        harms[length - 1][needed] = harms[length - 1][needed].max(harm);
                    }
                    ranked.push((harm, length as u32, gram as u32));
                }
            }
        }
        let count = (keep * ranked.len() as f64).round() as usize;
        if count < ranked.len() {
            let by_place = |a: &(f64, u32, u32)| (a.1, a.2);
            ranked.select_nth_unstable_by(count, |a, b| {
                b.0.total_cmp(&a.0).then(by_place(a).cmp(&by_place(b)))
            });
        }
        let mut kept =
            Vec::from_iter(harms.iter().enumerate().map(|(length, all)| vec![length < 2; all.len()]));
        ranked[..count].iter().for_each(|&(_, length, gram)| kept[length as usize][gram as usize] = true);
        kept
    }
}
