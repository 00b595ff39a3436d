//! All that testbed adds to a Linux source tree to make the guest kernel.

use sha2::{Digest, Sha256};
use testbed_input::words::hex;

/// The long-term series of Linux that the guest is made for, which Debian's stable releases carry.
pub(super) const SERIES: [u32; 2] = [6, 12];
/// For that series only. Each starts with its reason.
pub(super) const PATCHES: &[&str] = &[
    include_str!("../kernel/patches/1-47-bit-addresses.patch"),
    include_str!("../kernel/patches/2-top-down-layout.patch"),
    include_str!("../kernel/patches/3-no-executable-data.patch"),
    include_str!("../kernel/patches/4-vector-registers.patch"),
    include_str!("../kernel/patches/5-fault-addresses.patch"),
    include_str!("../kernel/patches/6-page-rights.patch"),
    include_str!("../kernel/patches/7-failing-calls.patch"),
    include_str!("../kernel/patches/8-alternate-stack.patch"),
    include_str!("../kernel/patches/9-turns.patch"),
    include_str!("../kernel/patches/10-random-streams.patch"),
    include_str!("../kernel/patches/11-mount-table.patch"),
    include_str!("../kernel/patches/12-node-clocks.patch"),
    include_str!("../kernel/patches/13-many-namespaces.patch"),
];
/// What a guest from a later release is without, since it has none of the patches.
pub(super) const UNPATCHED_LACKS: &str = "`skew`, protection against a jump into data, the usual layout of memory that ThreadSanitizer needs, the right address of a fault, and runs that repeat for another user or folder";

