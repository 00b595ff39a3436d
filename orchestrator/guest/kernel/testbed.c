// SPDX-License-Identifier: GPL-2.0 OR MIT
/* Makes the guest repeat, lets the seed choose the order of its tasks, and lets the host watch it. */
#include <linux/delay.h>
#include <linux/hash.h>
#include <linux/init.h>
#include <linux/pid_namespace.h>
#include <linux/ptrace.h>
#include <linux/random.h>
#include <linux/sched/rt.h>
#include <linux/sched/signal.h>
#include <linux/sched/stat.h>
#include <linux/timekeeping.h>
#include <linux/timer.h>
#include <linux/utsname.h>
#include <asm/syscall.h>
#include <asm/unistd.h>
#include <kern_util.h>
#include <os.h>
#include <skas.h>
#include <testbed.h>

/*
 * A page that the host shares, so that it can watch the guest without an interrupt, which would change the run.
 * guest/status.rs has the other side.
 */
#define STATUS_DESCRIPTOR 3
static union {
	struct {
		/* The guest writes these. */
		u64 now_ns;
		u64 returns_to_user;
		char host_name[64];
		/* The host writes these. */
		u64 hold_at_ns;
		u64 doorbell;
		u64 preemptions;
	};
	char page[PAGE_SIZE];
} status __aligned(PAGE_SIZE);

#define LOOK_PERIOD (HZ / 50)
/* A task gives way to another after one system call in 2 to this power. */
#define YIELD_BITS 3
/* After so many polls in a row, each further one takes so long. */
#define FREE_POLLS 1000
#define POLL_US 20

static u64 interleaving;

/* The host's entropy stays out. The seed comes in with the command line, which the kernel mixes into its pool. */
ssize_t testbed_getrandom(void *bytes, size_t length, unsigned int flags)
{
	memset(bytes, 0, length);
	return length;
}

/* For names that come from a program. The real one would pad each to 4,096 bytes, one by one. */
char *testbed_strncpy(char *to, const char *from, size_t room)
{
	return memcpy(to, from, min(strnlen(from, room) + 1, room));
}

/* Shows the host the time, and tells the first process when the host has left a message for it. */
static void exchange(void)
{
	static u64 answered;
	u64 doorbell = READ_ONCE(status.doorbell);

	WRITE_ONCE(status.now_ns, ktime_get_coarse_ns());
	if (doorbell != answered) {
		answered = doorbell;
		kill_cad_pid(SIGUSR1, 1);
	}
}

/* The whole guest waits here while it is ahead of the host's limit. It cannot tell that it has. */
static void look(struct timer_list *timer)
{
	exchange();
	while (status.now_ns > READ_ONCE(status.hold_at_ns))
		usleep(1000);
	mod_timer(timer, jiffies + LOOK_PERIOD);
}

static DEFINE_TIMER(looking, look);

/* Page faults, and the calls that allocating makes, have no effect: a longer environment or a fuller folder then changes nothing. */
static bool is_incidental(long call)
{
	return call < 0 || call == __NR_brk || call == __NR_mmap || call == __NR_munmap || call == __NR_mremap ||
	       call == __NR_getdents64;
}

/*
 * Computing takes no time, so no task would ever be preempted and all seeds would run a program's threads in one order.
 * The choice follows from the moment and not from a count.
 */
static bool gives_way(long call)
{
	if (is_incidental(call) || single_task_running() || rt_task(current))
		return false;
	return hash_64(hash_64(clock_peek() ^ interleaving, 32) ^ (u64)current->pid << 16 ^ call, YIELD_BITS) == 0;
}

/*
 * A task that only polls and reads the clock, and never sleeps, is waiting for time to pass, as iperf3 does at the end of a
 * test. At 256 ns a reading, a second of that would take the host a minute.
 */
static void slow_polling(long call)
{
	static struct { pid_t pid; unsigned long sleeps, polls; } tasks[64];
	typeof(&tasks[0]) task = &tasks[current->pid % ARRAY_SIZE(tasks)];
	bool is_poll = call == __NR_select || call == __NR_pselect6 || call == __NR_poll || call == __NR_ppoll ||
		       call == __NR_epoll_wait || call == __NR_epoll_pwait || call == __NR_sched_yield ||
		       syscall_get_return_value(current, &current->thread.regs) == -EAGAIN;

	if (call < 0 || call == __NR_clock_gettime || call == __NR_gettimeofday)
		return;
	if (!is_poll || task->pid != current->pid || task->sleeps != current->nvcsw)
		task->polls = 0;
	else if (++task->polls > FREE_POLLS)
		usleep_range(POLL_US, POLL_US);
	task->pid = current->pid;
	task->sleeps = current->nvcsw;
}

void testbed_handle_syscall(struct uml_pt_regs *registers)
{
	long call = PT_SYSCALL_NR(registers->gp);

	if (!is_incidental(call))
		clock_charge_readings();
	if (call == SEND_AND_WAIT && task_active_pid_ns(current) == &init_pid_ns)
		core_send_and_wait(registers);
	else
		handle_syscall(registers);
}

/* Runs each time that a task is about to go back to its program. */
void testbed_interrupt_end(void)
{
	static u64 preempted;
	u64 preemptions = READ_ONCE(status.preemptions);
	long call = syscall_get_nr(current, &current->thread.regs);

	fault_handle_waiting();
	core_wake_if_crowded();
	exchange();
	slow_polling(call);
	if (preemptions != preempted) {
		preempted = preemptions;
		schedule_timeout_interruptible(1);
	} else if (gives_way(call)) {
		yield();
	}
	interrupt_end();
	clock_publish();
	memcpy(status.host_name, utsname()->nodename, sizeof(status.host_name));
	WRITE_ONCE(status.returns_to_user, status.returns_to_user + 1);
}

static int __init start(void)
{
	if (os_map_memory(&status, STATUS_DESCRIPTOR, 0, PAGE_SIZE, 1, 1, 0))
		panic("this kernel is testbed's guest, and runs only under `testbed up`");
	interleaving = get_random_u64();
	mod_timer(&looking, jiffies + LOOK_PERIOD);
	return 0;
}
late_initcall(start);
