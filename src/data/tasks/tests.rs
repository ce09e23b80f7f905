//! Solvers that see nothing but the input, and the statistics of the generators.

use std::collections::{HashMap, HashSet};

use super::*;
use crate::autograd::UNSCORED;
use crate::data;
use crate::testing::config;

fn open(settings: &str) -> Result<Box<dyn Dataset>> {
    let config = config(&format!("data: {{{settings}}}"), &[])?;
    data::open(&config, &config.data.tokenizer()?)
}

fn training(settings: &str, count: u64) -> Result<Vec<Example>> {
    let dataset = open(settings)?;
    (0..count).map(|index| dataset.training_example(index)).collect()
}

/// `solve` gives each scored position and its answer.
fn check(task: &str, sizes: &[&str], solve: impl Fn(&[u32]) -> Vec<(usize, u32)>) -> Result<()> {
    for size in sizes {
        for Example { ids, targets, .. } in training(&format!("type: {task}, {size}"), 200)? {
            let labels: Vec<(usize, u32)> =
                targets.into_iter().enumerate().filter(|&(_, target)| target != UNSCORED).collect();
            assert!(!labels.is_empty() && solve(&ids) == labels, "{size}: {ids:?} has {labels:?}");
        }
    }
    Ok(())
}

#[test]
fn mqar_is_solved_by_a_table_of_its_pairs() -> Result<()> {
    for pairs in [1, 8] {
        let sizes = [
            "seq_len: 64",
            "seq_len: 33, vocab_size: 19",
            "seq_len: 200, vocab_size: 18, filler: random, power: 1",
        ];
        check(&format!("mqar, pairs: {pairs}"), &sizes, |ids| {
            let table: HashMap<u32, u32> = ids.chunks(2).take(pairs).map(|pair| (pair[0], pair[1])).collect();
            assert_eq!(table.values().collect::<HashSet<_>>().len(), pairs);
            assert!(table.keys().min() > Some(&0) && table.keys().max() < table.values().min());
            let answers: Vec<_> =
                (2 * pairs..ids.len()).filter_map(|at| Some((at, *table.get(&ids[at])?))).collect();
            assert!(answers.len() == pairs && answers.iter().all(|(at, _)| at % 2 == 0));
            answers
        })?;
    }
    Ok(())
}

#[test]
fn an_overwritten_key_is_answered_with_its_latest_value() -> Result<()> {
    let sizes = ["seq_len: 30, vocab_size: 22", "seq_len: 99, filler: random"];
    check("mqar, pairs: 4, overwrites: 7", &sizes, |ids| {
        let table: HashMap<u32, u32> = ids.chunks(2).take(11).map(|pair| (pair[0], pair[1])).collect();
        assert_eq!(table.len(), 4);
        assert_eq!(ids[1..].iter().step_by(2).take(11).collect::<HashSet<_>>().len(), 11);
        (22..ids.len()).filter_map(|at| Some((at, *table.get(&ids[at])?))).collect()
    })?;
    for (size, need) in
        [("seq_len: 29", "seq_len of at least 30"), ("vocab_size: 21", "vocab_size of at least 22")]
    {
        let message =
            open(&format!("type: mqar, pairs: 4, overwrites: 7, {size}")).err().unwrap().to_string();
        assert!(message.contains("`data.overwrites` is 7") && message.contains(need), "{message}");
    }
    Ok(())
}

#[test]
fn a_palindrome_is_solved_by_its_mirror_image() -> Result<()> {
    check("palindrome", &["seq_len: 4", "seq_len: 9", "seq_len: 64, vocab_size: 3"], |ids| {
        let middle = ids.iter().position(|&id| id == 0).unwrap();
        (1..middle).map(|distance| (middle + distance, ids[middle - distance - 1])).collect()
    })
}

#[test]
fn the_stack_task_is_solved_by_stacks() -> Result<()> {
    check(
        "stack",
        &[
            "seq_len: 6",
            "seq_len: 100, stacks: 1, vocab_size: 6",
            "seq_len: 512, stacks: 64, vocab_size: 128",
        ],
        |ids| {
            let mut stacks = HashMap::<u32, Vec<u32>>::new();
            let mut answers = Vec::new();
            for (index, triple) in ids.chunks_exact(3).enumerate() {
                match (triple[0], stacks.entry(triple[1]).or_default()) {
                    (1, stack) => stack.push(triple[2]),
                    (_, stack) => answers.push((3 * index + 1, stack.pop().unwrap())),
                }
            }
            answers
        },
    )
}

#[test]
fn a_passkey_is_solved_by_finding_its_mark() -> Result<()> {
    check("passkey", &["seq_len: 9", "seq_len: 300", "seq_len: 30, key_length: 1, vocab_size: 6"], |ids| {
        let [mark, question] = [0, 1].map(|token| ids.iter().position(|&id| id == token).unwrap());
        (question..ids.len()).zip(ids[mark + 1..].iter().copied()).collect()
    })
}

