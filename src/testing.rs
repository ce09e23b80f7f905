//! What the unit tests share.

use std::path::{Path, PathBuf};

use candle_core::{D, DType, Device, Tensor};
use proptest::prelude::{ProptestConfig, Strategy, any, prop};
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use rand::Rng;
use rand_distr::StandardNormal;

use crate::backend::cpu::{self, Cpu};
use crate::config::{Config, Document};
use crate::random::{self, Random};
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

/// On a GPU's activations, or on a CPU's matmuls.
pub fn is_bf16(runtime: &Runtime) -> bool {
    runtime.dtype == DType::BF16 || runtime.low_precision_matmuls
}

/// The error allowed for a runtime: `full` in f32, and `half` in bf16, which has 8 bits to f32's 24.
pub fn tolerance(runtime: &Runtime, full: f64, half: f64) -> f64 {
    if is_bf16(runtime) { half } else { full }
}

/// Seeded f64 tensors whose values are exact in f32, so that all backends start from the same numbers.
pub struct Draw(Random);

impl Draw {
    pub fn new(seed: u64) -> Self {
        Self(random::stream(seed, "test", 0))
    }

    fn fill(&mut self, shape: &[usize], next: impl Fn(&mut Random) -> f64) -> Tensor {
        let values = (0..shape.iter().product()).map(|_| f64::from(next(&mut self.0) as f32)).collect();
        Tensor::from_vec(values, shape, &Device::Cpu).unwrap()
    }

    pub fn normal(&mut self, shape: &[usize]) -> Tensor {
        self.fill(shape, |random| random.sample(StandardNormal))
    }

    /// `f` of numbers that are uniform in `[0, 1)`.
    pub fn uniform(&mut self, shape: &[usize], f: impl Fn(f64) -> f64) -> Tensor {
        self.fill(shape, |random| f(random.random()))
    }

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

    pub fn ids(&mut self, count: usize, below: usize) -> Vec<u32> {
        (0..count).map(|_| self.0.random_range(0..below as u32)).collect()
    }
}

/// In f64 on the CPU.
pub fn on_host(x: &Tensor) -> Tensor {
    x.to_device(&Device::Cpu).and_then(|x| x.to_dtype(DType::F64)).unwrap()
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

/// The RMS error must be at most `tolerance` times the RMS of `want`, or times `floor` if that is larger.
#[track_caller]
pub fn assert_close(what: &str, got: &Tensor, want: &Tensor, tolerance: f64, floor: f64) {
    assert_eq!(got.dims(), want.dims(), "{what}");
    let (got, want) = (numbers(got), numbers(want));
    let rms =
        |values: Vec<f64>| (values.iter().map(|x| x * x).sum::<f64>() / values.len().max(1) as f64).sqrt();
    let error = rms(got.iter().zip(&want).map(|(got, want)| got - want).collect());
    let size = rms(want);
    assert!(error <= tolerance * size.max(floor), "{what}: an error of {error:.2e} on values of {size:.2e}");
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
