// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * The processor's cycle counter would let real time in: Go's scheduler draws its random numbers from it. So the host is asked to
 * trap the instruction, and programs get the guest's clock, at a cycle a nanosecond.
 */
#include <linux/init.h>
#include <linux/prctl.h>
#include <linux/ptrace.h>
#include <linux/timekeeping.h>
#include <linux/uaccess.h>
#include <asm/ptrace-abi.h>
#include <testbed.h>

#define RDTSC 0x310f
/* And then 0xf9. */
#define RDTSCP 0x010f

bool rdtsc_emulate(int pid)
{
	u8 __user *at = (u8 __user *)ptrace(PTRACE_PEEKUSR, pid, (void *)RIP, NULL);
	u16 opcode;
	u8 last;
	u64 now;

	if (get_user(opcode, (u16 __user *)at) ||
	    (opcode != RDTSC && (opcode != RDTSCP || get_user(last, at + 2) || last != 0xf9)))
		return false;
	busy_note_call(0);
	busy_note_readings(clock_charge_readings(), true);
	now = ktime_get_ns();
	ptrace(PTRACE_POKEUSR, pid, (void *)RAX, (void *)(now & U32_MAX));
	ptrace(PTRACE_POKEUSR, pid, (void *)RDX, (void *)(now >> 32));
	ptrace(PTRACE_POKEUSR, pid, (void *)RIP, at + (opcode == RDTSC ? 2 : 3));
	if (opcode == RDTSCP)
		ptrace(PTRACE_POKEUSR, pid, (void *)RCX, NULL);
	return true;
}

/* For the kernel's own process, which no longer reads the host's clock. Its children inherit that, and no switch has to change it. */
static int __init start(void)
{
	return prctl(PR_SET_TSC, PR_TSC_SIGSEGV);
}
late_initcall(start);
