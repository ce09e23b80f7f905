//! Safetensors files, read one tensor at a time so that a mismatch shows before anything is loaded.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use candle_core::{DType, Device, Tensor};
use safetensors::SafeTensorError;
use safetensors::tensor::{Metadata, TensorInfo};

use crate::error::{refuse, require};
use crate::{Error, Result, memory};

/// The format's own limit.
const HEADER_LIMIT: u64 = 100_000_000;

pub struct TensorFile {
    path: PathBuf,
    file: File,
    header: Metadata,
    data_start: u64,
}

impl TensorFile {
    pub fn open(path: &Path) -> Result<Self> {
        let (shown, failed) = (path.display(), Error::reading(path));
        let mut file = File::open(path).map_err(&failed)?;
        let (size, mut prefix) = (file.metadata().map_err(&failed)?.len(), [0; 8]);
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
        Ok(Self { path: path.to_owned(), file, header, data_start: 8 + header_len })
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

    fn read(&self, name: &str, integers: bool) -> Result<Tensor> {
        let TensorInfo { dtype, shape, data_offsets: (start, end) } = self.info(name)?;
        let dtype = match DType::try_from(*dtype) {
            Ok(dtype @ (DType::U8 | DType::U32 | DType::I16 | DType::I32 | DType::I64)) if integers => dtype,
            Ok(dtype @ (DType::BF16 | DType::F16 | DType::F32 | DType::F64)) if !integers => dtype,
            _ => {
                let wanted = if integers { "integers" } else { "floating-point numbers" };
                refuse!("{}: `{name}` is {dtype}, but must hold {wanted}", self.path.display())
            }
        };
        memory::require(&format!("the tensor `{name}`"), &[("reading it", 2.0 * (end - start) as f64)])?;
        let (mut file, mut bytes) = (&self.file, vec![0; end - start]);
        let read = file
            .seek(SeekFrom::Start(self.data_start + *start as u64))
            .and_then(|_| file.read_exact(&mut bytes));
        read.map_err(Error::reading(&self.path))?;
        if bytes.is_empty() {
            return Ok(Tensor::zeros(&shape[..], dtype, &Device::Cpu)?);
        }
        Ok(Tensor::from_raw_buffer(&bytes, dtype, shape, &Device::Cpu)?)
    }

    pub fn floats(&self, name: &str) -> Result<Tensor> {
        self.read(name, false)
    }

    /// A tensor of counts or indices, flattened.
    pub fn indices(&self, name: &str) -> Result<Vec<u32>> {
        let values: Vec<i64> = self.read(name, true)?.to_dtype(DType::I64)?.flatten_all()?.to_vec1()?;
        let out_of_range = |value| {
            Error::Input(format!("{}: `{name}` holds {value}, which is out of range", self.path.display()))
        };
        values.into_iter().map(|value| u32::try_from(value).map_err(|_| out_of_range(value))).collect()
    }
}

pub fn write_tensors<'a>(
    path: &Path,
    tensors: impl IntoIterator<Item = (String, &'a Tensor)>,
) -> io::Result<()> {
    let on_host = |(name, tensor): (String, &Tensor)| {
        Ok((name, tensor.to_device(&Device::Cpu).map_err(io::Error::other)?))
    };
    let tensors = tensors.into_iter().map(on_host).collect::<io::Result<Vec<_>>>()?;
    // safetensors makes files that only their owner may read. Ours get the user's usual permissions.
    let usual = File::create(path)?.metadata()?.permissions();
    safetensors::serialize_to_file(tensors, None, path).map_err(|error| match error {
        SafeTensorError::IoError(error) => error,
        other => io::Error::other(other),
    })?;
    // Some mounted file systems have no permissions to set.
    std::fs::set_permissions(path, usual).ok();
    Ok(())
}

/// Writes results for other tools to read, all in f32.
pub fn publish_floats(path: &Path, tensors: Vec<(String, Tensor)>) -> Result<()> {
    let floats = tensors
        .iter()
        .map(|(_, tensor)| tensor.to_device(&Device::Cpu)?.to_dtype(DType::F32))
        .collect::<Result<Vec<_>, _>>()?;
    super::publish(path, |aside| write_tensors(aside, tensors.into_iter().map(|(name, _)| name).zip(&floats)))
}
