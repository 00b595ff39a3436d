/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* A node's own clock. Where a function takes one, NULL stands for the true clock. */
#include <linux/hrtimer.h>
#include <linux/timekeeping.h>
#include <testbed-node.h>

struct __kernel_timex;

struct node_clock {
	struct pid *init;
	struct stretch *stretch;
};

/* skew.c */
/* The clock on whose behalf the kernel is working, whatever task it has interrupted. */
extern struct node_clock *skew_acting;
struct node_clock *skew_clock_of(pid_t node);
struct node_clock *skew_current(void);
void skew_start(struct node_clock *clock, ktime_t gain);
void skew_change(struct node_clock *clock, ktime_t offset, s64 drift);
ktime_t skew_monotonic(struct node_clock *clock, ktime_t time);
ktime_t skew_true_time(struct node_clock *clock, ktime_t time);
ktime_t skew_offset(struct node_clock *clock);
u64 skew_duration(struct node_clock *clock, u32 ns);

int testbed_do_adjtimex(struct __kernel_timex *state);
void testbed_getboottime64(struct timespec64 *time);
u64 testbed_jiffies_64_to_clock_t(u64 ticks);
ktime_t testbed_ktime_get(void);
void testbed_ktime_get_coarse_real_ts64(struct timespec64 *time);
void testbed_ktime_get_coarse_ts64(struct timespec64 *time);
void testbed_ktime_get_raw_ts64(struct timespec64 *time);
time64_t testbed_ktime_get_real_seconds(void);
void testbed_ktime_get_real_ts64(struct timespec64 *time);
void testbed_ktime_get_ts64(struct timespec64 *time);
ktime_t testbed_ktime_get_with_offset(enum tk_offsets which);
ktime_t testbed_ktime_mono_to_any(ktime_t time, enum tk_offsets which);
struct __kernel_old_timeval testbed_ns_to_kernel_old_timeval(s64 stamp);
struct timespec64 testbed_ns_to_timespec64(s64 stamp);

/* timers.c */
int timers_set_clock(ktime_t offset, s64 drift, ktime_t gain);
bool timers_is_of_acting_clock(struct hrtimer *timer);

u64 testbed_hrtimer_forward(struct hrtimer *timer, ktime_t now, ktime_t interval);
void testbed_hrtimer_init(struct hrtimer *timer, clockid_t which, enum hrtimer_mode mode);
void testbed_hrtimer_sleeper_start_expires(struct hrtimer_sleeper *sleeper, enum hrtimer_mode mode);
void testbed_hrtimer_start_range_ns(struct hrtimer *timer, ktime_t time, u64 slack, enum hrtimer_mode mode);
int testbed_schedule_hrtimeout(ktime_t *time, enum hrtimer_mode mode);
int testbed_schedule_hrtimeout_range(ktime_t *time, u64 slack, enum hrtimer_mode mode);
int testbed_schedule_hrtimeout_range_clock(ktime_t *time, u64 slack, enum hrtimer_mode mode, clockid_t which);
long testbed_schedule_timeout(long ticks);
long testbed_wait_woken(struct wait_queue_entry *entry, unsigned int state, long ticks);
