//! Each fast method against a slow one that follows from its definition, or against a simpler kind that it reduces to.

use std::collections::HashMap;

use super::super::back_off::BackOff;
use super::super::counts::{Counts, EMPTY, Keep};
use super::super::dirichlet::Dirichlet;
use super::super::history_tree::HistoryTree;
use super::super::smoothing::Smoothing;
use super::super::text::{END, START};
use super::*;
use crate::testing::config;

/// Every string of `length` tokens below `alphabet`.
fn strings(alphabet: u32, length: usize) -> Vec<Vec<u32>> {
    let longer = |all: Vec<Vec<u32>>, _| {
        all.iter().flat_map(|x| (0..alphabet).map(move |y| [&x[..], &[y]].concat())).collect()
    };
    (0..length).fold(vec![Vec::new()], longer)
}

fn occurrences(tokens: &[u32], gram: &[u32]) -> f64 {
    tokens.windows(gram.len()).filter(|window| *window == gram).count() as f64
}

/// Tokens that mostly follow from the two before them.
fn patterned(seed: u64, length: usize, alphabet: u32) -> Vec<u32> {
    let mut tokens = vec![0, 1];
    for draw in Draw::new(seed).ids(length, 3 * alphabet as usize) {
        let usual = (tokens[tokens.len() - 2] * 2 + tokens[tokens.len() - 1] + 1) % alphabet;
        tokens.push(if draw < alphabet { draw } else { usual });
    }
    tokens
}

/// Of words from 3 on, between their marks.
fn sentences(seed: u64) -> Text {
    let lengths = Vec::from_iter(Draw::new(seed).ids(60, 9).into_iter().map(|length| length as usize + 1));
    let marked = |words: Vec<u32>| {
        [START].into_iter().chain(words.into_iter().map(|word| word + 3)).chain([END]).collect()
    };
    Text {
        start: Some(START),
        ..text(&Vec::from_iter(skewed(seed, &lengths, 9).into_iter().map(marked)), 12)
    }
}

proptest! {
    #![proptest_config(crate::testing::cases(12))]

    #[test]
    fn each_kind_reduces_to_a_simpler_one(order in 1..6_usize, are_words: bool, seed: u64) {
        let draw = |seed| if are_words { sentences(seed) } else { text(&skewed(seed, &[300, 2, 50], 6), 7) };
        let loss = |line: &str| {
            let (kind, settings) = line.split_once(' ').unwrap();
            nats(&mut *fit(kind, &settings.replace('N', &order.to_string()), draw(seed)), &draw(!seed))
        };
        for [a, b] in [
            ["marginal order=N discount=0.7 rounds=0 keep=1", "absolute order=N discount=0.7"],
            ["marginal order=N base=witten_bell rounds=0 keep=0.3", "witten_bell order=N keep=0.3"],
            ["marginal order=N base=katz cutoff=3 rounds=0", "katz order=N cutoff=3"],
            ["witten_bell order=N keep=0", "witten_bell order=1"],
            ["kneser_ney order=N discount=0.7 keep=0.99999", "kneser_ney order=N discount=0.7"],
            ["non_emitting order=2 persist=0", "non_emitting order=2"],
            ["non_emitting order=2 lambda=0.6", "jelinek_mercer order=2 lambda=0.6"],
            ["non_emitting order=N lambda=0.6 persist=0", "jelinek_mercer order=N lambda=0.6"],
            ["generalized order=N skips=0", "modified_kneser_ney order=N"],
            ["generalized order=2", "modified_kneser_ney order=2"],
            ["parsimonious order=0 eta=0.3", "additive order=1 delta=0.3"],
        ] {
            prop_assert!((loss(a) / loss(b) - 1.0).abs() < 1e-7, "{a}: {} and {}", loss(a), loss(b));
        }
    }

    #[test]
    fn the_pruned_search_finds_what_brute_force_does(k in 1..8_usize, step in 1..4_usize, seed: u64) {
        let candidates = Vec::from_iter((3..12).rev().step_by(step));
        for (kind, more) in [("generalized", ""), ("modified_kneser_ney", ""), ("katz", "keep=0.5"), ("marginal", ""), ("ppm", "")] {
            walk(&mut *fit(kind, &format!("order=4 {more}"), sentences(seed)), &sentences(!seed), 1, |model, _| {
                let mut all = Vec::from_iter(candidates.iter().map(|&word| (word, model.probability(word))));
                all.sort_by(|a, b| b.1.total_cmp(&a.1));
                assert_eq!(complete::top_k(model, &candidates, k).0, all[..k.min(all.len())], "{kind}");
            });
        }
    }
}

