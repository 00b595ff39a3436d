//! Programs on the virtual clock find their memory as they do on any x86-64 Linux.

use crate::support::{Lab, output_of, skip};

/// What fixtures/memory.c prints in a node, given these arguments.
fn in_guest(lab: &Lab, arguments: &str) -> String {
    lab.run_exactly(&format!("$TESTBED_DIR/memory {arguments}")).log("a")
}

fn lab() -> Lab {
    let lab = Lab::new().with_kernel();
    lab.compile("memory", &[]);
    lab
}

#[test]
fn stray_pointers_end_as_they_do_on_the_host() {
    let lab = lab();
    let on_host = output_of(std::process::Command::new(lab.path("memory")).arg("faults"));
    assert!(on_host.contains("past null: SIGSEGV 1 there\n") && on_host.contains("heap: SIGSEGV 2 there\n"));
    assert_eq!(in_guest(&lab, "faults"), on_host);
}

#[test]
fn a_program_has_47_bits_of_addresses() {
    assert_eq!(in_guest(&lab(), "addresses"), "the stack is above 2^46: 1\n");
}

#[test]
fn a_large_heap_can_be_filled_in_any_order() {
    assert_eq!(in_guest(&lab(), "scatter 100003 1"), "0 of 100003 pages are wrong\n");
}

/// No two of these pages can share a mapping on the host.
#[test]
fn a_program_may_use_more_scattered_pages_than_the_host_has_mappings() {
    assert_eq!(in_guest(&lab(), "scatter 70001 128"), "0 of 70001 pages are wrong\n");
}

#[test]
fn a_signal_handler_leaves_the_widest_registers_as_they_were() {
    if !std::arch::is_x86_feature_detected!("avx512f") {
        skip!("this processor has no AVX-512");
    }
    assert_eq!(in_guest(&lab(), "wide-vectors"), "ffffffffffffffff ffff\n");
}

#[test]
fn the_sanitizers_report_planted_bugs_and_pass_a_sound_program() {
    let lab = Lab::new().with_kernel();
    lab.compile("bugs", &["-O0", "-fsanitize=address"]);
    let log = lab.run_exactly("cd $TESTBED_DIR; ./bugs none && ! ./bugs overflow && ! ./bugs leak").log("a");
    assert!(log.contains("heap-buffer-overflow") && log.contains("detected memory leaks"), "{log}");
    lab.compile("bugs", &["-O0", "-fsanitize=thread"]);
    let log = lab.run_exactly("cd $TESTBED_DIR; ./bugs none && ! ./bugs race").log("a");
    assert!(log.contains("ThreadSanitizer: data race"), "{log}");
}
