// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Runs a program one instruction at a time: to count its instructions for busy.c, or to let spin.c look for a spin. The host
 * asks for such a search with SIGWINCH, at a moment of its own choosing, so neither the program nor the rest of the kernel may
 * be able to tell that there was one.
 */
#include <linux/ptrace.h>
#include <linux/sched/signal.h>
#include <linux/uaccess.h>
#include <asm/processor-flags.h>
#include <asm/ptrace-abi.h>
#include <testbed.h>

/* A count comes back to the kernel this often, which shows the host that it is getting on. */
#define STEPS_AT_ONCE 1000
/* This instruction would store the flag that makes the processor step, and a later one would set it for good. */
#define PUSHF 0x9c

/* What the running process is doing. IN_STUB means that it runs the kernel's code for changing its mappings. */
static enum { IN_STUB, RUNNING, COUNTING, SEARCHING } mode;
static unsigned int steps, most_steps;

static bool is_at_pushf(unsigned long address)
{
	u8 opcode;

	return !copy_from_user_nofault(&opcode, (void __user *)address, 1) && opcode == PUSHF;
}

/* The kernel is about to resume a process with this request of ptrace. Returns the request to use. */
int stepping_choose_request(int request)
{
	u64 effort;

	mode = request == PTRACE_SYSEMU ? RUNNING : IN_STUB;
	if (mode == IN_STUB)
		return request;
	steps = 0;
	most_steps = min(busy_instructions_to_count(), STEPS_AT_ONCE);
	effort = busy_last_spin_effort();
	if ((!most_steps && !effort) || is_at_pushf(PT_REGS_IP(current_pt_regs())))
		return request;
	mode = most_steps ? COUNTING : SEARCHING;
	spin_begin_search(effort);
	return PTRACE_SYSEMU_SINGLESTEP;
}

static bool has_stepped(int pid, int status)
{
	siginfo_t signal;

	return mode != RUNNING && status == STOPPED_BY(SIGTRAP) && !ptrace(PTRACE_GETSIGINFO, pid, NULL, &signal) &&
	       signal.si_code == TRAP_TRACE;
}

static bool resume(int pid)
{
	return !ptrace(mode == RUNNING ? PTRACE_SYSEMU : PTRACE_SYSEMU_SINGLESTEP, pid, NULL, NULL);
}

/* The stop is one for the kernel to see. */
static bool finish(int pid, int status)
{
	if (mode == COUNTING)
		busy_note_instructions(steps);
	/* A system call leaves the flags in r11. */
	if (mode != RUNNING && status == STOPPED_BY(SIGTRAP | 0x80))
		ptrace(PTRACE_POKEUSR, pid, (void *)R11,
		       (void *)(ptrace(PTRACE_PEEKUSR, pid, (void *)R11, NULL) & ~X86_EFLAGS_TF));
	mode = IN_STUB;
	return false;
}

/* The process has stopped with this `status`. Says whether the stop was ours alone, and the process runs again. */
bool stepping_resume(int pid, int *status)
{
	bool is_asked = *status == STOPPED_BY(SIGWINCH), is_done = false;
	unsigned long registers[MAX_REG_NR];

	if (mode == IN_STUB)
		return false;
	if (!is_asked && !has_stepped(pid, *status))
		return finish(pid, *status);
	ptrace(PTRACE_GETREGS, pid, NULL, registers);

	if (is_asked && mode == RUNNING) {
		mode = SEARCHING;
		spin_begin_search(status_search_effort());
	} else if (!is_asked && mode == COUNTING) {
		is_done = ++steps == most_steps || is_at_pushf(REGS_IP(registers));
	} else if (!is_asked) {
		enum spin_verdict verdict = spin_examine(pid, registers);

		is_done = verdict == SPIN_FOUND;
		if (verdict == SPIN_NOT_FOUND)
			mode = RUNNING;
	}
	if (is_done) {
		*status = STOPPED_BY(SIGALRM);
		return finish(pid, *status);
	}
	if (mode == SEARCHING && is_at_pushf(REGS_IP(registers)))
		mode = RUNNING;
	return resume(pid);
}
