//! The kernels on other devices than the simulator's default. It reads its settings once, so these tests run others in
//! a process of their own.

use std::process::Command;

use serde_json::Value;

use super::recurrence::Gates;
use super::*;

/// Runs the `count` tests that match `filter`, with one setting of the simulator, and returns their launches.
fn launches(filter: &str, count: usize, (setting, value): (&str, &str)) -> Vec<Value> {
    let log = tempfile::NamedTempFile::new().unwrap();
    let mut tests = Command::new(std::env::current_exe().unwrap());
    tests.args([filter, "--include-ignored"]).env("PTX_SIMULATOR_LOG", log.path());
    let output = tests.env(format!("PTX_SIMULATOR_{setting}"), value).output().unwrap();
    let [report, errors] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(report.contains(&format!("ok. {count} passed")), "{report}{errors}");
    let log = std::fs::read_to_string(log.path()).unwrap();
    let events = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    events.filter(|event| event["event"] == "launch").collect()
}

#[test]
#[ignore = "needs the simulator"]
fn the_widest_heads_agree_in_99_kib() {
    assert!(!launches("heads_of_256", 2, ("SHARED_BYTES", "101376")).is_empty());
}

#[test]
#[ignore = "needs the simulator"]
fn declared_costs_are_within_a_tenth_of_the_counts() {
    let [declared, counted] =
        ["0", "1"].map(|execute| launches("every_mixer_launches", 1, ("EXECUTE", execute)));
    assert_eq!(declared.len(), counted.len());
    let misses = declared.iter().zip(&counted).flat_map(|(declared, counted)| {
        let kernel = counted["kernel"].as_str().unwrap();
        let ours = ["attention_", "gate_", "chunk_", "state_", "recurrence_", "omega_"]
            .iter()
            .any(|prefix| kernel.contains(prefix));
        ["flops", "global_bytes"].into_iter().filter_map(move |key| {
            let [declared, counted] = [declared, counted].map(|launch| launch[key].as_f64().unwrap());
            (ours && (declared - counted).abs() > 0.1 * counted)
                .then(|| format!("{kernel}: {declared} {key}, not {counted}"))
        })
    });
    assert_eq!(misses.collect::<Vec<_>>(), [""; 0]);
}

#[test]
#[ignore = "the work whose costs are compared"]
fn every_mixer_launches() -> Result<()> {
    for runtime in runtimes() {
        for (index, (_, rule)) in Rule::NAMED.into_iter().enumerate() {
            let (key_dim, value_dim) = [(16, 16), (70, 80), (20, 150)][index % 3];
            for lengths in [&[70, 3][..], &[1]] {
                let (op, inputs) =
                    RecurrenceCase { rule, ..RecurrenceCase::kda(lengths, 2, key_dim, value_dim) }.build()?;
                results(&runtime, &op, &inputs)?;
            }
        }
        for (key_dim, value_dim) in [(16, 16), (128, 128), (192, 128), (256, 256)] {
            let case =
                AttentionCase::new(vec![(9, 0, 0)], Heads { count: 2, group: 2, key_dim, value_dim }, None);
            for case in [
                AttentionCase { sequences: vec![(150, 0, 0)], ..case.clone() },
                AttentionCase {
                    sequences: vec![(70, 90, 200)],
                    window: Some(20),
                    gates: Some(-1.0),
                    ..case.clone()
                },
                AttentionCase { sequences: vec![(20, 70, 0), (0, 9, 0)], past_only: true, ..case.clone() },
                AttentionCase { sequences: vec![(1, 200, 2000)], ..case.clone() },
                case,
            ] {
                let (op, inputs) = case.build();
                results(&runtime, &op, &inputs)?;
            }
        }
        for (chunk, window, objective) in [(16, 4, Objective::Squared), (33, 1, Objective::Dot)] {
            let op = Omega { segments: Segments::from_lengths([70, 5]), chunk, window, objective };
            results(&runtime, &op, &omega::inputs(&op, [2, 40, 24], Some(Gates::Mild), true, 0))?;
        }
    }
    Ok(())
}
