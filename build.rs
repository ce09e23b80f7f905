//! With the `cuda` feature, compiles `kernels/*.cu` to PTX, and lists each kernel's C++ signature so
//! that every launch can be checked against it.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    #[cfg(feature = "cuda")]
    if let Err(message) = cuda::build() {
        message.to_string().lines().for_each(|line| println!("cargo::error={line}"));
    }
}

#[cfg(feature = "cuda")]
mod cuda {
    use std::path::{Path, PathBuf};
    use std::process::{Child, Command, Stdio};
    use std::{env, fs};

    type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

    pub fn build() -> Result<()> {
        println!("cargo::rerun-if-changed=kernels");
        println!("cargo::rerun-if-env-changed=NVCC");
        println!("cargo::rerun-if-env-changed=CUDA_ROOT");
        let out = PathBuf::from(env::var("OUT_DIR")?);
        // Or the PTX of a file that has been renamed would stay for scripts/kernel-report to find.
        fs::remove_dir_all(&out).and_then(|()| fs::create_dir(&out))?;
        let mut sources: Vec<PathBuf> =
            fs::read_dir("kernels")?.flatten().map(|entry| entry.path()).collect();
        sources.retain(|path| path.extension().is_some_and(|extension| extension == "cu"));
        sources.sort();
        let ptx_of = |source: &Path| out.join(source.with_extension("ptx").file_name().unwrap_or_default());
        let compilers =
            sources.iter().map(|source| compile(source, &ptx_of(source))).collect::<Result<Vec<_>>>()?;

        let mut table = String::from("&[\n");
        for (source, compiler) in sources.iter().zip(compilers) {
            let result = compiler.wait_with_output()?;
            if !result.status.success() {
                return Err(format!(
                    "nvcc failed on {}:\n{}",
                    source.display(),
                    String::from_utf8_lossy(&result.stderr)
                )
                .into());
            }
            let ptx = ptx_of(source);
            let kernels = fs::read_to_string(&ptx)?
                .split(".entry ")
                .skip(1)
                .map(signature)
                .collect::<Result<String>>()?;
            table += &format!(
                "Module {{ name: {source:?}, ptx: include_str!({ptx:?}), kernels: &[\n{kernels}] }},\n"
            );
        }
        fs::write(out.join("ptx_version.rs"), version(&fs::read_to_string(ptx_of(&sources[0]))?)?)?;
        Ok(fs::write(out.join("modules.rs"), table + "]")?)
    }

    /// A `Version`, from the line `.version 9.0`. It decides which drivers can run the build.
    fn version(ptx: &str) -> Result<String> {
        let version =
            ptx.lines().find_map(|line| line.strip_prefix(".version ")).ok_or("PTX has no version")?;
        Ok(format!("Version({})", version.trim().replace('.', ", ")))
    }

    /// PTX for sm_80, which the driver finishes for that GPU or any later one.
    fn compile(source: &Path, ptx: &Path) -> Result<Child> {
        let mut nvcc = Command::new(env::var_os("NVCC").unwrap_or("nvcc".into()));
        nvcc.args(["-ptx", "-arch=sm_80", "-std=c++17", "-O3", "-lineinfo", "-o"]).arg(ptx).arg(source);
        nvcc.stderr(Stdio::piped()).spawn().map_err(|cause| {
            let remedy = "Put the CUDA toolkit's nvcc on PATH (scripts/install-cuda installs one), or build without `--features cuda`.";
            format!("cannot run nvcc: {cause}\n{remedy}").into()
        })
    }

    /// A `Signature`, from the PTX that follows `.entry`. The types are in the mangled name, and their
    /// sizes in the list of parameters.
    fn signature(entry: &str) -> Result<String> {
        let (symbol, rest) = entry.split_once('(').ok_or("a kernel has no parameter list")?;
        let declared = cpp_demangle::Symbol::new(symbol)?.demangle()?;
        let (name, types) = declared
            .trim_start_matches("void ")
            .trim_end_matches(')')
            .split_once('(')
            .ok_or("a kernel is not C++")?;
        let sizes =
            rest.split(')').next().unwrap_or_default().split(',').map(size).collect::<Result<Vec<_>>>()?;
        let parameters: Vec<_> = types.split(", ").zip(sizes).collect();
        Ok(format!("Signature {{ name: {name:?}, symbol: {symbol:?}, parameters: &{parameters:?} }},\n"))
    }

    /// Of `.param .u64 name` or `.param .align 4 .b8 name[24]`.
    fn size(parameter: &str) -> Result<usize> {
        match parameter.trim().strip_suffix(']').and_then(|array| array.rsplit_once('[')) {
            Some((_, bytes)) => Ok(bytes.parse()?),
            None => Ok(parameter
                .split_whitespace()
                .nth(1)
                .and_then(|kind| kind.get(2..))
                .unwrap_or_default()
                .parse::<usize>()?
                / 8),
        }
    }
}
