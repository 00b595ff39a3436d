// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * The timers and time-outs of a node that has its own clock (skew.c).
 *
 * The kernel keeps a set of timer queues for each processor. Such a node gets a set too, as if it were one more processor, and
 * all that is queued there is in the node's time. So the kernel's code for intervals, remaining times and restarted calls
 * needs no change, and a jump or a new rate needs none to the timers. One true timer, the alarm, stands for the first of them.
 */
#include <linux/kthread.h>
#include <linux/sched.h>
#include <linux/slab.h>
#include <testbed.h>
#include <testbed-skew.h>

/* Programs use only the first half of a processor's queues: those whose timers fire in the interrupt. */
#define QUEUES HRTIMER_BASE_MONOTONIC_SOFT
#define for_each_queue(queue, set) \
	for (struct hrtimer_clock_base *queue = (set)->clock_base; queue < (set)->clock_base + QUEUES; queue++)

/* It is never freed, since a timer may be cancelled after its node has gone. */
struct node_timers {
	struct node_clock clock;
	struct hrtimer_cpu_base queues;
	struct hrtimer alarm;
};

DECLARE_PER_CPU(struct hrtimer_cpu_base, hrtimer_bases);
/* The programs that wait on a socket with a time-out, in nodes that have no clock yet. */
static DECLARE_WAIT_QUEUE_HEAD(waiting_in_ticks);

/* A timer's node, by which its timers are found when the node gets a clock. It fills the padding, which hrtimer_init clears. */
static pid_t *node_of(struct hrtimer *timer)
{
	static_assert(offsetofend(struct hrtimer, is_hard) + sizeof(pid_t) == sizeof(*timer));
	return (pid_t *)(timer + 1) - 1;
}

static struct node_timers *timers_of(pid_t node)
{
	struct node_clock *clock = skew_clock_of(node);

	return clock ? container_of(clock, struct node_timers, clock) : NULL;
}

static struct hrtimer *first_in(struct hrtimer_clock_base *queue)
{
	struct timerqueue_node *first = timerqueue_getnext(&queue->active);

	return first ? container_of(first, struct hrtimer, node) : NULL;
}

static void set_alarm(struct node_timers *timers)
{
	ktime_t earliest = KTIME_MAX, latest = KTIME_MAX;

	for_each_queue(queue, &timers->queues) {
		struct hrtimer *first = first_in(queue);

		if (first && hrtimer_get_expires(first) - queue->offset < latest) {
			earliest = hrtimer_get_softexpires(first) - queue->offset;
			latest = hrtimer_get_expires(first) - queue->offset;
		}
	}
	if (latest == KTIME_MAX)
		return;
	earliest = skew_true_time(&timers->clock, earliest);
	hrtimer_start_range_ns(&timers->alarm, earliest, skew_true_time(&timers->clock, latest) - earliest, HRTIMER_MODE_ABS);
}

static enum hrtimer_restart fire_due_timers(struct hrtimer *alarm)
{
	struct node_timers *timers = container_of(alarm, struct node_timers, alarm);
	ktime_t now = skew_monotonic(&timers->clock, ktime_get());
	struct hrtimer *timer;

	skew_acting = &timers->clock;
	for_each_queue(queue, &timers->queues) {
		while ((timer = first_in(queue)) && hrtimer_get_softexpires(timer) <= now + queue->offset) {
			hrtimer_try_to_cancel(timer);
			if (timer->function(timer) == HRTIMER_RESTART)
				hrtimer_restart(timer);
		}
	}
	skew_acting = NULL;
	set_alarm(timers);
	return HRTIMER_NORESTART;
}

/* Notes that the timer is a program's, and takes it off the true clock if its node has another. Returns that node's timers. */
static struct node_timers *adopt(struct hrtimer *timer)
{
	struct node_timers *timers;

	if (!*node_of(timer) && in_task())
		*node_of(timer) = node_of_program();
	timers = timers_of(*node_of(timer));
	if (timers && timer->base->cpu_base != &timers->queues) {
		hrtimer_try_to_cancel(timer);
		timer->base = &timers->queues.clock_base[timer->base->index % QUEUES];
	}
	return timers;
}

void testbed_hrtimer_init(struct hrtimer *timer, clockid_t which, enum hrtimer_mode mode)
{
	hrtimer_init(timer, which, mode);
	adopt(timer);
}

void testbed_hrtimer_start_range_ns(struct hrtimer *timer, ktime_t time, u64 slack, enum hrtimer_mode mode)
{
	struct node_timers *timers;

	guard(irqsave)();
	timers = adopt(timer);
	hrtimer_start_range_ns(timer, time, slack, mode);
	if (timers)
		set_alarm(timers);
}

/* A periodic timer is in no queue between its expiry and the program's reading, so its node may have got a clock meanwhile. */
u64 testbed_hrtimer_forward(struct hrtimer *timer, ktime_t now, ktime_t interval)
{
	struct hrtimer_clock_base *before = timer->base;

	adopt(timer);
	return hrtimer_forward(timer, timer->base == before ? now : timer->base->get_time(), interval);
}

void testbed_hrtimer_sleeper_start_expires(struct hrtimer_sleeper *sleeper, enum hrtimer_mode mode)
{
	ktime_t earliest = hrtimer_get_softexpires(&sleeper->timer);

	testbed_hrtimer_start_range_ns(&sleeper->timer, earliest, hrtimer_get_expires(&sleeper->timer) - earliest, mode);
}