#[test]
fn the_harm_of_pruning_an_n_gram_is_the_relative_entropy() -> Result<()> {
    let counts = Counts::new(&text(&[patterned(0, 40, 5)], 6), 2, Keep::All)?;
    let model = BackOff::new(&counts, 2, Smoothing::Absolute { discount: 0.6 });
    let harms = &model.harms(&model.left_over())[2];
    let mut pruned = model.pruned(1.0 - 1.0 / harms.len() as f64);
    assert_eq!(pruned.counts.size(), counts.size() - 1);
    let mut whole = model.clone();
    let term = |pair: &Vec<u32>| {
        let [p, q] = [&mut whole, &mut pruned].map(|model| after(model, &pair[..1], pair[1]));
        model.after(EMPTY, pair[0]) * p * (p / q).ln()
    };
    let entropy: f64 = strings(6, 2).iter().map(term).sum();
    let least = harms.iter().copied().fold(f64::INFINITY, f64::min);
    assert!(least > 1e-5 && (entropy - least).abs() < 1e-7, "{entropy} {least}");
    Ok(())
}

/// The model is pruned hard, so that no numerator meets the floor.
#[test]
fn text_from_a_marginal_model_has_the_unigram_law_of_its_base() -> Result<()> {
    const V: usize = 12;
    let counts = Counts::new(&text(&[patterned(1, 1000, 11)], V), 3, Keep::All)?;
    let base = BackOff::new(&counts, 3, Smoothing::WittenBell).pruned(0.05);
    // By the power method on all pairs of tokens.
    let distance = |mut model: BackOff| {
        let moves = Vec::from_iter(strings(V as u32, 3).iter().map(|x| after(&mut model, &x[..2], x[2])));
        let step = |law: Vec<f64>, _| {
            (0..V * V)
                .map(|to| (0..V).map(|old| law[old * V + to / V] * moves[old * V * V + to]).sum())
                .collect()
        };
        let law = (0..500).fold(vec![1.0; V * V], step);
        let shares = law.chunks(V).map(|pairs| pairs.iter().sum::<f64>() / law.iter().sum::<f64>());
        shares.zip(0..).map(|(share, token)| (share - base.after(EMPTY, token)).abs()).sum::<f64>()
    };
    let [before, fitted] = [0, 200].map(|rounds| distance(marginal::fit(&base, 1e-9, rounds)));
    assert!(before > 1e-2 && fitted < 1e-6, "{before} {fitted}");
    Ok(())
}

#[test]
fn the_forward_pass_sums_over_all_paths_of_lengths() {
    const LAMBDA: f64 = 0.6;
    fn paths(train: &[u32], test: &[u32], at: usize, length: usize) -> f64 {
        let Some(gram) = test.get(at - length..=at) else { return 1.0 };
        let total: f64 = (0..3).map(|token| occurrences(train, &[&gram[..length], &[token]].concat())).sum();
        let lambda = if total > 0.0 { LAMBDA } else { 0.0 };
        let onwards = paths(train, test, at + 1, (length + 1).min(3));
        let dropped = if length == 0 { onwards / 3.0 } else { paths(train, test, at, length - 1) };
        lambda * occurrences(train, gram) / total.max(1.0) * onwards + (1.0 - lambda) * dropped
    }
    let (train, test) = (patterned(2, 25, 3), patterned(3, 7, 3));
    let mut model =
        fit("non_emitting", &format!("order=4 lambda={LAMBDA}"), text(std::slice::from_ref(&train), 3));
    let forward = nats(&mut *model, &text(std::slice::from_ref(&test), 3));
    assert!((forward + paths(&train, &test, 0, 0).ln()).abs() < 1e-12);
}

