//! The weights of a stored model. A LoRA checkpoint has only those that it trained, and takes the others from its [`Base`].

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use candle_core::Tensor;
use xxhash_rust::xxh3::xxh3_64;

use super::weight_file::Named;
use super::{Network, WeightFile};
use crate::config::{Config, Stored};
use crate::error::{refuse, require};
use crate::files::checkpoint::{self, Manifest};
use crate::files::{TensorSet, Tokenizer};
use crate::mixer::WeightSpec;
use crate::{ErrorKind, Result, Runtime};

/// Frozen weights may stay in its files, so it must outlive what is read from it.
pub struct StoredWeights {
    pub file: WeightFile,
    pub base: Option<Box<Base>>,
}

/// A stored model that another starts from.
pub struct Base {
    pub stored: Stored,
    pub config: Config,
    network: Network,
    pub weights: StoredWeights,
}

/// The names of the weights that are not `free`.
fn frozen_names(network: &Network, free: &[bool]) -> HashSet<String> {
    let frozen = network.specs.iter().zip(free).filter(|(_, free)| !**free);
    frozen.flat_map(|(spec, _)| spec.parts()).map(|part| part.name).collect()
}

fn manifest(stored: &Stored) -> Result<Option<Manifest>> {
    stored.hugging_face.is_none().then(|| Manifest::read(&stored.folder)).transpose()
}

/// What tells a model's weights from any others.
fn identity(stored: &Stored) -> Result<checkpoint::Base> {
    let manifest = manifest(stored)?;
    let own = TensorSet::open(&stored.folder)?.digest()?;
    let below = manifest.as_ref().and_then(|manifest| manifest.base.as_ref());
    let digest = below.map_or(own, |base| xxh3_64(format!("{own:016x}{}", base.digest).as_bytes()));
    Ok(checkpoint::Base {
        digest: format!("{digest:016x}"),
        step: manifest.map(|manifest| manifest.progress.step),
    })
}

/// The tokenizer and the fingerprint of the corpus, once a checkpoint's files are known to be undamaged.
pub(super) fn verified(Stored { folder, hugging_face, .. }: &Stored) -> Result<(Tokenizer, Option<String>)> {
    ErrorKind::Checkpoint.within(|| {
        if let Some(folder) = hugging_face {
            return Ok((folder.tokenizer()?, None));
        }
        let manifest = Manifest::read(folder)?;
        manifest.check_belongs(&folder.join(checkpoint::WEIGHTS))?;
        Ok((manifest.tokenizer(folder)?, manifest.data_fingerprint))
    })
}

impl StoredWeights {
    /// For the `network` of `config`. Reads no weight, except to check a base's digest.
    pub fn open(stored: &Stored, config: &Config, network: &Network) -> Result<Self> {
        let tensors = TensorSet::open(&stored.folder)?;
        let Some(wanted) = manifest(stored)?.and_then(|manifest| manifest.base) else {
            let architecture = config.architecture();
            let family = stored.hugging_face.as_ref().map(|folder| (folder.family, &architecture));
            return Ok(Self { file: WeightFile::open(tensors, &network.specs, family)?, base: None });
        };
        let base = Base::again(config.train.init_from.as_deref(), &wanted, &network.runtime).map_err(|cause| {
            ErrorKind::Checkpoint.error(format!(
                "{} holds only what LoRA trained, and needs its base: {cause}. If the base has moved, name it with --set train.init_from=MODEL",
                stored.folder.display()
            ))
        })?;
        let is_here = |spec: &&WeightSpec| spec.parts().iter().any(|part| tensors.has(&part.name));
        let specs = Vec::from_iter(network.specs.iter().filter(is_here).cloned());
        Ok(Self { file: WeightFile::open(tensors, &specs, None)?, base: Some(Box::new(base)) })
    }

