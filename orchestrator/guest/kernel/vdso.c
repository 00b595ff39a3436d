// SPDX-License-Identifier: GPL-2.0 OR MIT
/* The programs' side of the page that clock.h describes. It takes the place of the vDSO, whose functions only call the kernel. */
#include <linux/time.h>
#include <asm/unistd.h>
#include <testbed-clock.h>

long __vdso_clock_gettime(clockid_t clock, struct __kernel_old_timespec *time);
long __vdso_gettimeofday(struct __kernel_old_timeval *time, struct timezone *zone);

static long call_kernel(long call, long first, void *second)
{
	asm volatile("syscall" : "+a"(call) : "D"(first), "S"(second) : "rcx", "r11", "memory");
	return call;
}

/* Returns zero if the kernel must be asked. */
static u64 read_page(bool is_calendar)
{
	volatile struct clock_page *page = (struct clock_page *)CLOCK_PAGE_ADDRESS;
	u64 base = page->monotonic_ns, readings = page->readings + 1, now;

	if (readings > MOST_READINGS)
		return 0;
	page->readings = readings;
	now = base + readings * READING_NS + (is_calendar ? page->calendar_offset_ns : 0);
	/* A page fault may have let the clock move in the meantime. */
	return page->monotonic_ns == base ? now : 0;
}

long __vdso_clock_gettime(clockid_t clock, struct __kernel_old_timespec *time)
{
	bool is_in_page = clock == CLOCK_REALTIME || clock == CLOCK_MONOTONIC || clock == CLOCK_BOOTTIME;
	u64 now = is_in_page ? read_page(clock == CLOCK_REALTIME) : 0;

	if (!now)
		return call_kernel(__NR_clock_gettime, clock, time);
	time->tv_sec = now / NSEC_PER_SEC;
	time->tv_nsec = now % NSEC_PER_SEC;
	return 0;
}

long __vdso_gettimeofday(struct __kernel_old_timeval *time, struct timezone *zone)
{
	u64 now = time && !zone ? read_page(true) : 0;

	if (!now)
		return call_kernel(__NR_gettimeofday, (long)time, zone);
	time->tv_sec = now / NSEC_PER_SEC;
	time->tv_usec = now % NSEC_PER_SEC / NSEC_PER_USEC;
	return 0;
}
