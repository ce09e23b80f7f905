//! What the unit tests share.

use std::path::{Path, PathBuf};

use candle_core::{D, DType, Tensor};
use proptest::prelude::{ProptestConfig, Strategy, any, prop};
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use crate::backend::cpu::{self, Cpu};
use crate::config::{Config, Document};
use crate::model::suite;
pub use crate::model::suite::{is_bf16, tolerance};
pub use crate::random::Draw;
use crate::{Result, Runtime};

/// The backends under test: those that the build adds. So the same test bodies run on each instruction set
/// of the CPU (or the one that the environment names), or with the `cuda` feature on the GPU in both precisions.
pub fn runtimes() -> Vec<Runtime> {
    if cfg!(feature = "cuda") {
        ["f32", "bf16"].map(|dtype| Runtime::new("cuda", dtype).unwrap()).into()
    } else if std::env::var_os(cpu::OVERRIDE).is_some() {
        vec![Runtime::cpu(Cpu::detect().unwrap())]
    } else {
        Cpu::all().iter().map(Runtime::cpu).collect()
    }
}

impl Draw {
    /// Rows of length one.
    pub fn unit(&mut self, shape: &[usize]) -> Tensor {
        let x = self.normal(shape);
        let unit = || {
            x.broadcast_div(&x.sqr()?.sum_keepdim(D::Minus1)?.sqrt()?)?
                .to_dtype(DType::F32)?
                .to_dtype(DType::F64)
        };
        if x.elem_count() == 0 { x } else { unit().unwrap() }
    }
}

/// In f64 on the CPU.
pub fn on_host(x: &Tensor) -> Tensor {
    suite::on_host(x).unwrap()
}

pub fn numbers(x: &Tensor) -> Vec<f64> {
    on_host(x).flatten_all().and_then(|x| x.to_vec1()).unwrap()
}

pub fn scalar(x: &Tensor) -> f64 {
    numbers(x)[0]
}

pub fn bits(x: &Tensor) -> Vec<u64> {
    numbers(x).into_iter().map(f64::to_bits).collect()
}

#[track_caller]
pub fn assert_close(what: &str, got: &Tensor, want: &Tensor, tolerance: f64, floor: f64) {
    suite::require_close(what, got, want, tolerance, floor).unwrap();
}

pub fn with_threads<T: Send>(threads: usize, work: impl FnOnce() -> T + Send) -> T {
    rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(work)
}

pub fn config(yaml: &str, overrides: &[&str]) -> Result<Config> {
    let overrides: Vec<String> = overrides.iter().map(|&text| text.to_owned()).collect();
    Config::resolve(&Document::parse(yaml, "/configs/test.yaml".as_ref())?.with_overrides(&overrides)?)
}

/// For a property test whose cases are the same on every run.
pub fn cases(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 200,
        ..Default::default()
    }
}

pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

/// Has `read` open a temporary file called `name`.
pub fn with_file<T>(name: &str, content: impl AsRef<[u8]>, read: impl FnOnce(&Path) -> T) -> T {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(name);
    std::fs::write(&path, content).unwrap();
    read(&path)
}

/// A few bytes that have been overwritten in a file.
#[derive(Clone, Debug)]
pub struct Damage(Vec<(Index, u8)>);

impl Damage {
    pub fn any() -> impl Strategy<Value = Self> {
        let byte = proptest::prop_oneof![any::<u8>(), prop::sample::select(&b"\0\x7f\xff\n\",:{}[]9"[..])];
        prop::collection::vec((any::<Index>(), byte), 1..4).prop_map(Self)
    }

    pub fn bytes(&self) -> usize {
        self.0.len()
    }

    pub fn done_to(&self, mut file: Vec<u8>) -> Vec<u8> {
        self.0.iter().for_each(|(at, byte)| *at.get_mut(&mut file) = *byte);
        file
    }
}
