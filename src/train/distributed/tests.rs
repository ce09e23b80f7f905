//! Several ranks as threads. tests/cli/parallel.rs has them as processes.

use std::sync::Mutex;
use std::sync::mpsc::{Receiver, Sender, channel};

use candle_core::Tensor;
use proptest::prelude::*;

use super::*;
use crate::autograd::profile::{Label, mark, profiled};
use crate::autograd::{Segments, UNSCORED};
use crate::backend::{Collective, Pending, ranges};
use crate::mixer::{Mode, WeightSpec};
use crate::model::{Batch, GradientOptions, Network};
use crate::testing::{self, Draw, assert_close, on_host};
use crate::train::optimizer;

#[derive(Debug)]
struct Thread {
    rank: usize,
    to: Vec<Sender<(Collective, Tensor)>>,
    from: Mutex<Vec<Receiver<(Collective, Tensor)>>>,
    /// How many numbers each collective so far was given.
    sent: Mutex<Vec<usize>>,
}

impl Communicator for Thread {
    fn rank(&self) -> usize {
        self.rank
    }

    fn size(&self) -> usize {
        self.to.len()
    }

    fn gather_numbers(&self, numbers: &[f64]) -> Result<Vec<f64>> {
        let collective = Collective::AllGather(vec![numbers.len(); self.size()]);
        Ok(self.start(collective, Tensor::new(numbers, &Device::Cpu)?)?()?.to_vec1()?)
    }

    fn start(&self, collective: Collective, x: Tensor) -> Result<Pending> {
        self.sent.lock().unwrap().push(x.elem_count());
        self.to.iter().for_each(|to| to.send((collective.clone(), x.force_contiguous().unwrap())).unwrap());
        let (theirs, parts): (Vec<_>, Vec<_>) =
            self.from.lock().unwrap().iter().map(|from| from.recv().unwrap()).unzip();
        assert!(theirs.iter().all(|other| *other == collective), "{theirs:?}");
        let sum = || parts[1..].iter().try_fold(parts[0].clone(), |sum, part| sum + part);
        let result = match &collective {
            Collective::AllReduce => sum()?,
            Collective::ReduceScatter(counts) => {
                sum()?.narrow(0, ranges(counts).nth(self.rank).unwrap().start, counts[self.rank])?
            }
            Collective::AllGather(counts) => {
                assert_eq!(Vec::from_iter(parts.iter().map(Tensor::elem_count)), *counts);
                Tensor::cat(&parts, 0)?
            }
        };
        Ok(Box::new(move || Ok(result)))
    }
}

