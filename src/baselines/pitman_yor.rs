//! The hierarchical Pitman-Yor model (Teh, 2006; Huang and Renals, 2010), by Gibbs sampling.
//!
//! Each context is a restaurant, each occurrence of a follower a customer, and each table sends one customer on to the
//! shorter context. The model is the last sample. The first has one table for each word, which is Kneser-Ney.

use std::sync::Arc;

use rand::Rng;
use rand_distr::{Beta, Distribution, Gamma};

use super::back_off::BackOff;
use super::counts::{Counts, Gram};
use crate::random::{self, Random};

/// The n-grams of one length.
struct Floor {
    /// For each: the customers at each of its tables, their sum, and its context.
    tables: Vec<Vec<u32>>,
    customers: Vec<u32>,
    contexts: Vec<u32>,
    /// For each context: its customers and its tables.
    totals: Vec<[f64; 2]>,
    discount: f64,
    strength: f64,
}

struct Franchise<'a> {
    counts: &'a Counts,
    /// From the unigrams on.
    floors: Vec<Floor>,
    random: Random,
}

impl Floor {
    /// The weights of an n-gram's own tables and of a new one, and what they are divided by.
    fn weights(&self, index: usize) -> [f64; 3] {
        let [customers, tables] = self.totals[self.contexts[index] as usize];
        let own = f64::from(self.customers[index]) - self.discount * self.tables[index].len() as f64;
        if customers == 0.0 {
            [0.0, 1.0, 1.0]
        } else {
            [own, self.strength + self.discount * tables, self.strength + customers]
        }
    }

    /// Draws the discount and the strength by Teh's auxiliary variables, under flat and exponential priors.
    fn resample(&mut self, random: &mut Random) -> Option<[f64; 2]> {
        let discount = self.discount;
        let strength = self.strength;
        let mut beta = [1.0; 2];
        let mut gamma = [1.0; 2];
        for &[customers, tables] in self.totals.iter().filter(|[customers, _]| *customers > 1.0) {
            gamma[1] -= Beta::new(strength + 1.0, customers - 1.0).ok()?.sample(random).max(1e-300).ln();
            for table in 1..tables as usize {
                *if random.random_bool(strength / (strength + discount * table as f64)) {
                    &mut gamma[0]
                } else {
                    &mut beta[0]
                } += 1.0;
            }
        }
        for seat in self.tables.iter().flatten().flat_map(|&size| 1..size).map(f64::from) {
            beta[1] += f64::from(!random.random_bool((seat - 1.0) / (seat - discount)));
        }
        Some([
            Beta::new(beta[0], beta[1]).ok()?.sample(random).clamp(1e-3, 0.999),
            Gamma::new(gamma[0], gamma[1].recip()).ok()?.sample(random),
        ])
    }
}

/// The table at which `place` falls, when each has its size less `discount`.
fn table_at(tables: &[u32], discount: f64, mut place: f64) -> Option<usize> {
    tables.iter().position(|&size| {
        place -= f64::from(size) - discount;
        place < 0.0
    })
}

impl Franchise<'_> {
    /// Takes a customer of `gram` from its table, and seats it anew. `chain` is scratch.
    fn reseat(&mut self, gram: Gram, chain: &mut Vec<(Gram, f64)>) {
        chain.clear();
        chain.extend(self.counts.suffixes(gram).take(gram.0).map(|gram| (gram, 0.0)));
        for &((length, index), _) in &*chain {
            let floor = &mut self.floors[length - 1];
            let tables = &mut floor.tables[index];
            let totals = &mut floor.totals[floor.contexts[index] as usize];
            let table = table_at(tables, 0.0, f64::from(self.random.random_range(0..floor.customers[index])))
                .unwrap_or(0);
            tables[table] -= 1;
            floor.customers[index] -= 1;
            totals[0] -= 1.0;
            if tables[table] > 0 {
                break;
            }
            tables.swap_remove(table);
            totals[1] -= 1.0;
        }
        let mut p = 1.0 / self.counts.alphabet as f64;
        for ((length, index), either) in chain.iter_mut().rev() {
            let [own, new, whole] = self.floors[*length - 1].weights(*index);
            *either = own + new * p;
            p = *either / whole;
        }
        for &((length, index), either) in &*chain {
            let floor = &mut self.floors[length - 1];
            let tables = &mut floor.tables[index];
            let totals = &mut floor.totals[floor.contexts[index] as usize];
            floor.customers[index] += 1;
            totals[0] += 1.0;
            if let Some(table) = table_at(tables, floor.discount, either * self.random.random::<f64>()) {
                tables[table] += 1;
                break;
            }
            tables.push(1);
            totals[1] += 1.0;
        }
    }
}

/// A `discount` or `strength` that is not given is sampled for each order.
pub fn fit(
    counts: &Arc<Counts>,
    order: usize,
    sweeps: usize,
    [discount, strength]: [Option<f64>; 2],
) -> BackOff {
    let with_share = |length: usize, share| {
        if length < order { counts.lowered(length, share) } else { counts.levels[length].counts.clone() }
    };
    let floor = |length: usize| {
        let customers = with_share(length, 1);
        let mut contexts = Vec::new();
        let mut totals = vec![[0.0; 2]; counts.levels[length - 1].counts.len()];
        for (context, followers) in counts.contexts(length - 1) {
            contexts.resize(followers.end, context as u32);
            totals[context] = customers[followers]
                .iter()
                .fold([0.0; 2], |[all, tables], &own| [all + f64::from(own), tables + f64::from(own > 0)]);
        }
        let tables = customers.iter().map(|&all| Vec::from_iter((all > 0).then_some(all))).collect();
        Floor {
            tables,
            customers,
            contexts,
            totals,
            discount: discount.unwrap_or(0.75),
            strength: strength.unwrap_or(0.0),
        }
    };
    let mut franchise = Franchise {
        counts,
        floors: (1..=order).map(floor).collect(),
        random: random::stream(0, "seating", 0),
    };
    let mut chain = Vec::new();
    for _ in 0..sweeps {
        for length in 1..=order {
            // The customers who came from the text, and not from a table.
            for (index, count) in with_share(length, 0).into_iter().enumerate() {
                (0..count).for_each(|_| franchise.reseat((length, index), &mut chain));
            }
        }
        for floor in &mut franchise.floors {
            let drawn = floor.resample(&mut franchise.random).unwrap_or([floor.discount, floor.strength]);
            floor.discount = discount.unwrap_or(drawn[0]);
            floor.strength = strength.unwrap_or(drawn[1]);
        }
    }
    let mut model = BackOff::uniform(counts);
    franchise.floors.iter().for_each(|floor| {
        model.interpolate(|index| floor.weights(index)[0], |followers| floor.weights(followers.start)[2])
    });
    model
}
