//! The `testbed` command.

use testbed_host::own_limits::Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

fn main() -> std::process::ExitCode {
    testbed::main()
}
