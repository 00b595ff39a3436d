// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * `testbed replay --until` holds a run at a moment. Until then nothing here has any effect, so the run is the recorded one.
 * From then on no packet crosses a link, and a thread that is about to go back to its program stays here instead.
 * The commands of `testbed exec` are visitors, and do run. So does a program that a visitor's debugger has attached to.
 */
#include <linux/netdevice.h>
#include <linux/sched/signal.h>
#include <kern_util.h>
#include <testbed.h>

bool hold_has_begun(void)
{
	return clock_peek() >= status_hold_moment();
}

/* For veth. */
int testbed___dev_forward_skb(struct net_device *device, struct sk_buff *frame)
{
	if (!hold_has_begun())
		return __dev_forward_skb(device, frame);
	kfree_skb(frame);
	return NET_RX_DROP;
}

void hold_program(void)
{
	sigset_t all, before;

	if (!hold_has_begun() || !thread_is_program() || thread_is_visitor() || current->ptrace)
		return;
	sigfillset(&all);
	sigdelsetmask(&all, sigmask(SIGKILL) | sigmask(SIGSTOP));
	sigprocmask(SIG_SETMASK, &all, &before);
	do {
		set_current_state(TASK_INTERRUPTIBLE);
		schedule();
		/* This is where it is killed, or stops for a debugger. */
		interrupt_end();
	} while (!current->ptrace);
	sigprocmask(SIG_SETMASK, &before, NULL);
	interrupt_end();
}
