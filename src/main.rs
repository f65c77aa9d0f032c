//! The `stickler` command.

#[global_allocator]
static ALLOCATOR: stickler::Allocator = stickler::Allocator;

fn main() -> std::process::ExitCode {
    stickler::run_binary()
}
