//! The `chunkwise` command.

mod allocator;

fn main() -> std::process::ExitCode {
    allocator::keep_freed_memory();
    chunkwise::cli::main()
}
