// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * A clock for each node. It is a function of the true clock, and a node has one only from its first `skew` on.
 *
 * The kernel's files that tell programs the time are compiled with the stand-ins below, as ../src/recipe.rs lists them. All
 * the rest of the kernel, and testbed's own processes, stay on the true clock. timers.c has the waits.
 */
#include <linux/jiffies.h>
#include <linux/math64.h>
#include <linux/pid.h>
#include <linux/sched.h>
#include <linux/slab.h>
#include <linux/timekeeping.h>
#include <linux/timex.h>
#include <testbed.h>
#include <testbed-skew.h>

/* About 18 years, so that no product overflows. A timer that is further off is looked at again then. */
#define FURTHEST_NS (1LL << 59)

/* From one change of a clock to the next. Earlier ones are kept for what is dated by the true clock and read later. */
struct stretch {
	ktime_t began, monotonic_then, offset;
	/* The node's nanoseconds in a true second. */
	u64 rate;
	struct stretch *earlier;
};

static DEFINE_XARRAY(by_node);
struct node_clock *skew_acting;

struct node_clock *skew_clock_of(pid_t node)
{
	struct node_clock *clock = xa_load(&by_node, node);

	/* Another process may have the id of an init that has gone. */
	return clock && pid_has_task(clock->init, PIDTYPE_PID) ? clock : NULL;
}

struct node_clock *skew_current(void)
{
	if (xa_empty(&by_node))
		return NULL;
	return skew_acting ?: in_task() ? skew_clock_of(node_of_program()) : NULL;
}

static void add_stretch(struct node_clock *clock, struct stretch stretch)
{
	stretch.earlier = clock->stretch;
	clock->stretch = kmemdup(&stretch, sizeof(stretch), GFP_ATOMIC);
	if (!clock->stretch)
		panic("Out of memory");
}

/* Makes `clock` that of the calling init's programs. It is `gain` ahead of the true clock. */
void skew_start(struct node_clock *clock, ktime_t gain)
{
	clock->init = get_pid(task_pid(current));
	add_stretch(clock, (struct stretch){ .monotonic_then = gain, .rate = NSEC_PER_SEC });
	if (xa_is_err(xa_store(&by_node, current->pid, clock, GFP_ATOMIC)))
		panic("Out of memory");
}

void skew_change(struct node_clock *clock, ktime_t offset, s64 drift)
{
	ktime_t now = clock_peek();

	add_stretch(clock, (struct stretch){ now, skew_monotonic(clock, now), offset, NSEC_PER_SEC + drift });
}

static struct stretch *stretch_at(struct node_clock *clock, ktime_t time)
{
	struct stretch *stretch = clock->stretch;

	while (time < stretch->began && stretch->earlier)
		stretch = stretch->earlier;
	return stretch;
}

ktime_t skew_monotonic(struct node_clock *clock, ktime_t time)
{
	struct stretch *stretch = clock ? stretch_at(clock, time) : NULL;

	if (!stretch || time < 0)
		return time;
	return stretch->monotonic_then + mul_u64_u64_div_u64(time - stretch->began, stretch->rate, NSEC_PER_SEC);
}

/* The true time at which the node's monotonic clock has reached `time`, if nothing changes. */
ktime_t skew_true_time(struct node_clock *clock, ktime_t time)
{
	struct stretch *stretch = clock->stretch;
	u64 ahead = time < stretch->monotonic_then ? 0 : min(time - stretch->monotonic_then, FURTHEST_NS);

	return stretch->began + mul_u64_u64_div_u64(ahead, NSEC_PER_SEC, stretch->rate) + 1;
}

ktime_t skew_offset(struct node_clock *clock)
{
	return clock ? clock->stretch->offset : 0;
}

/* A short true time as the node measures it, rounded down. */
u64 skew_duration(struct node_clock *clock, u32 ns)
{
	return clock ? ns * clock->stretch->rate / NSEC_PER_SEC : ns;
}

