//! `chunkwise init`.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use super::{Context, Failure};
use crate::Error;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Starter {
    /// A small hybrid on associative recall, which needs no data
    Mqar,
    /// A small hybrid on the bytes of any text
    Text,
    /// The whole Kimi Linear recipe, on token shards
    Laptop,
}

/// Write a config to start from
#[derive(clap::Args)]
pub struct Init {
    /// The file to make
    #[arg(default_value = "chunkwise.yaml")]
    file: PathBuf,
    /// Which config
    #[arg(long, value_enum, default_value = "mqar")]
    from: Starter,
}

impl Init {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let (name, text) = match self.from {
            Starter::Mqar => ("configs/mqar.yaml", include_str!("../../configs/mqar.yaml")),
            Starter::Text => ("configs/text.yaml", include_str!("../../configs/text.yaml")),
            Starter::Laptop => ("configs/laptop.yaml", include_str!("../../configs/laptop.yaml")),
        };
        let failed = |cause| format!("cannot write {}: {cause}", self.file.display());
        let mut file = File::create_new(&self.file).map_err(|cause| Error::Input(failed(cause)))?;
        file.write_all(text.replace(name, "THIS_FILE").as_bytes()).map_err(failed)?;
        context.report_file(&self.file)
    }
}
