//! A file's bytes, with compression undone.

use std::fs::File;
use std::io::{self, Cursor, Read, Seek};
use std::path::{Path, PathBuf};

use indicatif::HumanBytes;

use super::detect::is_binary;
use crate::error::require;
use crate::{Error, Result};

/// How much of a file's start is looked at to tell what it is.
const HEAD: usize = 1 << 16;
/// A file may unpack to this many times its size, or to `ALWAYS_ALLOWED`. Text shrinks about fivefold.
const EXPANSION: u64 = 200;
const ALWAYS_ALLOWED: u64 = 1 << 29;

pub const SUFFIXES: [&str; 6] = ["gz", "zst", "zstd", "xz", "bz2", "br"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    Gzip,
    Zstd,
    Xz,
    Bzip2,
    Brotli,
}

impl Compression {
    /// Brotli has no signature.
    pub fn of(head: &[u8]) -> Option<Self> {
        match head {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            // A frame, or one to skip.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            // A block, or the end of the stream.
            [b'B', b'Z', b'h', b'1'..=b'9', b'1', b'A', b'Y', ..]
            | [b'B', b'Z', b'h', b'1'..=b'9', 0x17, 0x72, ..] => Some(Self::Bzip2),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
            Self::Xz => "xz",
            Self::Bzip2 => "bzip2",
            Self::Brotli => "Brotli",
        }
    }

    /// Streams that were joined with `cat` are all read, but for Brotli, which cannot be joined.
    #[cfg(feature = "corpus-formats")]
    fn decoder(self, file: File) -> io::Result<Box<dyn Read>> {
        Ok(match self {
            Self::Gzip => Box::new(flate2::read::MultiGzDecoder::new(file)),
            Self::Zstd => {
                let mut decoder = zstd::Decoder::new(file)?;
                decoder.window_log_max(31)?;
                Box::new(decoder)
            }
            Self::Xz => {
                // The most that a file may ask for. `xz -9` needs 65 MiB.
                const XZ_MEMORY_KIB: u32 = 1 << 19;
                Box::new(lzma_rust2::XzReader::new_mem_limit(io::BufReader::new(file), true, XZ_MEMORY_KIB))
            }
            Self::Bzip2 => Box::new(bzip2::read::MultiBzDecoder::new(file)),
            Self::Brotli => Box::new(brotli::Decompressor::new(file, HEAD)),
        })
    }

    #[cfg(not(feature = "corpus-formats"))]
    fn decoder(self, _: File) -> io::Result<Box<dyn Read>> {
        Err(io::Error::other(super::unsupported(self.name())))
    }
}

/// An open file as it lies on the disk. Its clones share their position.
pub struct Source {
    pub path: PathBuf,
    pub file: File,
    size: u64,
}

impl Source {
    fn open(path: &Path) -> Result<Self> {
        let file = File::open(path).map_err(Error::reading(path))?;
        let size = file.metadata().map_err(Error::reading(path))?.len();
        Ok(Self { path: path.to_owned(), file, size })
    }

    pub fn try_clone(&self) -> Result<Self> {
        Ok(Self {
            path: self.path.clone(),
            file: self.file.try_clone().map_err(Error::reading(&self.path))?,
            ..*self
        })
    }

    pub fn position(&self) -> u64 {
        (&self.file).stream_position().unwrap_or(0)
    }

    fn limit(&self) -> u64 {
        self.size.saturating_mul(EXPANSION).max(ALWAYS_ALLOWED)
    }

    /// Refuses the file if it holds as much as `unpacked` bytes, and no corpus of its size would.
    pub fn require_plausible(&self, unpacked: u64) -> Result<()> {
        require!(
            unpacked <= self.limit(),
            Limit,
            "{} is too large when unpacked: its {} hold more than the {} allowed; if that is right, store it without \
             compression",
            self.path.display(),
            HumanBytes(self.size),
            HumanBytes(self.limit())
        );
        Ok(())
    }

    /// From the start: the first bytes, and the rest.
    fn read(&self, compression: Option<Compression>) -> io::Result<(Vec<u8>, Box<dyn Read>)> {
        let mut file = self.file.try_clone()?;
        let mut head = Vec::new();
        file.rewind()?;
        let mut rest = match compression {
            Some(compression) => compression.decoder(file)?,
            None => Box::new(file),
        };
        rest.by_ref().take(HEAD as u64).read_to_end(&mut head)?;
        Ok((head, rest))
    }
}

pub struct Unpacked {
    pub source: Source,
    pub compression: Option<Compression>,
    /// The first bytes, and how many of them have been read.
    head: Cursor<Vec<u8>>,
    rest: Box<dyn Read>,
    unpacked: u64,
    /// Whether the whole is known to be within the limit.
    measured: bool,
}

impl Unpacked {
    /// Brotli is tried on a file that is named so, and with `guess` on any that is not text.
    pub fn open(path: &Path, guess: bool) -> Result<Self> {
        let source = Source::open(path)?;
        let failed = Error::reading(path);
        let (head, _) = source.read(None).map_err(&failed)?;
        let named = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("br"));
        let compression = Compression::of(&head).or_else(|| {
            let unpacked =
                (named || guess && is_binary(&head)).then(|| source.read(Some(Compression::Brotli)))?;
            let found = match unpacked {
                Ok((text, _)) => !text.is_empty() && (named || !is_binary(&text)),
                Err(_) => named && str::from_utf8(&head).is_err_and(|fault| fault.error_len().is_some()),
            };
            found.then_some(Compression::Brotli)
        });
        Self::start(source, compression)
    }

    /// Bare numbers can spell any signature, so such a file is unpacked only if its name says so too.
    pub fn of_numbers(path: &Path) -> Result<Self> {
        let source = Source::open(path)?;
        let (head, _) = source.read(None).map_err(Error::reading(path))?;
        let named =
            path.extension().is_some_and(|extension| SUFFIXES.iter().any(|suffix| extension == *suffix));
        Self::start(source, Compression::of(&head).filter(|_| named))
    }

    fn start(source: Source, compression: Option<Compression>) -> Result<Self> {
        let (head, rest) = source.read(compression).map_err(Error::reading(&source.path))?;
        Ok(Self {
            source,
            compression,
            head: Cursor::new(head),
            rest,
            unpacked: 0,
            measured: compression.is_none(),
        })
    }

    pub fn head(&self) -> &[u8] {
        self.head.get_ref()
    }

    /// For `map_err` on reading from one of these, also through other readers.
    pub fn failure(path: &Path) -> impl Fn(io::Error) -> Error {
        move |cause| cause.downcast().unwrap_or_else(Error::reading(path))
    }

    /// Unpacks the file on the side. That is far quicker than tokenising, so an endless one is refused early.
    fn measure(&mut self) -> Result<()> {
        let again = Source::open(&self.source.path)?;
        let failed = Error::reading(&self.source.path);
        let (head, rest) = again.read(self.compression).map_err(&failed)?;
        let size = io::copy(&mut rest.take(again.limit()), &mut io::sink()).map_err(&failed)?;
        self.measured = true;
        again.require_plausible(head.len() as u64 + size)
    }
}

impl Read for Unpacked {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        const TRIFLE: u64 = 1 << 20;
        let amount = (&mut self.head).chain(&mut self.rest).read(buffer)?;
        self.unpacked += amount as u64;
        if !self.measured && self.unpacked > TRIFLE && self.unpacked > EXPANSION * self.source.position() {
            self.measure().map_err(io::Error::other)?;
        }
        Ok(amount)
    }
}
