//! The laws that all models obey, and the examples that their papers work through.

mod identities;

use proptest::prelude::*;

use super::kinds::KINDS;
use super::*;
use crate::testing::Draw;

fn text(documents: &[Vec<u32>], alphabet: usize) -> Text {
    let mut text = Text::new(alphabet);
    documents.iter().for_each(|document| text.add(document.iter().copied(), true).unwrap());
    text
}

fn fit(kind: &str, settings: &str, text: Text) -> Box<dyn Predictor> {
    let settings: Vec<String> = settings.split_whitespace().map(String::from).collect();
    Request::new(kind, &settings).and_then(|request| request.fit(&text)).unwrap().predictor
}

fn after(model: &mut dyn Predictor, context: &[u32], token: u32) -> f64 {
    model.reset();
    context.iter().for_each(|&token| model.advance(token));
    model.probability(token)
}

/// In the alphabet `abcdr`.
fn letters(word: &str) -> Vec<u32> {
    word.chars().map(|letter| "abcdr".find(letter).unwrap() as u32).collect()
}

/// The probability of the last letter of `word` after the others, from `abracadabra`.
fn magic(kind: &str, settings: &str, word: &str) -> f64 {
    let word = letters(word);
    after(
        &mut *fit(kind, settings, text(&[letters("abracadabra")], 5)),
        &word[..word.len() - 1],
        word[word.len() - 1],
    )
}

/// Documents with skewed tokens below `used`.
fn skewed(seed: u64, lengths: &[usize], used: usize) -> Vec<Vec<u32>> {
    let mut draw = Draw::new(seed);
    lengths
        .iter()
        .map(|&length| {
            draw.ids(length, used).into_iter().zip(draw.ids(length, used)).map(|(a, b)| a.min(b)).collect()
        })
        .collect()
}

proptest! {
    #![proptest_config(crate::testing::cases(40))]

    #[test]
    fn probabilities_are_positive_and_sum_to_one_in_seen_and_unseen_contexts(
        lengths in prop::collection::vec(prop_oneof![1..6_usize, 1..400_usize], 1..4),
        (used, unused) in (1..8_usize, 0..4_usize),
        order in 1..7_usize,
        seed: u64,
    ) {
        let documents = skewed(seed, &lengths, used);
        let alphabet = (used + unused).max(2);
        let contexts = text(&[documents[0].iter().copied().take(30).collect(), Draw::new(seed).ids(30, alphabet)], alphabet);
        for kind in &KINDS {
            let mut settings = if kind.name.starts_with("lz") { format!("escape={}", order % 2) } else { format!("order={order}") };
            settings += match (kind.name, seed % 3) {
                ("marginal", 1) => " base=katz",
                ("non_emitting", 1) => " tying=none",
                _ => "",
            };
            if kind.is_back_off() && seed % 2 == 0 {
                settings += &format!(" keep=0.{}", seed / 2 % 10);
            }
            walk(&mut *fit(kind.name, &settings, text(&documents, alphabet)), &contexts, 0, |model, _| {
                let all: Vec<f64> = (0..alphabet as u32).map(|token| model.probability(token)).collect();
                assert!((all.iter().sum::<f64>() - 1.0).abs() < 1e-6 && all.iter().all(|&p| p > 0.0), "{}: {all:?}", kind.name);
            });
        }
    }

    #[test]
    fn pitman_yor_with_no_strength_and_one_table_a_word_is_kneser_ney(order in 1..6_usize, discount in 0.05..0.95, seed: u64) {
        let documents = skewed(seed, &[300, 2, 50], 6);
        let settings = format!("order={order} discount={discount}");
        let test = text(&skewed(seed + 1, &[200], 7), 7);
        let [a, b, sampled] = [("kneser_ney", ""), ("pitman_yor", "strength=0 sweeps=0"), ("pitman_yor", "strength=0 sweeps=2")]
            .map(|(kind, more)| nats(&mut *fit(kind, &format!("{settings} {more}"), text(&documents, 7)), &test));
        prop_assert!((a - b).abs() < 1e-9 && (a - sampled).abs() > 1e-6, "{a} {b} {sampled}");
    }
}

