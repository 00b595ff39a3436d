/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Reading the clock without a system call, which costs the host microseconds. Every program shares one page with the kernel.
 * A reading must still take time, or a loop that waits on the clock would never end. So programs count their readings in the
 * page, and the kernel moves the clock on by as much when it is next entered.
 */
#include <linux/types.h>

/* Below any program, and above what a host forbids to map. */
#define CLOCK_PAGE_ADDRESS 0x100000
/* What the kernel's own readings take. */
#define READING_NS 256
/* After so many a program calls the kernel, which may have timers to fire. */
#define MOST_READINGS 64

struct clock_page {
	u64 monotonic_ns;
	u64 calendar_offset_ns;
	u64 readings;
};
