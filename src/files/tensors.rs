//! Safetensors files, read one tensor at a time so that a mismatch shows before anything is loaded.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use candle_core::{DType, Device, Tensor};
use safetensors::tensor::{Metadata, TensorInfo};
use safetensors::{Dtype, SafeTensorError};
use xxhash_rust::xxh3::Xxh3;

use crate::backend::cpu::Mapped;
use crate::error::{lock, refuse, require};
use crate::{Error, Result, memory};

/// The format's own limit.
const HEADER_LIMIT: u64 = 100_000_000;

pub struct TensorFile {
    path: PathBuf,
    file: File,
    header: Metadata,
    data_start: u64,
    mapped: Mutex<Vec<Mapped>>,
}

impl TensorFile {
    pub fn open(path: &Path) -> Result<Self> {
        let shown = path.display();
        let failed = Error::reading(path);
        let mut file = File::open(path).map_err(&failed)?;
        let size = file.metadata().map_err(&failed)?.len();
        let mut prefix = [0; 8];
        require!(size >= 8, "{shown} is truncated: it has only {size} bytes");
        file.read_exact(&mut prefix).map_err(&failed)?;
        let header_len = u64::from_le_bytes(prefix);
        require!(header_len <= HEADER_LIMIT, "{shown} is not a safetensors file");
        require!(8 + header_len <= size, "{shown} is truncated: it ends inside its header");
        let header: Metadata = serde_json::from_reader(io::BufReader::new((&file).take(header_len)))
            .map_err(|cause| Error::Input(format!("{shown} has a damaged safetensors header: {cause}")))?;
        let expected = (8 + header_len).saturating_add(header.data_len() as u64);
        require!(size >= expected, "{shown} is truncated: it has {size} of {expected} bytes");
        require!(size == expected, "{shown} is damaged: it has {size} bytes, and should have {expected}");
        Ok(Self { path: path.to_owned(), file, header, data_start: 8 + header_len, mapped: Mutex::default() })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn names(&self) -> Vec<String> {
        self.header.offset_keys()
    }

    pub fn has(&self, name: &str) -> bool {
        self.header.info(name).is_some()
    }

    pub fn metadata(&self, key: &str) -> Option<&str> {
        self.header.metadata().as_ref()?.get(key).map(String::as_str)
    }

    pub fn shape(&self, name: &str) -> Result<&[usize]> {
        Ok(&self.info(name)?.shape)
    }

    fn info(&self, name: &str) -> Result<&TensorInfo> {
        self.header
            .info(name)
            .ok_or_else(|| Error::Input(format!("{} has no tensor `{name}`", self.path.display())))
    }

    fn bytes(&self, name: &str) -> Result<Vec<u8>> {
        let (start, end) = self.info(name)?.data_offsets;
        memory::require(&format!("the tensor `{name}`"), &[("reading it", 2.0 * (end - start) as f64)])?;
        let mut file = &self.file;
        let mut bytes = vec![0; end - start];
        let read = file
            .seek(SeekFrom::Start(self.data_start + start as u64))
            .and_then(|_| file.read_exact(&mut bytes));
        read.map(|()| bytes).map_err(Error::reading(&self.path))
    }

    /// The type of a tensor of floats.
    pub fn dtype(&self, name: &str) -> Result<DType> {
        let dtype = self.info(name)?.dtype;
        match DType::try_from(dtype) {
            Ok(dtype @ (DType::BF16 | DType::F16 | DType::F32 | DType::F64)) => Ok(dtype),
            _ => refuse!("{}: `{name}` is {dtype}, but must be BF16, F16, F32 or F64", self.path.display()),
        }
    }

    /// Like [`Self::floats`], but left in the file where that can be done. It must not be changed, nor used after this is dropped.
    pub fn mapped(&self, name: &str) -> Result<Tensor> {
        let offset = self.data_start + self.info(name)?.data_offsets.0 as u64;
        // Some file systems have no maps.
        let Ok(Some(mapped)) = Mapped::new(&self.file, offset, self.dtype(name)?, self.shape(name)?) else {
            return self.floats(name);
        };
        let tensor = mapped.tensor().clone();
        lock(&self.mapped).push(mapped);
        Ok(tensor)
    }

    /// Of a tensor's name, type, shape and numbers.
    pub fn digest(&self, name: &str) -> Result<u64> {
        let TensorInfo { dtype, shape, data_offsets: (start, end) } = self.info(name)?;
        let mut hasher = Xxh3::new();
        let sizes = Vec::from_iter(shape.iter().map(usize::to_string));
        hasher.update(format!("{name} {dtype} {}\n", sizes.join("x")).as_bytes());
        let mut file = &self.file;
        file.seek(SeekFrom::Start(self.data_start + *start as u64))
            .and_then(|_| {
                io::copy(
                    &mut io::BufReader::with_capacity(1 << 18, file.take((end - start) as u64)),
                    &mut hasher,
                )
            })
            .map_err(Error::reading(&self.path))?;
        Ok(hasher.digest())
    }

    pub fn floats(&self, name: &str) -> Result<Tensor> {
        let (dtype, shape) = (self.dtype(name)?, self.shape(name)?);
        Ok(match self.bytes(name)? {
            bytes if bytes.is_empty() => Tensor::zeros(shape, dtype, &Device::Cpu)?,
            bytes => Tensor::from_raw_buffer(&bytes, dtype, shape, &Device::Cpu)?,
        })
    }

    /// A tensor of counts or indices, of any integer type, flattened.
    pub fn indices(&self, name: &str) -> Result<Vec<u32>> {
        let dtype = self.info(name)?.dtype;
        let shown = self.path.display();
        let signed = match dtype {
            Dtype::I8 | Dtype::I16 | Dtype::I32 | Dtype::I64 => true,
            Dtype::U8 | Dtype::U16 | Dtype::U32 | Dtype::U64 => false,
            _ => refuse!("{shown}: `{name}` is {dtype}, but must hold integers"),
        };
        let index = |bytes: &[u8]| {
            let sign = -i128::from(signed && bytes[bytes.len() - 1] > 127);
            let value = bytes.iter().rfold(sign, |value, &byte| value << 8 | i128::from(byte));
            u32::try_from(value)
                .map_err(|_| Error::Input(format!("{shown}: `{name}` holds {value}, which is out of range")))
        };
        self.bytes(name)?.chunks(dtype.bitsize() / 8).map(index).collect()
    }
}

pub fn write_tensors<'a>(
    path: &Path,
    tensors: impl IntoIterator<Item = (String, &'a Tensor)>,
    metadata: Option<(&str, String)>,
) -> io::Result<()> {
    let on_host = |(name, tensor): (String, &Tensor)| {
        Ok((name, tensor.to_device(&Device::Cpu).map_err(io::Error::other)?))
    };
    let tensors = tensors.into_iter().map(on_host).collect::<io::Result<Vec<_>>>()?;
    // safetensors makes files that only their owner may read. Ours get the user's usual permissions.
    let usual = File::create(path)?.metadata()?.permissions();
    safetensors::serialize_to_file(
        tensors,
        metadata.map(|(key, value)| [(key.to_owned(), value)].into()),
        path,
    )
    .map_err(|error| match error {
        SafeTensorError::IoError(error) => error,
        other => io::Error::other(other),
    })?;
    // Some mounted file systems have no permissions to set.
    std::fs::set_permissions(path, usual).ok();
    Ok(())
}

/// Writes a file whose tensors need never be in memory together.
pub struct TensorWriter {
    file: io::BufWriter<File>,
    dtype: DType,
    /// How many bytes the header has promised that have not come yet.
    owed: usize,
}

impl TensorWriter {
    /// For tensors of these names and shapes, in this order.
    pub fn create(
        path: &Path,
        shapes: impl IntoIterator<Item = (String, Vec<usize>)>,
        dtype: DType,
        (key, value): (&str, String),
    ) -> io::Result<Self> {
        let mut owed = 0;
        let info = |(name, shape): (String, Vec<usize>)| {
            let start = owed;
            owed += shape.iter().product::<usize>() * dtype.size_in_bytes();
            (name, TensorInfo { dtype: dtype.into(), shape, data_offsets: (start, owed) })
        };
        let header =
            Metadata::new(Some([(key.to_owned(), value)].into()), shapes.into_iter().map(info).collect());
        let mut header = serde_json::to_vec(&header.map_err(io::Error::other)?)?;
        header.resize(header.len().next_multiple_of(8), b' ');
        let mut file = io::BufWriter::new(File::create(path)?);
        file.write_all(&(header.len() as u64).to_le_bytes())?;
        file.write_all(&header)?;
        Ok(Self { file, dtype, owed })
    }

    /// The numbers of the next tensor, or of the next few.
    pub fn append(&mut self, numbers: &Tensor) -> io::Result<()> {
        let on_host = numbers.to_device(&Device::Cpu).and_then(|numbers| numbers.to_dtype(self.dtype));
        let on_host = on_host.map_err(io::Error::other)?;
        let bytes = safetensors::View::data(&on_host);
        self.owed = self.owed.checked_sub(bytes.len()).ok_or(io::ErrorKind::InvalidInput)?;
        self.file.write_all(&bytes)
    }

    pub fn finish(mut self) -> io::Result<()> {
        if self.owed == 0 { self.file.flush() } else { Err(io::ErrorKind::UnexpectedEof.into()) }
    }
}

/// Writes results for other tools to read, all in f32.
pub fn publish_floats(path: &Path, tensors: Vec<(String, Tensor)>) -> Result<()> {
    let floats = tensors
        .iter()
        .map(|(_, tensor)| tensor.to_device(&Device::Cpu)?.to_dtype(DType::F32))
        .collect::<Result<Vec<_>, _>>()?;
    super::publish(path, |aside| {
        write_tensors(aside, tensors.into_iter().map(|(name, _)| name).zip(&floats), None)
    })
}