pub(super) const CONFIG: &str = include_str!("../kernel/config");
/// Each with its place in the kernel's tree.
pub(super) const SOURCES: &[(&str, &str)] = &[
    ("arch/um/include/shared/testbed.h", include_str!("../kernel/testbed.h")),
    ("arch/um/include/shared/testbed-clock.h", include_str!("../kernel/clock.h")),
    ("arch/um/include/shared/testbed-node.h", include_str!("../kernel/node.h")),
    ("arch/um/include/shared/testbed-skew.h", include_str!("../kernel/skew.h")),
    ("arch/um/kernel/node-timers.c", include_str!("../kernel/timers.c")),
    ("arch/um/include/shared/testbed-resident.h", include_str!("../kernel/resident.h")),
    ("arch/um/kernel/testbed.c", include_str!("../kernel/testbed.c")),
    ("arch/um/kernel/testbed-busy.c", include_str!("../kernel/busy.c")),
    ("arch/um/kernel/testbed-clock.c", include_str!("../kernel/clock.c")),
    ("arch/um/kernel/testbed-core.c", include_str!("../kernel/core.c")),
    ("arch/um/kernel/testbed-disk.c", include_str!("../kernel/disk.c")),
    ("arch/um/kernel/testbed-faults.c", include_str!("../kernel/faults.c")),
    ("arch/um/kernel/testbed-files.c", include_str!("../kernel/files.c")),
    ("arch/um/kernel/testbed-hold.c", include_str!("../kernel/hold.c")),
    ("arch/um/kernel/testbed-layout.c", include_str!("../kernel/layout.c")),
    ("arch/um/kernel/testbed-mappings.c", include_str!("../kernel/mappings.c")),
    ("arch/um/kernel/testbed-node.c", include_str!("../kernel/node.c")),
    ("arch/um/kernel/testbed-power.c", include_str!("../kernel/power.c")),
    ("arch/um/kernel/testbed-processor.c", include_str!("../kernel/processor.c")),
    ("arch/um/kernel/testbed-rdrand.c", include_str!("../kernel/rdrand.c")),
    ("arch/um/kernel/testbed-rdtsc.c", include_str!("../kernel/rdtsc.c")),
    ("arch/um/kernel/testbed-registers.c", include_str!("../kernel/registers.c")),
    ("arch/um/kernel/testbed-skew.c", include_str!("../kernel/skew.c")),
    ("arch/um/kernel/testbed-resident.c", include_str!("../kernel/resident.c")),
    ("arch/um/kernel/testbed-spin.c", include_str!("../kernel/spin.c")),
    ("arch/um/kernel/testbed-status.c", include_str!("../kernel/status.c")),
    ("arch/um/kernel/testbed-stepping.c", include_str!("../kernel/stepping.c")),
    ("arch/um/kernel/testbed-threads.c", include_str!("../kernel/threads.c")),
    ("arch/um/os-Linux/testbed-entry.c", include_str!("../kernel/entry.c")),
    ("arch/um/os-Linux/testbed-spawner.c", include_str!("../kernel/spawner.c")),
    ("arch/x86/um/vdso/um_vdso.c", include_str!("../kernel/vdso.c")),
];
/// What is appended to the kernel's makefiles. The sources in kernel/ say why.
pub(super) const RULES: &[(&str, &str)] = &[
    ("arch/um/kernel", "obj-y += $(patsubst %.c,%.o,$(notdir $(sort $(wildcard $(src)/testbed*.c))))"),
    ("arch/um/kernel", "CFLAGS_mem.o += -Dsbrk=testbed_sbrk"),
    ("arch/um/kernel", "CFLAGS_um_arch.o += -Dsbrk=testbed_sbrk"),
    ("arch/um/kernel", "CFLAGS_testbed-files.o += -Wno-missing-prototypes -Wno-missing-declarations"),
    (
        "arch/um/kernel",
        "$(obj)/testbed-rdrand.o: arch/x86/lib/inat-tables.c\n\
        arch/x86/lib/inat-tables.c: ; $(AWK) -f arch/x86/tools/gen-insn-attr-x86.awk arch/x86/lib/x86-opcode-map.txt >$@",
    ),
    ("arch/um/kernel", "CFLAGS_tlb.o += $(foreach f,map unmap protect,-D$f=testbed_$f)"),
    ("arch/um/kernel", "CFLAGS_process.o += -Duserspace=testbed_userspace"),
    (
        "arch/um/kernel/skas",
        "CFLAGS_mmu.o += $(foreach f,start_userspace os_kill_ptraced_process,-D$f=testbed_$f)",
    ),
    (
        "arch/um/os-Linux",
        "obj-y += testbed-entry.o testbed-spawner.o\n\
        $(obj)/testbed-entry.o $(obj)/testbed-spawner.o: c_flags = -Wp,-MD,$(depfile) $(USER_CFLAGS)",
    ),
    ("arch/um/kernel/skas", "CFLAGS_stub.o += -mno-sse"),
    ("arch/um/kernel/skas", "CFLAGS_uaccess.o += -Dstrncpy=testbed_strncpy"),
    ("arch/um/os-Linux", "CFLAGS_util.o += -Dgetrandom=testbed_getrandom"),
    (
        "arch/um/os-Linux/skas",
        "CFLAGS_process.o += $(foreach f,clone interrupt_end handle_syscall ptrace syscall_stub_flush waitpid,-D$f=testbed_$f)",
    ),
    ("arch/um/os-Linux/skas", "CFLAGS_mem.o += $(foreach f,print_hex_dump _printk ptrace,-D$f=testbed_$f)"),
    ("arch/x86/um/os-Linux", "CFLAGS_registers.o += -Dptrace=testbed_ptrace"),
    ("drivers/net", "CFLAGS_veth.o += -D__dev_forward_skb=testbed___dev_forward_skb"),
    ("fs", "CFLAGS_binfmt_elf.o += -Darch_setup_additional_pages=testbed_setup_additional_pages"),
    ("fs", "CFLAGS_binfmt_elf.o += $(foreach f,randomize_stack_top arch_mmap_rnd,-D$f=testbed_$f)"),
    (
        "fs/hostfs",
        "CFLAGS_hostfs_kern.o += $(foreach f,stat_file set_attr open_file replace_file write_file file_create make_symlink \
        do_mkdir do_mknod link_file unlink_file hostfs_do_rmdir rename_file rename2_file access_file hostfs_do_readlink \
        do_statfs open_dir seek_dir read_dir close_dir,-D$f=testbed_$f)",
    ),
    ("fs/proc", "CFLAGS_cpuinfo.o += -Dcpuinfo_op=testbed_cpuinfo_op"),
    ("fs", "CFLAGS_namei.o += -Dvfs_open=testbed_vfs_open"),
    ("fs", "CFLAGS_sync.o += $(foreach f,iterate_supers wakeup_flusher_threads,-D$f=testbed_$f)"),
    ("kernel", "CFLAGS_fork.o += -Dwake_up_new_task=testbed_wake_up_new_task"),
    ("kernel", "CFLAGS_sys.o += -Dcap_task_prctl=testbed_cap_task_prctl"),
    ("lib", "obj-y += xxhash.o"),
];

