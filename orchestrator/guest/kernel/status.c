// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * A page that the host shares, so that it can watch the guest without an interrupt, which would change the run.
 * ../src/status.rs has the other side.
 */
#include <linux/init.h>
#include <linux/sched/signal.h>
#include <linux/timekeeping.h>
#include <linux/timer.h>
#include <linux/utsname.h>
#include <os.h>
#include <testbed.h>

#define STATUS_DESCRIPTOR 3
#define LOOK_PERIOD (HZ / 50)

struct names {
	char program[TASK_COMM_LEN];
	char host_name[64];
};

static union {
	struct {
		/* The guest writes these. */
		u64 now_ns;
		u64 returns_to_user;
		/* The thread that ran last, and its process on the host, which may be the kernel's own. */
		u64 host_process;
		struct names running;
		/* The thread that busy.c has charged most, and how much. */
		u64 charged_ns;
		struct names charged;
		/* The host writes these. */
		u64 pace_limit_ns;
		u64 doorbell;
		u64 preemptions;
		u64 search_effort;
		u64 hold_moment_ns;
	};
	char page[PAGE_SIZE];
} status __aligned(PAGE_SIZE);

static int kernels_process;

/* Shows the host the time, and tells the first process when the host has left a message for it. */
void status_exchange(void)
{
	static u64 answered;
	u64 doorbell = READ_ONCE(status.doorbell);

	WRITE_ONCE(status.now_ns, ktime_get_coarse_ns());
	if (doorbell != answered) {
		answered = doorbell;
		kill_cad_pid(SIGUSR1, 1);
	}
}

static void name_current_thread(struct names *names)
{
	memcpy(names->program, current->group_leader->comm, sizeof(names->program));
	memcpy(names->host_name, utsname()->nodename, sizeof(names->host_name));
}

/* The current thread has now been charged so much in all. */
void status_note_charge(u64 total_ns)
{
	if (total_ns <= status.charged_ns)
		return;
	status.charged_ns = total_ns;
	name_current_thread(&status.charged);
}

void status_note_return(void)
{
	struct mm_id *process = &current->mm->context.id;

	WRITE_ONCE(status.host_process, is_resident(process) ? kernels_process : process->pid);
	name_current_thread(&status.running);
	WRITE_ONCE(status.returns_to_user, status.returns_to_user + 1);
}

/* Whether the host has asked, since the last call, that the running thread be made to wait. */
bool status_take_preemption(void)
{
	static u64 taken;
	u64 asked = READ_ONCE(status.preemptions);

	return xchg(&taken, asked) != asked;
}

u64 status_search_effort(void)
{
	return READ_ONCE(status.search_effort);
}

/* See hold.c. The page has zero for never. */
u64 status_hold_moment(void)
{
	return status.hold_moment_ns ?: U64_MAX;
}

/* The whole guest waits here while it is ahead of the host's limit. It cannot tell that it has. */
static void look(struct timer_list *timer)
{
	status_exchange();
	while (status.now_ns > READ_ONCE(status.pace_limit_ns))
		usleep(1000);
	mod_timer(timer, jiffies + LOOK_PERIOD);
}

static DEFINE_TIMER(looking, look);

static int __init start(void)
{
	if (os_map_memory(&status, STATUS_DESCRIPTOR, 0, PAGE_SIZE, 1, 1, 0))
		panic("this kernel is testbed's guest, and runs only under `testbed up`");
	kernels_process = os_getpid();
	mod_timer(&looking, jiffies + LOOK_PERIOD);
	return 0;
}
late_initcall(start);
