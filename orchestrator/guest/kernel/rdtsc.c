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
#include <testbed.h>

#define RDTSC 0x310f
/* And then 0xf9. */
#define RDTSCP 0x010f

bool rdtsc_emulate(unsigned long *registers)
{
	u8 __user *at = (u8 __user *)registers[HOST_IP];
	u16 opcode;
	u8 last;
	u64 now;

	if (get_user(opcode, (u16 __user *)at) ||
	    (opcode != RDTSC && (opcode != RDTSCP || get_user(last, at + 2) || last != 0xf9)))
		return false;
	busy_note_call(0);
	busy_note_readings(clock_charge_readings(), true);
	now = ktime_get_ns();
	registers[HOST_AX] = (u32)now;
	registers[HOST_DX] = now >> 32;
	registers[HOST_IP] += opcode == RDTSC ? 2 : 3;
	if (opcode == RDTSCP)
		registers[HOST_CX] = 0;
	return true;
}

/* For the kernel's own process, which no longer reads the host's clock. Its children inherit that, and no switch has to change it. */
static int __init start(void)
{
	return prctl(PR_SET_TSC, PR_TSC_SIGSEGV);
}
late_initcall(start);