    fn named(&self, runtime: &Runtime, frozen: &HashSet<String>) -> Result<Named> {
        let mut all = self.base.as_ref().map_or(Ok(Named::new()), |base| base.merged(frozen))?;
        all.extend(self.file.read_named(runtime, &|name| frozen.contains(name))?);
        Ok(all)
    }

    /// The weights of the `network` that it was opened for. Only those that are `free` may be changed.
    pub fn read(&self, network: &Network, free: &[bool]) -> Result<Vec<Tensor>> {
        let all = self.named(&network.runtime, &frozen_names(network, free))?;
        self.file.assemble(all, &network.specs, &network.runtime, |_| None)
    }

    /// The bytes that a number of a frozen matrix takes on `runtime`, at most.
    pub fn frozen_size(&self, runtime: &Runtime) -> Result<f64> {
        self.base.as_ref().map_or_else(|| self.file.frozen_size(runtime), |base| base.frozen_size())
    }

    /// The files of tensors, with those of any base.
    pub fn paths(&self) -> Vec<PathBuf> {
        let below = self.base.iter().flat_map(|base| base.weights.paths());
        self.file.tensors.paths().map(Path::to_owned).chain(below).collect()
    }
}

impl Base {
    pub fn open(path: &Path, runtime: &Runtime) -> Result<Self> {
        Self::of(Stored::find(path)?, runtime)
    }

    fn of(stored: Stored, runtime: &Runtime) -> Result<Self> {
        let config = Config::resolve(&stored.document)?;
        let network = Network::of(&config, runtime)?;
        Ok(Self { weights: StoredWeights::open(&stored, &config, &network)?, stored, config, network })
    }

    /// The model at `path`, which must be the `wanted` one.
    fn again(path: Option<&Path>, wanted: &checkpoint::Base, runtime: &Runtime) -> Result<Self> {
        let Some(path) = path else { refuse!("its config has no `train.init_from`") };
        let within = wanted.step.map(|step| checkpoint::path(path, step)).filter(|folder| folder.exists());
        let stored = Stored::find(within.as_deref().unwrap_or(path))?;
        let found = identity(&stored)?.digest;
        require!(
            found == wanted.digest,
            "the weights in {} are not those that it was trained on: their digest is {found}, and was {}",
            stored.folder.display(),
            wanted.digest
        );
        Self::of(stored, runtime)
    }

    pub fn identity(&self) -> Result<checkpoint::Base> {
        identity(&self.stored)
    }

    /// It also checks that the files are undamaged.
    pub fn tokenizer(&self) -> Result<Tokenizer> {
        Ok(verified(&self.stored)?.0)
    }

    pub fn has(&self, spec: &WeightSpec) -> bool {
        self.network.base_specs().iter().any(|own| own.name == spec.name)
    }

    pub fn frozen_size(&self) -> Result<f64> {
        if self.network.lora.is_some() {
            Ok(4.0)
        } else {
            self.weights.file.frozen_size(&self.network.runtime)
        }
    }

    /// Its weights, with any adapters of its own merged into them.
    fn merged(&self, frozen: &HashSet<String>) -> Result<Named> {
        let all = self.weights.named(&self.network.runtime, frozen)?;
        let adapters =
            self.network.specs[self.network.base_specs().len()..].iter().flat_map(WeightSpec::parts);
        let adapters = HashSet::<String>::from_iter(adapters.map(|part| part.name));
        let own = all.iter().filter(|(name, _)| !adapters.contains(*name));
        own.map(|(name, weight)| Ok((name.clone(), self.network.merge(&all, name, weight)?))).collect()
    }

    /// The first weights of `network`: these, and fresh ones for any additions that these lack.
    pub fn transplant(&self, network: &Network, free: &[bool], seed: u64) -> Result<Vec<Tensor>> {
        let all = self.merged(&frozen_names(network, free))?;
        let fresh = |part: &WeightSpec| part.is_addition.then(|| network.draw(part, seed));
        self.weights.file.assemble(all, &network.specs, &network.runtime, fresh)
    }
}
