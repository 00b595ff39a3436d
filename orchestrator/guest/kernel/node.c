// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Which node a task belongs to, and the requests by which testbed controls a node's disk and clock. They are options of prctl,
 * so they need no file that a node could see or cover. ../../sandbox/src/guest_kernel.rs has the other side.
 */
#include <linux/pid_namespace.h>
#include <linux/sched.h>
#include <linux/security.h>
#include <linux/version.h>
#include <testbed-skew.h>
#include <testbed.h>

/* testbed's supervisor is at level 0, its keeper at level 1, and each node's init is the first process at level 2. */
#define NODE_LEVEL 2

enum request { OPEN_DISK = 0x7e570000, HINDER_DISK, CUT_POWER, TAKE_STRAY_FILE, SET_CLOCK, BECOME_VISITOR };

pid_t node_of_program(void)
{
	struct pid *id = task_pid(current);

	if (!id || id->level < NODE_LEVEL || id->numbers[NODE_LEVEL].nr == 1)
		return 0;
	return id->numbers[NODE_LEVEL].ns->child_reaper->pid;
}

/* ENOSYS leaves the call to the rest of prctl, which knows none of these options. */
int testbed_cap_task_prctl(int option, unsigned long first, unsigned long second, unsigned long third, unsigned long fourth)
{
	if (option < OPEN_DISK || node_of_program())
		return cap_task_prctl(option, first, second, third, fourth);
	switch (option) {
	case OPEN_DISK:
		return disk_open(first, second);
	case HINDER_DISK:
		return disk_hinder(first, second, third);
	case CUT_POWER:
		return power_cut(first, second);
	case TAKE_STRAY_FILE:
		return power_take_stray_file(first, (char __user *)second);
	case BECOME_VISITOR:
		thread_become_visitor();
		return 0;
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 13, 0)
	case SET_CLOCK:
		return timers_set_clock(first, second, third);
#endif
	default:
		return -ENOSYS;
	}
}
