//! All that testbed adds to a Linux source tree to make the guest kernel.

use sha2::{Digest, Sha256};
use testbed_input::words::hex;

pub(super) const CONFIG: &str = include_str!("../kernel/config");
/// Each with its place in the kernel's tree.
pub(super) const SOURCES: [(&str, &str); 9] = [
    ("arch/um/include/shared/testbed.h", include_str!("../kernel/testbed.h")),
    ("arch/um/kernel/testbed.c", include_str!("../kernel/testbed.c")),
    ("arch/um/kernel/testbed-clock.c", include_str!("../kernel/clock.c")),
    ("arch/um/include/shared/testbed-clock.h", include_str!("../kernel/clock.h")),
    ("arch/um/kernel/testbed-registers.c", include_str!("../kernel/registers.c")),
    ("arch/um/kernel/testbed-core.c", include_str!("../kernel/core.c")),
    ("arch/um/kernel/testbed-faults.c", include_str!("../kernel/faults.c")),
    ("arch/um/kernel/testbed-rdtsc.c", include_str!("../kernel/rdtsc.c")),
    ("arch/x86/um/vdso/um_vdso.c", include_str!("../kernel/vdso.c")),
];
/// What is appended to the kernel's makefiles. The sources in kernel/ say why.
pub(super) const RULES: [(&str, &str); 9] = [
    ("arch/um/kernel", "obj-y += testbed.o $(patsubst %,testbed-%.o,clock core faults rdtsc registers)"),
    ("arch/um/kernel", "CFLAGS_tlb.o += -Dmap=testbed_map"),
    ("arch/um/kernel/skas", "CFLAGS_stub.o += -mno-sse"),
    ("arch/um/kernel/skas", "CFLAGS_uaccess.o += -Dstrncpy=testbed_strncpy"),
    ("arch/um/os-Linux", "CFLAGS_util.o += -Dgetrandom=testbed_getrandom"),
    (
        "arch/um/os-Linux/skas",
        "CFLAGS_process.o += $(foreach f,interrupt_end handle_syscall ptrace waitpid,-D$f=testbed_$f)",
    ),
    ("arch/um/os-Linux/skas", "CFLAGS_mem.o += -Dptrace=testbed_ptrace"),
    ("arch/x86/um/os-Linux", "CFLAGS_registers.o += -Dptrace=testbed_ptrace"),
    ("fs", "CFLAGS_binfmt_elf.o += -Darch_setup_additional_pages=testbed_setup_additional_pages"),
];
/// The kernel mixes its banner into its random numbers, so nothing in it may come from the build.
pub(super) const BANNER: [(&str, &str); 4] = [
    ("KBUILD_BUILD_TIMESTAMP", "Thu Jan  1 00:00:00 UTC 1970"),
    ("KBUILD_BUILD_USER", "testbed"),
    ("KBUILD_BUILD_HOST", "testbed"),
    ("KBUILD_BUILD_VERSION", "1"),
];
/// The kernel holds its configuration, which would record the versions of these although the build uses none.
pub(super) const UNUSED_TOOLS: [&str; 3] = ["RUSTC=false", "BINDGEN=false", "PAHOLE=false"];

/// Tells kernels that were built by other versions of the recipe apart. It is part of the kernel's release name.
pub(super) fn name() -> String {
    let pairs = SOURCES.into_iter().chain(RULES).chain(BANNER).flat_map(<[_; 2]>::from);
    let hash = pairs.chain(UNUSED_TOOLS).fold(Sha256::new_with_prefix(CONFIG), Digest::chain_update);
    format!("testbed-{}", hex(&hash.finalize()[..4]))
}
