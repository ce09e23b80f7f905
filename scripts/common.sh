# What the scripts share. Source it.

root=$(cd "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/.." && pwd)
# Outside the checkout, so that a fresh clone reuses the compilers and the dependencies' builds.
cache=${XDG_CACHE_HOME:-$HOME/.cache}/chunkwise
mkdir -p "$cache"

fail() {
  echo "error: $*" >&2
  exit 2
}

# Installs a Debian package if it is missing and we may.
need_package() {
  dpkg-query -W -f '${Status}' "$1" 2>/dev/null | grep -q 'ok installed' && return
  [[ $EUID == 0 ]] && command -v apt-get >/dev/null || fail "install the package $1, or what your system has in its place"
  { apt-get update -qq && apt-get install -y -qq "$1"; } >&2
}

# need COMMAND PACKAGE: the same, unless COMMAND is there.
need() {
  command -v "$1" >/dev/null || need_package "$2"
}

# Waits for the named lock, and holds it until `unlock` or the script's end.
lock() {
  exec 9>"$cache/$1.lock"
  flock 9
}

unlock() {
  exec 9>&-
}

# python_with NAME PACKAGE...: prints the python of a virtual environment that has the packages.
python_with() {
  local home=$cache/python-$1
  shift
  if [[ $(cat "$home/packages" 2>/dev/null) != "$*" ]]; then
    need python3 python3
    python3 -c 'import ensurepip' 2>/dev/null || need ensurepip python3-venv
    python3 -m venv --clear "$home" >&2 && "$home/bin/pip" install --quiet --disable-pip-version-check "$@" >&2 ||
      fail "cannot install $*"
    echo "$*" >"$home/packages"
  fi
  echo "$home/bin/python"
}

# The same, with what we compare ourselves to on a CPU.
python_with_peers() {
  python_with peers torch transformers==5.27.1 peft==0.22.0 tensorboard matplotlib
}

# Points cargo at the shared target directory, unless CARGO_TARGET_DIR names another. Cargo goes by file times,
# which do not compare between checkouts, so our own crates are rebuilt whenever the checkout changes.
use_shared_target() {
  mkdir -p "${CARGO_TARGET_DIR:=$cache/target}"
  CARGO_TARGET_DIR=$(CDPATH= cd "$CARGO_TARGET_DIR" && pwd)
  export CARGO_TARGET_DIR
  if [[ $CARGO_TARGET_DIR -ef $cache/target && $(cat "$cache/checkout" 2>/dev/null) != "$root" ]]; then
    rm -rf "$CARGO_TARGET_DIR"/{,*/}release/.fingerprint/{chunkwise,ptx-simulator}-*
    echo "$root" >"$cache/checkout"
  fi
}

# Prints the CUDA version that the GPU's driver supports, such as 12.4, or nothing if there is no driver.
driver_cuda() {
  { nvidia-smi 2>/dev/null || true; } | sed -n 's/.*CUDA[A-Z ]* Version *: *\([0-9]*\.[0-9]*\).*/\1/p'
}

# Makes the cuda feature build and run against the simulator, in this shell.
use_simulator() {
  CUDA_ROOT=$("$root/scripts/install-cuda")
  use_shared_target
  local stand_ins=$CARGO_TARGET_DIR/simulator nvcc=$cache/simulator/nvcc
  export CARGO_PROFILE_RELEASE_INCREMENTAL=true
  cargo build --quiet --release --manifest-path "$root/Cargo.toml" -p ptx-simulator >&2
  mkdir -p "$stand_ins" "$cache/simulator"
  for name in cuda cublas cublasLt curand nccl nvrtc; do
    ln -sfn "$CARGO_TARGET_DIR/release/libptx_simulator.so" "$stand_ins/lib$name.so"
  done
  cmp -s "$root/scripts/nvcc-for-simulator" "$nvcc" || cp "$root/scripts/nvcc-for-simulator" "$nvcc"
  export CUDA_ROOT CUDA_COMPUTE_CAP=80 NVCC=$nvcc PATH=$CUDA_ROOT/bin:$PATH
  export LIBRARY_PATH=$stand_ins${LIBRARY_PATH:+:$LIBRARY_PATH}
  export LD_LIBRARY_PATH=$stand_ins:$CUDA_ROOT/lib${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
}
