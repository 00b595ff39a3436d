//! Makes testbed report the limits that it meets itself. By default a process just dies of them, by a signal.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};

use nix::sys::signal::{SigHandler, Signal, signal};

/// The exit status for what the host cannot do.
pub const HOST_CANNOT: u8 = 3;

/// From now on, a write past the limit on a file's size gives an error. Child processes inherit that.
pub fn survive_large_files() {
    // SAFETY: no handler is installed.
    let _ = unsafe { signal(Signal::SIGXFSZ, SigHandler::SigIgn) };
}

/// The system's allocator, but the process ends with [`HOST_CANNOT`] when there is no more memory.
pub struct Allocator;

fn or_exit(memory: *mut u8) -> *mut u8 {
    const MESSAGE: &str = "the host failed: it has no more memory for testbed; raise its limit (ulimit -v \
        and -d), or use fewer nodes\n";
    if memory.is_null() {
        // SAFETY: the pointer and the length are those of the message. Neither call allocates.
        unsafe {
            libc::write(libc::STDERR_FILENO, MESSAGE.as_ptr().cast(), MESSAGE.len());
            libc::_exit(HOST_CANNOT.into());
        }
    }
    memory
}

// SAFETY: each call goes to the system's allocator as it is.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        or_exit(unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        or_exit(unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, memory: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as above.
        or_exit(unsafe { System.realloc(memory, layout, size) })
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(memory, layout) }
    }
}