#[test]
fn maximum_entropy_expects_each_count_less_its_penalty() -> Result<()> {
    let (tokens, variance) = (patterned(4, 200, 4), 2.0);
    let counts = Counts::new(&text(std::slice::from_ref(&tokens), 5), 3, Keep::All)?;
    let weights = maximum_entropy::train(&counts, 3, variance, 500);
    let grams = (1..=3).flat_map(|length| strings(5, length)).filter(|gram| occurrences(&tokens, gram) > 0.0);
    let weights_of: HashMap<Vec<u32>, f64> = grams.zip(weights.iter().copied()).collect();
    let mut model = maximum_entropy::model(&counts, 3, &weights);
    let mut expected = HashMap::<Vec<u32>, f64>::new();
    for history in (0..tokens.len()).map(|at| &tokens[at.saturating_sub(2)..at]) {
        let features = |token| (0..=history.len()).map(move |from| [&history[from..], &[token]].concat());
        let score = |token| features(token).filter_map(|gram| weights_of.get(&gram)).sum::<f64>().exp();
        for token in 0..5 {
            let p = score(token) / (0..5).map(score).sum::<f64>();
            assert!((after(&mut model, history, token) / p - 1.0).abs() < 1e-6);
            features(token).for_each(|gram| *expected.entry(gram).or_default() += p);
        }
    }
    for (gram, weight) in &weights_of {
        assert!((expected[gram] - (occurrences(&tokens, gram) - weight / variance)).abs() < 1e-4, "{gram:?}");
    }
    Ok(())
}

/// By equations 2.10 to 2.17, in which a context has blanks.
#[test]
fn the_generalized_model_follows_its_recursion() {
    type Context = Vec<Option<u32>>;
    fn count(train: &[u32], context: &Context, blanked: Option<usize>, token: u32) -> u32 {
        let back = |at: usize, slot: usize| at.checked_sub(slot + 1).map(|at| train[at]);
        let fits = |&at: &usize| {
            train[at] == token && (0..3).all(|slot| context[slot].is_none_or(|x| back(at, slot) == Some(x)))
        };
        let fillers =
            (0..train.len()).filter(fits).map(|at| blanked.and_then(|slot| back(at, slot)).ok_or(at));
        fillers.collect::<std::collections::HashSet<_>>().len() as u32
    }
    fn probability(train: &[u32], context: &Context, blanked: Option<usize>, token: u32) -> f64 {
        let kept = Vec::from_iter((0..3).filter(|&slot| context[slot].is_some()));
        let like = |x: &[u32]| {
            (0..3).map(|slot| kept.iter().position(|&own| own == slot).map(|at| x[at + 1])).collect()
        };
        let table =
            Vec::from_iter(strings(3, kept.len() + 1).iter().map(|x| count(train, &like(x), blanked, x[0])));
        let discounts = smoothing::modified_discounts(&table);
        let without = |&slot: &usize| {
            let mut shorter = context.clone();
            shorter[slot] = None;
            probability(train, &shorter, Some(slot), token) / kept.len() as f64
        };
        let lower = if kept.is_empty() { 1.0 / 3.0 } else { kept.iter().map(without).sum() };
        let own = [0, 1, 2].map(|token| count(train, context, blanked, token));
        let taken = own.map(|count| discounts[count.min(3) as usize]);
        match own.iter().sum::<u32>() {
            0 => lower,
            total => {
                (f64::from(own[token as usize]) - taken[token as usize] + taken.iter().sum::<f64>() * lower)
                    / f64::from(total)
            }
        }
    }
    let train = patterned(5, 60, 3);
    let mut model = fit("generalized", "order=4", text(std::slice::from_ref(&train), 3));
    for x in strings(3, 4) {
        let expected = probability(&train, &vec![Some(x[2]), Some(x[1]), Some(x[0])], None, x[3]);
        assert!((after(&mut *model, &x[..3], x[3]) - expected).abs() < 1e-6, "{x:?}");
    }
}