fn on_ranks<T: Send>(size: usize, work: impl Fn(Arc<Thread>) -> Result<T> + Sync) -> Vec<T> {
    let mut senders = vec![Vec::new(); size];
    let mut inbox = || {
        let connect = |to: &mut Vec<_>| {
            let (sender, receiver) = channel();
            to.push(sender);
            receiver
        };
        Vec::from_iter(senders.iter_mut().map(connect))
    };
    let inboxes = Vec::from_iter((0..size).map(|_| inbox()));
    std::thread::scope(|scope| {
        let spawn = |(rank, (to, from))| {
            let (work, own) = (&work, Thread { rank, to, from: Mutex::new(from), sent: Mutex::default() });
            scope.spawn(move || work(Arc::new(own)).unwrap())
        };
        let threads = Vec::from_iter(senders.into_iter().zip(inboxes).enumerate().map(spawn));
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

fn config(model: &str, train: &str) -> Config {
    let model = format!("vocab_size: 40, hidden_size: 12, num_layers: 2, init_std: 0.3, {model}");
    testing::config(&format!("model: {{{model}}}\ntrain: {{{train}}}"), &[]).unwrap()
}

/// Only the last `scored` positions are scored.
fn batch(lengths: &[usize], scored: usize) -> Batch {
    let tokens = lengths.iter().sum();
    let mut targets = Draw::new(2).ids(tokens, 40);
    targets[..tokens.saturating_sub(scored)].fill(UNSCORED);
    Batch {
        ids: Draw::new(1).ids(tokens, 40),
        targets,
        segments: Segments::from_lengths(lengths.iter().copied()),
    }
}

/// What each of `size` ranks finds when they share the sequences of `batch`, and how many numbers each of its collectives had.
fn in_pieces(
    network: &Network,
    batch: &Batch,
    size: usize,
    checkpointing: bool,
) -> Vec<(LossAndGradients, Vec<usize>)> {
    let weights = network.initialise(0).unwrap();
    on_ranks(size, |own| {
        let group = (size > 1).then(|| own.clone() as Arc<dyn Communicator>);
        let ranks = Ranks { all: group.clone(), context: group };
        let options =
            GradientOptions { ranks, checkpointing, ..GradientOptions::whole(network, Mode::Train) };
        Ok((network.forward_backward(&weights, batch, &options)?, own.sent.lock().unwrap().clone()))
    })
}

const SPLITTABLE: [&str; 8] = [
    "pattern: [linear, scalar_gla]",
    "pattern: [gla, delta], tie_embeddings: true",
    "pattern: [m], mixers: {m: {type: gated_delta, heads: 1, value_heads: 2, value_dim: 5, conv_size: 9}}",
    "pattern: [m, kda], mixers: {m: {type: kda, conv_size: 0}}",
    "pattern: [m, attention], mixers: {m: {type: attention, window: 7, heads: 2, kv_heads: 1, conv_size: 3}}",
    "pattern: [m], mixers: {m: {type: attention, rope: false}}, learned_positions: 512",
    "pattern: [m, mla], mixers: {m: {type: mla, rope: true, conv_size: 4}}",
    "pattern: [kda], ffn: {type: moe, router: softmax, experts: 3, top_k: 2, balance_loss: 0.5, dense_layers: 0}",
];

fn assert_pieces_add_up(
    network: &Network,
    batch: &Batch,
    size: usize,
    checkpointing: bool,
    tolerance: f64,
) -> Result<()> {
    let (want, _) = in_pieces(network, batch, 1, false).remove(0);
    let parts = in_pieces(network, batch, size, checkpointing);
    let loss = |part: &LossAndGradients| part.score.nats + part.aux_loss.unwrap_or(0.0);
    let total: f64 = parts.iter().map(|(part, _)| loss(part)).sum();
    assert!((total / loss(&want) - 1.0).abs() < tolerance, "{total} and {}", loss(&want));
    let specs = GradientOptions::whole(network, Mode::Train).of(&network.specs);
    for (index, (spec, want)) in specs.iter().zip(&want.gradients).enumerate() {
        let each = parts.iter().map(|(part, _)| on_host(&part.gradients[index])).collect::<Vec<_>>();
        assert_close(&spec.name, &Tensor::stack(&each, 0)?.sum(0)?, want, tolerance, 0.0);
    }
    Ok(())
}

proptest! {
    #![proptest_config(testing::cases(48))]

    #[test]
    fn sequences_in_pieces_have_the_loss_and_gradients_of_the_whole(
        model in prop::sample::select(&SPLITTABLE[..]),
        mut lengths in prop::collection::vec(0_usize..40, 0..4),
        size in 2_usize..=6,
        scored in 6_usize..120,
        checkpointing: bool,
    ) {
        lengths.push(6 + scored % 11);
        let network = Network::new(&config(model, "").model, &Runtime::reference());
        assert_pieces_add_up(&network, &batch(&lengths, scored), size, checkpointing, 1e-9)?;
    }
}

#[test]
fn the_same_holds_for_the_kernels_and_one_long_sequence() -> Result<()> {
    for model in SPLITTABLE {
        let network = Network::new(&config(model, "").model, &Runtime::new("cpu", "f32")?);
        assert_pieces_add_up(&network, &batch(&[3, 190], 150), 4, false, 1e-4)?;
    }
    Ok(())
}

#[test]
fn what_a_rule_sends_does_not_grow_with_the_length() {
    let network = Network::new(&config("pattern: [kda, gla]", "").model, &Runtime::reference());
    let [short, long] =
        [30, 300].map(|length| in_pieces(&network, &batch(&[length], length), 3, false).remove(1).1);
    assert!(!short.is_empty() && short == long, "{short:?} and {long:?}");
}

const EXPERTS: &str = "pattern: [kda, mla], ffn: {type: moe, experts: 5, expert_size: 7}";

fn trained(network: &Network) -> Vec<WeightSpec> {
    GradientOptions::whole(network, Mode::Train).of(&network.specs)
}

#[test]
fn shards_cover_each_number_once_and_balance_the_work() {
    let config = config(EXPERTS, "optimizer: muon, shard_optimizer: true");
    let (specs, settings) =
        (trained(&Network::new(&config.model, &Runtime::reference())), &config.train.optimizer);
    let is_muon = |spec: &WeightSpec| optimizer::is_orthogonalised(settings, spec);
    let matrices = || specs.iter().filter(|spec| is_muon(spec));
    for size in [2, 3, 7, 500] {
        let partition = Partition::new(&config.train, specs.clone(), 0, size);
        let (mut work, mut numbers) = (vec![0; size], vec![0; size]);
        for (spec, shards) in specs.iter().zip(partition.by_weight()) {
            assert!(shards.iter().flat_map(|shard| shard.rows.clone()).eq(0..spec.shape[0]), "{}", spec.name);
            assert!(shards.is_sorted_by(|a, b| a.owner < b.owner));
            assert!(!is_muon(spec) || spec.shape.len() == 3 || shards.len() == 1);
            for shard in shards {
                let count = if spec.shape.len() == 3 { shard.rows.len() } else { 1 };
                match is_muon(spec) {
                    true => work[shard.owner] += count as u128 * optimizer::matrix_flops(spec),
                    false => numbers[shard.owner] += shard.len,
                }
            }
        }
        let costliest = matrices().map(optimizer::matrix_flops).max().unwrap();
        assert!(work.iter().max().unwrap() - work.iter().min().unwrap() <= costliest, "{work:?}");
        assert!(
            *numbers.iter().max().unwrap() < numbers.iter().sum::<usize>().div_ceil(size) + 12,
            "{numbers:?}"
        );
    }
}

#[test]
fn buckets_take_gradients_to_their_owners_and_weights_back() {
    let runtime = Runtime::reference();
    for (train, size) in
        [("optimizer: muon", 2), ("shard_optimizer: true", 3), ("optimizer: muon, shard_optimizer: true", 7)]
    {
        let config = config(EXPERTS, train);
        let specs = trained(&Network::new(&config.model, &runtime));
        let drawn = |seed: usize| {
            Vec::from_iter(
                specs.iter().scan(Draw::new(seed as u64), |draw, spec| Some(draw.normal(&spec.shape))),
            )
        };
        let sums = (1..size).fold(drawn(0), |sums, rank| {
            Vec::from_iter(sums.iter().zip(drawn(rank)).map(|(a, b)| (a + b).unwrap()))
        });
        on_ranks(size, |own| {
            let partition = Partition::new(&config.train, specs.clone(), own.rank, size).with_buckets(300);
            let group = ProcessGroup {
                ranks: Ranks { all: Some(own.clone()), context: None },
                ..ProcessGroup::default()
            };
            let exchange = Exchange::new(&partition, &group, &runtime);
            let mut reduction = exchange.reduction();
            // The ranks need not find their gradients in one order.
            let mut gradients = Vec::from_iter(drawn(own.rank).into_iter().enumerate());
            gradients.rotate_left(5 * own.rank);
            gradients.into_iter().rev().try_for_each(|(weight, gradient)| reduction.add(weight, gradient))?;
            let weights = drawn(99);
            for (shard, sum) in partition.own().zip(reduction.finish()?) {
                shard.of(&weights[shard.weight])?.slice_set(&sum, 0, 0)?;
            }
            exchange.all_gather(&weights)?;
            weights.iter().zip(&sums).for_each(|(got, want)| assert_close("a sum", got, want, 1e-12, 0.0));
            Ok(())
        });
    }
}

#[test]
fn buckets_leave_during_the_backward_pass_of_the_last_batch() -> Result<()> {
    let runtime = Runtime::reference();
    for (model, checkpointing) in [("pattern: [kda]", false), ("pattern: [kda], tie_embeddings: true", true)]
    {
        let config = config(model, "");
        let network = Network::new(&config.model, &runtime);
        let options = GradientOptions { checkpointing, ..GradientOptions::whole(&network, Mode::Train) };
        let (weights, batch) = (network.initialise(0)?, batch(&[9], 9));
        let laps = on_ranks(1, |own| {
            let partition = Partition::new(&config.train, network.specs.clone(), 0, 1).with_buckets(300);
            let group = ProcessGroup {
                ranks: Ranks { all: Some(own.clone()), context: None },
                ..ProcessGroup::default()
            };
            let mut reduction = Exchange::new(&partition, &group, &runtime).reduction();
            let mut sink = |weight, gradient| {
                reduction.add(weight, gradient)?;
                own.sent.lock().unwrap().drain(..).for_each(|_| mark(Label::Forward("bucket")));
                Ok(())
            };
            let work = || network.accumulate_into(&weights, [Ok(&batch), Ok(&batch)], &options, &mut sink);
            Ok(profiled(runtime.backend, work)?.1)
        });
        let events = laps[0].iter().filter_map(|lap| match lap.0 {
            Label::Backward("recurrence") => Some("layer"),
            Label::Forward("bucket") => Some("buckets"),
            _ => None,
        });
        let mut events = Vec::from_iter(events);
        events.dedup_by(|a, b| [*a, *b] == ["buckets"; 2]);
        assert_eq!(events, ["layer", "layer", "buckets", "layer", "buckets", "layer", "buckets"]);
    }
    Ok(())
}