/* Turns a true reading of the calendar, the boot time or TAI into the current node's. */
static ktime_t with_offset(ktime_t time, enum tk_offsets which)
{
	struct node_clock *clock = skew_current();

	return clock ? testbed_ktime_mono_to_any(skew_monotonic(clock, time - ktime_mono_to_any(0, which)), which) : time;
}

static void read_monotonic(void (*read)(struct timespec64 *), struct timespec64 *time)
{
	read(time);
	*time = ktime_to_timespec64(skew_monotonic(skew_current(), timespec64_to_ktime(*time)));
}

static void read_calendar(void (*read)(struct timespec64 *), struct timespec64 *time)
{
	read(time);
	*time = ktime_to_timespec64(with_offset(timespec64_to_ktime(*time), TK_OFFS_REAL));
}

ktime_t testbed_ktime_mono_to_any(ktime_t time, enum tk_offsets which)
{
	return ktime_mono_to_any(time, which) + (which == TK_OFFS_BOOT ? 0 : skew_offset(skew_current()));
}

ktime_t testbed_ktime_get(void)
{
	return skew_monotonic(skew_current(), ktime_get());
}

ktime_t testbed_ktime_get_with_offset(enum tk_offsets which)
{
	return with_offset(ktime_get_with_offset(which), which);
}

void testbed_ktime_get_ts64(struct timespec64 *time)
{
	read_monotonic(ktime_get_ts64, time);
}

void testbed_ktime_get_raw_ts64(struct timespec64 *time)
{
	read_monotonic(ktime_get_raw_ts64, time);
}

void testbed_ktime_get_coarse_ts64(struct timespec64 *time)
{
	read_monotonic(ktime_get_coarse_ts64, time);
}

void testbed_ktime_get_real_ts64(struct timespec64 *time)
{
	read_calendar(ktime_get_real_ts64, time);
}

void testbed_ktime_get_coarse_real_ts64(struct timespec64 *time)
{
	read_calendar(ktime_get_coarse_real_ts64, time);
}

time64_t testbed_ktime_get_real_seconds(void)
{
	struct timespec64 time;

	testbed_ktime_get_coarse_real_ts64(&time);
	return time.tv_sec;
}

void testbed_getboottime64(struct timespec64 *time)
{
	getboottime64(time);
	*time = ktime_to_timespec64(timespec64_to_ktime(*time) + skew_offset(skew_current()));
}

/* For the ticks since the boot that `times` returns. */
u64 testbed_jiffies_64_to_clock_t(u64 ticks)
{
	const u64 first = INITIAL_JIFFIES;

	return jiffies_64_to_clock_t(first + skew_monotonic(skew_current(), (ticks - first) * TICK_NSEC) / TICK_NSEC);
}

int testbed_do_adjtimex(struct __kernel_timex *state)
{
	int result = do_adjtimex(state);
	long unit = state->status & STA_NANO ? 1 : NSEC_PER_USEC;
	ktime_t now;

	if (result < 0)
		return result;
	now = with_offset(ktime_set(state->time.tv_sec, state->time.tv_usec * unit), TK_OFFS_REAL);
	state->time.tv_sec = now / NSEC_PER_SEC;
	state->time.tv_usec = now % NSEC_PER_SEC / unit;
	return result;
}

/* A packet is stamped by the true calendar. Its program gets what the node's calendar said at that moment. */
static ktime_t stamp_of_packet(ktime_t stamp)
{
	struct node_clock *clock = skew_current();
	ktime_t boot = ktime_mono_to_real(0);

	/* Some stamps stand for none. */
	if (!clock || stamp < boot)
		return stamp;
	return boot + skew_monotonic(clock, stamp - boot) + stretch_at(clock, stamp - boot)->offset;
}

struct timespec64 testbed_ns_to_timespec64(s64 stamp)
{
	return ns_to_timespec64(stamp_of_packet(stamp));
}

struct __kernel_old_timeval testbed_ns_to_kernel_old_timeval(s64 stamp)
{
	return ns_to_kernel_old_timeval(stamp_of_packet(stamp));
}