#[test]
fn a_history_trees_gains_add_up_and_a_larger_one_grows_from_it() -> Result<()> {
    let text = text(&[patterned(6, 2000, 5), patterned(7, 30, 5)], 6);
    let counts = Counts::new(&text, 5, Keep::Informative)?;
    let [(mut root, _), (_, small), (mut tree, large)] =
        [5, 60, 400].map(|entries| HistoryTree::grow(&counts, 4, entries, [0.0, 1e-300]));
    let fall = nats(&mut root, &text) - nats(&mut tree, &text);
    assert!((fall - large.iter().map(|(_, gain)| gain).sum::<f64>()).abs() < 1e-6, "{fall}");
    assert!(small.len() > 5 && large.len() > 2 * small.len() && large.starts_with(&small));
    Ok(())
}

#[test]
fn the_evidence_is_the_product_of_the_predictions_made_while_counting() {
    let mut counts = [0; 5];
    let predict = |(seen, token): (usize, u32)| {
        counts[token as usize] += 1;
        ((f64::from(counts[token as usize] - 1) + 0.3) / (seen as f64 + 5.0 * 0.3)).ln()
    };
    let product: f64 = patterned(8, 98, 4).into_iter().enumerate().map(predict).sum();
    assert!((Dirichlet::new(0.3, 5, 100).evidence(counts) - product).abs() < 1e-9);
}

/// Table 1 of Ghani et al. has a gap of 0.011 nats.
#[test]
fn a_parsimonious_tree_comes_close_to_the_source_that_it_was_made_for() -> Result<()> {
    let mut gaps = [0.0; 2];
    for seed in 0..15 {
        let data =
            "data: {type: context_tree, seq_len: 10000, validation_examples: 1, test: [{seq_len: 1000}]}";
        let config = config(&format!("{{seed: {seed}, {data}, train: {{steps: 1, batch_size: 1}}}}"), &[])?;
        for (gap, (kind, settings)) in
            gaps.iter_mut().zip([("parsimonious", "order=3"), ("additive", "order=4")])
        {
            let [_, test] = Request::new(kind, &[settings.into()])?.in_place_of_run(&config)?;
            *gap += (test.loss - test.best_loss.unwrap()) / 15.0;
        }
    }
    assert!(0.0 < gaps[0] && gaps[0] < 0.02 && gaps[1] > 0.1, "{gaps:?}");
    Ok(())
}

#[test]
fn the_bayes_factor_is_the_sum_over_all_trees() -> Result<()> {
    /// Each tree below `context`, whose latest token is first: its marginal likelihood, and the tokens in its inner nodes.
    fn trees(tokens: &[u32], context: &[u32], (alphabet, depth): (u32, usize)) -> Vec<(f64, Vec<u32>)> {
        let follows = |window: &&[u32]| window.iter().rev().skip(1).zip(context).all(|(a, b)| a == b);
        let count = |token| {
            tokens.windows(depth + 1).filter(follows).filter(|window| window[depth] == token).count() as u32
        };
        let leaf = (
            Dirichlet::new(0.1, alphabet as usize, tokens.len()).evidence((0..alphabet).map(count)).exp(),
            Vec::new(),
        );
        let with_child = |all: Vec<(f64, Vec<u32>)>, older| {
            let below = trees(tokens, &[context, &[older]].concat(), (alphabet, depth));
            all.iter()
                .flat_map(|a| below.iter().map(move |b| (a.0 * b.0, [&a.1[..], &b.1].concat())))
                .collect()
        };
        let split =
            (context.len() < depth).then(|| (0..alphabet).fold(vec![(1.0, context.to_vec())], with_child));
        split.into_iter().flatten().chain([leaf]).collect()
    }
    for (size @ (alphabet, depth), count) in [((2, 4), 677), ((3, 3), 730)] {
        let tokens = patterned(9, 60, alphabet);
        let all = trees(&tokens, &[], size);
        assert_eq!(all.len(), count);
        let factors = renewal::bayes_factors(&text(&[tokens], alphabet as usize), depth, 0.1)?;
        for (token, (_, factor)) in (0..).zip(factors) {
            let [renewing, other] = [false, true].map(|is_inner| {
                let own = all.iter().filter(|(_, inner)| inner.contains(&token) == is_inner);
                own.clone().map(|(likelihood, _)| likelihood).sum::<f64>() / own.count() as f64
            });
            assert!((factor - (renewing / other).log10()).abs() < 1e-9, "{token} of {alphabet}: {factor}");
        }
    }
    Ok(())
}
