/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Reading the clock without a system call, which costs the host microseconds. Every program shares one page with the kernel.
 * A reading must still take time, or a loop that waits on the clock would never end. So programs count their readings in the
 * page, and the kernel moves the clock on by as much when it is next entered. The page lies just below the vDSO, at
 * the top of the address space, where no stray pointer is likely to lead.
 */
#include <linux/types.h>

/* What the kernel's own readings take. */
#define READING_NS 256
/* After so many a program calls the kernel, which may have timers to fire. */
#define MOST_READINGS 64

/* The times are those of the node whose program is running. */
struct clock_page {
	u64 monotonic_ns;
	u64 calendar_offset_ns;
	/* For the clocks that move only with the kernel's tick. */
	u64 coarse_ns;
	/* READING_NS, as the running node's clock measures it. */
	u64 reading_ns;
	u64 readings;
	/* MOST_READINGS, or zero if the running thread is charged for each one. */
	u64 most_readings;
};