/// The kernel's files that tell programs the time or make them wait, each with the functions that it is to take from
/// kernel/skew.c and kernel/timers.c. The kernel's timers change from release to release, so this is for [`SERIES`] only.
const ON_NODE_CLOCK: &[(&str, &str)] = &[
    ("arch/um/kernel/testbed-files", "ktime_get_coarse_real_ts64"),
    ("arch/um/kernel/testbed-rdtsc", "ktime_get"),
    ("fs/aio", "hrtimer_sleeper_start_expires"),
    ("fs/eventpoll", "ktime_get_ts64 schedule_hrtimeout_range"),
    ("fs/inode", "ktime_get_coarse_real_ts64"),
    ("fs/proc/stat", "getboottime64"),
    ("fs/proc/uptime", "ktime_get_with_offset"),
    ("fs/select", "ktime_get_ts64 schedule_hrtimeout_range"),
    ("fs/timerfd", "hrtimer_forward hrtimer_init hrtimer_start_range_ns ktime_mono_to_any"),
    ("io_uring/cancel", "ktime_get schedule_hrtimeout"),
    ("io_uring/io_uring", "hrtimer_init hrtimer_start_range_ns ktime_get ktime_get_with_offset"),
    ("io_uring/timeout", "hrtimer_init hrtimer_start_range_ns"),
    ("ipc/mqueue", "schedule_hrtimeout_range_clock"),
    ("ipc/msg", "ktime_get_real_seconds"),
    ("ipc/sem", "ktime_get ktime_get_real_seconds schedule_hrtimeout_range"),
    ("ipc/shm", "ktime_get_real_seconds"),
    ("kernel/futex/pi", "hrtimer_sleeper_start_expires"),
    ("kernel/futex/syscalls", "ktime_get"),
    ("kernel/futex/waitwake", "hrtimer_sleeper_start_expires"),
    ("kernel/signal", "hrtimer_forward hrtimer_start_range_ns schedule_hrtimeout_range"),
    ("kernel/sys", "jiffies_64_to_clock_t ktime_get_with_offset"),
    ("kernel/time/alarmtimer", "hrtimer_init hrtimer_start_range_ns ktime_get_with_offset"),
    ("kernel/time/itimer", "hrtimer_start_range_ns"),
    ("kernel/time/posix-timers", "do_adjtimex hrtimer_forward hrtimer_init hrtimer_start_range_ns"),
    ("kernel/time/posix-timers", "ktime_get ktime_get_raw_ts64 ktime_get_real_ts64 ktime_get_ts64"),
    ("kernel/time/posix-timers", "ktime_get_coarse_real_ts64 ktime_get_coarse_ts64 ktime_get_with_offset"),
    ("kernel/time/time", "do_adjtimex ktime_get_real_seconds ktime_get_real_ts64"),
    ("net/core/datagram", "schedule_timeout"),
    ("net/core/sock", "ns_to_timespec64 schedule_timeout wait_woken"),
    ("net/core/stream", "wait_woken"),
    ("net/ipv4/af_inet", "wait_woken"),
    ("net/ipv4/inet_connection_sock", "schedule_timeout"),
    ("net/ipv4/tcp", "ns_to_timespec64"),
    ("net/netlink/af_netlink", "schedule_timeout"),
    ("net/packet/af_packet", "ns_to_timespec64"),
    ("net/socket", "ktime_get_ts64 ns_to_kernel_old_timeval ns_to_timespec64"),
    ("net/unix/af_unix", "schedule_timeout"),
];

/// What is appended to the makefiles of [`SERIES`], beside [`RULES`].
pub(super) fn rules_for_node_clocks() -> impl Iterator<Item = (&'static str, String)> {
    let renames = ON_NODE_CLOCK.iter().filter_map(|(path, functions)| {
        let (folder, file) = path.rsplit_once('/')?;
        Some((folder, format!("CFLAGS_{file}.o += $(foreach f,{functions},-D$f=testbed_$f)")))
    });
    renames.chain([("arch/um/kernel", "obj-y += node-timers.o".to_owned())])
}

/// The size of each of the nodes' disks. Only what they write takes room on the host.
pub(super) const DISK_BYTES: u64 = 1 << 40;
/// For `mke2fs`: an ordinary ext4 with nothing random in it, and with as little written in advance as can be.
pub(super) const DISK_OPTIONS: &str = "-q -F -b 4096 -I 256 -i 65536 -m 0 -G 4096 -J size=128 \
    -O none,has_journal,ext_attr,dir_index,filetype,extent,flex_bg,sparse_super,sparse_super2,large_file,huge_file,uninit_bg,dir_nlink,extra_isize \
    -U 7e57bed0-0000-4000-8000-000000000000 \
    -E hash_seed=7e57bed0-0000-4000-8000-000000000000,lazy_itable_init=1,lazy_journal_init=1,nodiscard,num_backup_sb=0,root_owner=0:0";

/// Programs can read the kernel's banner, so nothing in it may come from the build.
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
    let pairs = SOURCES
        .iter()
        .chain(RULES)
        .chain(ON_NODE_CLOCK)
        .chain(&BANNER)
        .flat_map(|&(name, value)| [name, value]);
    let texts = pairs.chain(PATCHES.iter().copied()).chain(UNUSED_TOOLS).chain([CONFIG, DISK_OPTIONS]);
    let hash = texts.fold(Sha256::new_with_prefix(DISK_BYTES.to_le_bytes()), Digest::chain_update);
    format!("testbed-{}", hex(&hash.finalize()[..4]))
}
