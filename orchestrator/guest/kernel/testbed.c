// SPDX-License-Identifier: GPL-2.0 OR MIT
/* What happens each time a program enters or leaves the kernel. It makes the guest repeat, and lets the seed order its tasks. */
#include <linux/hash.h>
#include <linux/init.h>
#include <linux/pid_namespace.h>
#include <linux/ptrace.h>
#include <linux/random.h>
#include <linux/sched/rt.h>
#include <linux/sched/signal.h>
#include <linux/sched/stat.h>
#include <asm/syscall.h>
#include <asm/unistd.h>
#include <kern_util.h>
#include <skas.h>
#include <testbed.h>

/* A task gives way to another after one system call in 2 to this power. */
#define YIELD_BITS 3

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

/* Waits for the running program to stop. A stop that has been dealt with here is passed off as a timer's, which the kernel ignores. */
int testbed_waitpid(int pid, int *status, int options)
{
	siginfo_t signal;
	int result;

	do
		result = waitpid(pid, status, options);
	while (result > 0 && stepping_resume(pid, status));

	if (result > 0 && *status == STOPPED_BY(SIGSEGV) && !ptrace(PTRACE_GETSIGINFO, pid, NULL, &signal) &&
	    (signal.si_code == SI_KERNEL ? rdtsc_emulate(pid) : fault_guess(pid, (unsigned long)signal.si_addr)))
		*status = STOPPED_BY(SIGALRM);
	return result;
}

void testbed_handle_syscall(struct uml_pt_regs *registers)
{
	long call = PT_SYSCALL_NR(registers->gp);
	bool reads_clock = call == __NR_clock_gettime || call == __NR_gettimeofday || call == __NR_time;
	unsigned int readings = is_incidental(call) ? 0 : clock_charge_readings();
	u64 began = clock_peek();

	if (call == SEND_AND_WAIT && task_active_pid_ns(current) == &init_pid_ns)
		core_send_and_wait(registers);
	else
		handle_syscall(registers);
	busy_note_call(clock_peek() - began);
	busy_note_readings(readings, reads_clock);
}

/* Runs each time that a task is about to go back to its program. */
void testbed_interrupt_end(void)
{
	long call = syscall_get_nr(current, &current->thread.regs);

	fault_handle_waiting();
	core_wake_if_crowded();
	status_exchange();
	busy_pay();
	if (status_take_preemption())
		schedule_timeout_interruptible(1);
	else if (gives_way(call))
		yield();
	interrupt_end();
	clock_publish(!busy_pays_for_readings());
	status_note_return();
}

static int __init start(void)
{
	interleaving = get_random_u64();
	return 0;
}
late_initcall(start);
