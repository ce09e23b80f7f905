//! The `chunkwise` command.

mod cli;

/// A training step frees and allocates the same large buffers every time. The system allocator hands
/// them back to the kernel, and then pays a page fault for every 4 KiB of them.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::main()
}
