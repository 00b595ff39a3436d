//! The virtual clock runs no 32-bit programs, and says so.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use crate::support::Lab;

/// A whole program for the i386, which exits with status 0.
fn program() -> Vec<u8> {
    const BASE: u32 = 0x0804_8000;
    let header = [0x464c_457f, 0x0001_0101, 0, 0, 0x0003_0002, 1, BASE + 84, 52, 0, 0, 0x0020_0034, 1, 0];
    let segment = [1, 0, BASE, BASE, 91, 91, 5, 4096];
    let code = [0x31, 0xdb, 0x31, 0xc0, 0x40, 0xcd, 0x80];
    header.into_iter().chain(segment).flat_map(u32::to_le_bytes).chain(code).collect()
}

#[test]
fn a_32_bit_program_is_named_as_the_cause() {
    let lab = Lab::new().with_kernel();
    fs::set_permissions(lab.write("old", program()), Permissions::from_mode(0o755)).unwrap();
    for (line, status) in [("./old", 2), ("true; $TESTBED_DIR/old", 1), ("env $TESTBED_DIR/old", 1)] {
        let scenario = format!("nodes: {{ a: {{ run: '{line}', complete: exit }} }}\nstop: {{ after: 1s }}");
        let run = lab.up(&scenario, &["--clock=virtual"]);
        run.said.expect(status, &["32-bit program, and the virtual clock runs only 64-bit ones"]);
    }
}