int testbed_schedule_hrtimeout_range_clock(ktime_t *time, u64 slack, enum hrtimer_mode mode, clockid_t which)
{
	struct hrtimer_sleeper sleeper;

	if (!time || !*time)
		return schedule_hrtimeout_range_clock(time, slack, mode, which);
	hrtimer_init_sleeper_on_stack(&sleeper, which, mode);
	testbed_hrtimer_start_range_ns(&sleeper.timer, *time, slack, mode);
	if (sleeper.task)
		schedule();
	hrtimer_cancel(&sleeper.timer);
	__set_current_state(TASK_RUNNING);
	return sleeper.task ? -EINTR : 0;
}

int testbed_schedule_hrtimeout_range(ktime_t *time, u64 slack, enum hrtimer_mode mode)
{
	return testbed_schedule_hrtimeout_range_clock(time, slack, mode, CLOCK_MONOTONIC);
}

int testbed_schedule_hrtimeout(ktime_t *time, enum hrtimer_mode mode)
{
	return testbed_schedule_hrtimeout_range(time, 0, mode);
}

/* Sockets count their time-outs in the kernel's ticks. A wait that is woken early starts again with the ticks that are left. */
long testbed_schedule_timeout(long ticks)
{
	DECLARE_WAITQUEUE(entry, current);
	struct node_clock *clock = skew_current();
	ktime_t end;

	if (ticks <= 0 || ticks > KTIME_MAX / 2 / TICK_NSEC)
		return schedule_timeout(ticks);
	if (!clock) {
		add_wait_queue(&waiting_in_ticks, &entry);
		ticks = schedule_timeout(ticks);
		remove_wait_queue(&waiting_in_ticks, &entry);
		return ticks;
	}
	end = skew_monotonic(clock, clock_peek()) + ticks * TICK_NSEC;
	testbed_schedule_hrtimeout(&end, HRTIMER_MODE_ABS);
	/* As in the kernel's own, what is left falls by one at each tick, however often the wait is woken. */
	end = end / TICK_NSEC - skew_monotonic(clock, clock_peek()) / TICK_NSEC;
	return max(end, 0);
}

long testbed_wait_woken(struct wait_queue_entry *entry, unsigned int state, long ticks)
{
	set_current_state(state);
	if (!(entry->flags & WQ_FLAG_WOKEN) && !kthread_should_stop_or_park())
		ticks = testbed_schedule_timeout(ticks);
	__set_current_state(TASK_RUNNING);
	entry->flags &= ~WQ_FLAG_WOKEN;
	return ticks;
}

static ktime_t read_calendar(void)
{
	return testbed_ktime_get_with_offset(TK_OFFS_REAL);
}

static ktime_t read_boot_time(void)
{
	return testbed_ktime_get_with_offset(TK_OFFS_BOOT);
}

static ktime_t read_tai(void)
{
	return testbed_ktime_get_with_offset(TK_OFFS_TAI);
}

/* Until now the node's time has been the true one, so its timers move over as they are. */
static void adopt_running_timers(struct hrtimer_clock_base *queue)
{
	for (struct timerqueue_node *next = timerqueue_getnext(&queue->active); next;) {
		struct hrtimer *timer = container_of(next, struct hrtimer, node);

		next = timerqueue_iterate_next(next);
		if (*node_of(timer) == current->pid) {
			adopt(timer);
			hrtimer_restart(timer);
		}
	}
}

static void start_clock(struct node_timers *timers, ktime_t gain)
{
	static ktime_t (*const readers[QUEUES])(void) = { testbed_ktime_get, read_calendar, read_boot_time, read_tai };

	skew_start(&timers->clock, gain);
	hrtimer_init(&timers->alarm, CLOCK_MONOTONIC, HRTIMER_MODE_ABS);
	timers->alarm.function = fire_due_timers;
	timers->queues.online = true;
	for_each_queue(queue, this_cpu_ptr(&hrtimer_bases)) {
		timers->queues.clock_base[queue->index] = (struct hrtimer_clock_base){
			.cpu_base = &timers->queues,
			.index = queue->index,
			.clockid = queue->clockid,
			.get_time = readers[queue->index],
		};
		adopt_running_timers(queue);
	}
	wake_up_all(&waiting_in_ticks);
}

/* Sets the clock of the calling init's programs. `drift` is in nanoseconds a second, and `gain` counts only the first time. */
int timers_set_clock(ktime_t offset, s64 drift, ktime_t gain)
{
	struct node_timers *timers = timers_of(current->pid) ?: kzalloc(sizeof(*timers), GFP_KERNEL | __GFP_NOFAIL);
	struct hrtimer_clock_base *queues = timers->queues.clock_base;
	bool jumps;

	guard(irqsave)();
	if (!timers->clock.stretch)
		start_clock(timers, gain);
	jumps = offset != skew_offset(&timers->clock);
	skew_change(&timers->clock, offset, drift);
	skew_acting = &timers->clock;
	queues[HRTIMER_BASE_REALTIME].offset = testbed_ktime_mono_to_any(0, TK_OFFS_REAL);
	queues[HRTIMER_BASE_BOOTTIME].offset = testbed_ktime_mono_to_any(0, TK_OFFS_BOOT);
	queues[HRTIMER_BASE_TAI].offset = testbed_ktime_mono_to_any(0, TK_OFFS_TAI);
	if (jumps)
		timerfd_clock_was_set();
	skew_acting = NULL;
	set_alarm(timers);
	return 0;
}

/* A jump cancels only the timers of its own node. */
bool timers_is_of_acting_clock(struct hrtimer *timer)
{
	return skew_clock_of(*node_of(timer)) == skew_acting;
}