/// Pearson's test, with one pair so that the slots are drawn independently.
#[test]
fn mqar_slots_follow_their_power_law() -> Result<()> {
    const COUNT: u64 = 20_000;
    let misfit = |power: f64, assumed: f64| -> Result<f64> {
        let mut seen = [0.0; 31];
        for example in training(&format!("type: mqar, pairs: 1, vocab_size: 4096, power: {power}"), COUNT)? {
            seen[example.targets.iter().position(|&target| target != UNSCORED).unwrap() / 2 - 1] += 1.0;
        }
        let weights: Vec<f64> = (1..=31).map(|slot| f64::from(slot).powf(assumed - 1.0)).collect();
        let expected = weights.iter().map(|weight| COUNT as f64 * weight / weights.iter().sum::<f64>());
        Ok(expected.zip(seen).map(|(expected, seen)| (seen - expected).powi(2) / expected).sum())
    };
    // With 30 degrees of freedom, one fit in a thousand is worse than this.
    const LIMIT: f64 = 59.7;
    assert!(misfit(0.01, 0.01)? < LIMIT && misfit(0.7, 0.7)? < LIMIT && misfit(0.01, 0.1)? > LIMIT);
    Ok(())
}

#[test]
fn a_mixture_keeps_its_weights_and_test_slices_may_be_longer() -> Result<()> {
    let settings = "type: mqar, pairs: 2, mixture: [{seq_len: 16, weight: 3}, {seq_len: 32, pairs: 8}], test: [{seq_len: 500}]";
    let size = |example: Example| {
        (example.ids.len(), example.targets.iter().filter(|&&target| target != UNSCORED).count())
    };
    let sizes: Vec<_> = training(settings, 2000)?.into_iter().map(size).collect();
    let [short, long] = [(16, 2), (32, 8)].map(|wanted| sizes.iter().filter(|&&size| size == wanted).count());
    assert!(short + long == 2000 && short.abs_diff(1500) < 70, "{short} and {long}");
    assert_eq!(open(settings)?.tests()?[0].examples.next().transpose()?.map(size), Some((500, 2)));
    Ok(())
}

#[test]
fn even_a_tiny_task_shares_no_example_between_its_streams() -> Result<()> {
    let settings = "type: palindrome, vocab_size: 5, seq_len: 6, validation_examples: 300";
    let dataset = open(settings)?;
    let streams: [HashSet<Example>; 3] = [
        training(settings, 2000)?.into_iter().collect(),
        dataset.validation().collect::<Result<_>>()?,
        dataset.tests()?.remove(0).examples.collect::<Result<_>>()?,
    ];
    assert_eq!(streams.iter().map(HashSet::len).sum::<usize>(), 4 * 4 * 4);
    assert_eq!(streams.iter().flatten().collect::<HashSet<_>>().len(), 4 * 4 * 4);
    Ok(())
}

#[test]
fn a_context_tree_is_fixed_by_the_seed_and_its_loss_is_that_of_its_own_frequencies() -> Result<()> {
    let settings =
        "type: context_tree, vocab_size: 4, depth: 2, alpha: 3, eta: 0.5, validation_examples: 2000";
    let dataset = open(settings)?;
    let examples: Vec<Example> = dataset.validation().collect::<Result<_>>()?;
    assert_eq!(examples[0], open(settings)?.validation().next().unwrap()?);
    let mut counts = HashMap::<&[u32], [f64; 4]>::new();
    for Example { ids, targets, .. } in &examples {
        assert!(targets[0] == UNSCORED && targets[1..63] == ids[2..]);
        ids.windows(2)
            .zip(&targets[1..])
            .for_each(|(context, &next)| counts.entry(context).or_default()[next as usize] += 1.0);
    }
    let nats = |counts: &[f64; 4]| {
        counts.iter().map(|n| n * (counts.iter().sum::<f64>() / n.max(1.0)).ln()).sum::<f64>()
    };
    let fitted = counts.values().map(nats).sum::<f64>() / (2000.0 * 63.0);
    let best = dataset.source().unwrap().loss(dataset.validation())?;
    // Fitting 48 numbers to these tokens gains about 24 nats in all.
    assert!(fitted < best && best < fitted + 5e-4 && best < 1.2, "{fitted} {best}");

    let other = config(&format!("{{seed: 1, data: {{{settings}}}}}"), &[])?;
    let other = data::open(&other, &other.data.tokenizer()?)?;
    assert!(other.source().unwrap().loss(dataset.validation())? > best + 0.1);
    Ok(())
}
