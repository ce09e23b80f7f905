//! Each sequence op, forward and both ways, and how `kda` scales with length: `cargo bench`.

#[path = "../src/allocator.rs"]
mod allocator;

use chunkwise::Runtime;
use chunkwise::kernel::{Workload, WorkloadShape};
use criterion::{BenchmarkId, Criterion, Throughput};

fn measure(criterion: &mut Criterion, group: &str, cases: impl IntoIterator<Item = (&'static str, usize)>) {
    let mut group = criterion.benchmark_group(group);
    let runtime = Runtime::new("auto", "f32").unwrap();
    group.sample_size(10);
    for (rule, seq_len) in cases {
        let mut shape = WorkloadShape::default();
        shape.rule = rule.into();
        shape.seq_len = seq_len;
        let workload = Workload::new(&shape, &runtime).unwrap();
        let id = |pass| BenchmarkId::new(format!("{rule}/{pass}"), seq_len);
        group.throughput(Throughput::Elements(seq_len as u64));
        group.bench_function(id("forward"), |bencher| bencher.iter(|| workload.forward().unwrap()));
        group.bench_function(id("forward_backward"), |bencher| {
            bencher.iter(|| workload.forward_backward().unwrap())
        });
    }
}

fn rules(criterion: &mut Criterion) {
    let rules = ["linear", "scalar_gla", "gla", "delta", "gated_delta", "kda", "attention", "fox", "path"];
    measure(criterion, "rules", rules.map(|rule| (rule, 2048)));
}

fn lengths(criterion: &mut Criterion) {
    measure(criterion, "lengths", [1, 128, 1024, 10_240].map(|seq_len| ("kda", seq_len)));
}

fn main() {
    allocator::keep_freed_memory();
    let mut criterion = Criterion::default().configure_from_args();
    rules(&mut criterion);
    lengths(&mut criterion);
    criterion.final_summary();
}
