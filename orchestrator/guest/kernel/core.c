// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * The core sends and then waits for nearly every packet, and entering the kernel costs more than either. So one call does both.
 * ../../engine/src/socket.rs has the other side.
 */
#include <linux/netdevice.h>
#include <linux/sched/signal.h>
#include <linux/syscalls.h>
#include <testbed.h>

/* The core may leave its rings unwatched for a moment. So that none overflows, so many frames end any wait. */
#define MOST_FRAMES 64

static struct task_struct *waiting;
static unsigned int frames_before;

static unsigned int frames(void)
{
	return this_cpu_read(softnet_data.processed);
}

static bool is_crowded(void)
{
	return frames() - frames_before > MOST_FRAMES;
}

void core_send_and_wait(struct uml_pt_regs *call)
{
	long count = UPT_SYSCALL_ARG3(call), sent;

	frames_before = frames();
	sent = sys_sendmmsg(UPT_SYSCALL_ARG1(call), (void __user *)UPT_SYSCALL_ARG2(call), count, MSG_DONTWAIT);
	if (sent == count && !is_crowded()) {
		waiting = current;
		sys_ppoll((void __user *)UPT_SYSCALL_ARG4(call), UPT_SYSCALL_ARG5(call),
			  (void __user *)UPT_SYSCALL_ARG6(call), NULL, 0);
		waiting = NULL;
	}
	UPT_SYSCALL_NR(call) = SEND_AND_WAIT;
	PT_REGS_SET_SYSCALL_RETURN(&current->thread.regs, sent);
}

void core_wake_if_crowded(void)
{
	if (waiting && is_crowded())
		set_notify_signal(waiting);
}