#[test]
fn the_worked_examples_of_begleiter_and_others_come_out() {
    let ratio_of_pst = 1.0 / (1.0 + 4.0 * 0.001);
    for (kind, settings, word, expected) in [
        ("lz78", "escape=0", "arb", 5.0 / 33.0),
        ("lz78", "escape=0", "rad", 1.0 / 5.0),
        ("lz78", "escape=0", "raab", 5.0 / 33.0),
        ("ppm", "order=2", "rad", 1.0 / 12.0),
        ("pst", "order=12 frequency=0.001 floor=0.001", "rac", ratio_of_pst),
        ("pst", "order=12 frequency=0.001 floor=0.001", "bab", 0.5 / 1.002),
    ] {
        assert!((magic(kind, settings, word) - expected).abs() < 1e-12, "{kind}: {word}");
    }
    let mut tree = lz::Lz::new(&text(&[letters("abracadabra")], 5), 0, 0, 0.0).looking_back(1);
    assert_eq!(after(&mut tree, &letters("raa"), 1), 5.0 / 17.0);

    // Figure 3. The leaf for `10` has seen three ones, and so gives a zero 1/8. That for `1` has seen 0 four times and
    // 1 once, and mixes with its children's probabilities of what they saw. The first symbols count as coin flips.
    let bits = Vec::from_iter("101011010".bytes().map(|bit| u32::from(bit - b'0')));
    let mix = |own: f64, longer: f64, [estimate, deeper]: [f64; 2]| {
        ((own + longer) / 2.0, (own * estimate + longer * deeper) / (own + longer))
    };
    let (zero, given_zero) = mix(5.0 / 16.0, 5.0 / 16.0, [1.0 / 8.0; 2]);
    let (one, _) = mix(7.0 / 256.0, (1.0 / 16.0) * 0.5 * 0.5, [0.0; 2]);
    let (_, expected) = mix(35.0 / 65536.0, zero * one * 0.5, [0.45, given_zero]);
    for kind in ["ctw", "binary_ctw"] {
        let got =
            after(&mut *fit(kind, "order=2 prior=0.5", text(std::slice::from_ref(&bits), 2)), &[1, 0], 0);
        assert!((got - expected).abs() < 1e-7, "{kind}: {got}, and not {expected}");
    }
}

#[test]
fn lz_ms_parses_the_phrases_of_table_1() {
    for (back_shift, shifts, phrases) in [
        (0, 0, "a b r ac ad ab ra"),
        (0, 1, "a b r ac ad ab ra br aca d abr"),
        (1, 0, "a ab b br r ra ac c ca ad d da abr"),
        (1, 1, "a ab b br r ra ac c ca ad d da abr bra aca ada abra"),
        (2, 0, "a ab abr b br bra r ra rac ac aca c ca cad ad ada d da dab abra"),
        (
            2,
            2,
            "a ab abr b br bra r ra rac ac aca c ca cad ad ada d da dab abra brac acad adab raca cada dabr",
        ),
    ] {
        let tree = lz::Lz::new(&text(&[letters("abracadabra")], 5), back_shift, shifts, 0.0);
        assert_eq!(
            tree.phrases(),
            phrases.split(' ').map(letters).collect::<Vec<_>>(),
            "M = {back_shift}, S = {shifts}"
        );
    }
}

/// After `a` come `b` twice, `c` and `d`. Of all 11 letters 2 are `b`, and `b` has one left context of 7, plus the start.
#[test]
fn each_smoothing_follows_its_equation() {
    for (kind, settings, expected) in [
        ("additive", "delta=1", 3.0 / 9.0),
        ("jelinek_mercer", "lambda=0.5", 0.5 * 0.5 + 0.5 * (0.5 * 2.0 / 11.0 + 0.5 / 5.0)),
        ("witten_bell", "", (2.0 + 3.0 * (2.0 + 1.0) / 16.0) / 7.0),
        ("absolute", "discount=0.5", (1.5 + 1.5 * 2.0 / 11.0) / 4.0),
        ("kneser_ney", "discount=0.5", (1.5 + 1.5 / 8.0) / 4.0),
        ("katz", "cutoff=5", 1.5 / 4.0),
    ] {
        assert!((magic(kind, &format!("order=2 {settings}"), "ab") - expected).abs() < 1e-12, "{kind}");
    }
}

#[test]
fn skip_grams_see_what_n_grams_of_that_order_cannot() {
    // Every fourth token repeats the one that came three before.
    let stream = |seed| {
        text(&[Draw::new(seed).ids(6000, 8).chunks(3).flat_map(|x| [x[0], x[1], x[2], x[0]]).collect()], 8)
    };
    let [near, far] = ["skip=0", "skip=2"]
        .map(|skip| nats(&mut *fit("snm", &format!("order=2 {skip}"), stream(0)), &stream(1)) / 8000.0);
    assert!(far < near - 0.05, "{near} {far}");
}
