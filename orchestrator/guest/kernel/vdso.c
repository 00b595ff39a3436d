// SPDX-License-Identifier: GPL-2.0 OR MIT
/* The programs' side of the page that clock.h describes. It takes the place of the vDSO, whose functions only call the kernel. */
#include <linux/time.h>
#include <asm/page.h>
#include <asm/unistd.h>
#include <testbed-clock.h>

long __vdso_clock_gettime(clockid_t clock, struct __kernel_old_timespec *time);
long __vdso_gettimeofday(struct __kernel_old_timeval *time, struct timezone *zone);
__kernel_old_time_t __vdso_time(__kernel_old_time_t *time);

static long call_kernel(long call, long first, void *second)
{
	asm volatile("syscall" : "+a"(call) : "D"(first), "S"(second) : "rcx", "r11", "memory");
	return call;
}

/* The vDSO is one page long, and the clock's page is the one before. */
static volatile struct clock_page *find_page(void)
{
	unsigned long here;

	asm("lea 0(%%rip), %0" : "=r"(here));
	return (struct clock_page *)((here & PAGE_MASK) - PAGE_SIZE);
}

/* Returns zero if the kernel must be asked. */
static u64 read_page(clockid_t clock)
{
	volatile struct clock_page *page = find_page();
	bool is_coarse = clock == CLOCK_REALTIME_COARSE || clock == CLOCK_MONOTONIC_COARSE;
	bool is_calendar = clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE;
	u64 base = page->monotonic_ns, readings = page->readings + 1, now;

	if (readings > page->most_readings || !(is_coarse || is_calendar || clock == CLOCK_MONOTONIC || clock == CLOCK_BOOTTIME))
		return 0;
	page->readings = readings;
	now = (is_coarse ? page->coarse_ns : base + readings * page->reading_ns) + (is_calendar ? page->calendar_offset_ns : 0);
	/* A page fault may have let the clock move in the meantime. */
	return page->monotonic_ns == base ? now : 0;
}

long __vdso_clock_gettime(clockid_t clock, struct __kernel_old_timespec *time)
{
	u64 now = read_page(clock);

	if (!now)
		return call_kernel(__NR_clock_gettime, clock, time);
	time->tv_sec = now / NSEC_PER_SEC;
	time->tv_nsec = now % NSEC_PER_SEC;
	return 0;
}

long __vdso_gettimeofday(struct __kernel_old_timeval *time, struct timezone *zone)
{
	u64 now = time && !zone ? read_page(CLOCK_REALTIME) : 0;

	if (!now)
		return call_kernel(__NR_gettimeofday, (long)time, zone);
	time->tv_sec = now / NSEC_PER_SEC;
	time->tv_usec = now % NSEC_PER_SEC / NSEC_PER_USEC;
	return 0;
}

__kernel_old_time_t __vdso_time(__kernel_old_time_t *time)
{
	u64 now = read_page(CLOCK_REALTIME_COARSE);

	if (!now)
		return call_kernel(__NR_time, (long)time, NULL);
	if (time)
		*time = now / NSEC_PER_SEC;
	return now / NSEC_PER_SEC;
}
