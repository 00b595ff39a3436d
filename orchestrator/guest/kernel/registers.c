// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * The guest runs a program by tracing it, and at every system call reads and writes all its registers. Seldom has more than
 * one changed in between, so this remembers what each stopped process holds, and leaves out the writes that would change nothing.
 */
#include <linux/elf.h>
#include <linux/err.h>
#include <linux/errno.h>
#include <linux/gfp.h>
#include <linux/init.h>
#include <linux/ptrace.h>
#include <linux/string.h>
#include <linux/uio.h>
#include <asm/ptrace-abi.h>
#include <testbed.h>

#define KNOWN 256
/* More than the vector registers of any processor so far. */
#define MOST_BYTES 16000

/*
 * A process of the host's that has run no program since these were read or written. They are not static, since each
 * such process is a fork of the kernel, and the host would copy them.
 */
static struct stopped {
	int pid;
	unsigned long vectors[MOST_BYTES / sizeof(long)];
} *known;

/* The process whose general registers were read last, unless it has run or been written to since. */
static struct {
	int pid;
	typeof_member(struct uml_pt_regs, gp) general;
} latest;

/* Copies, and says whether that changed anything. The kernel's own functions would take most of the time that is saved. */
__attribute__((target("sse2"), optimize("O3")))
static noinline bool update(unsigned long *__restrict kept, const unsigned long *__restrict given, size_t words)
{
	unsigned long difference = 0;

	for (size_t word = 0; word < words; word++) {
		difference |= kept[word] ^ given[word];
		kept[word] = given[word];
	}
	return difference;
}

/* The call's number matters to the host only if the result tells it to make the call again. */
static long set_general(int pid, unsigned long *given)
{
	long result = given[HOST_AX];
	bool is_known = latest.pid == pid && (result > -ERESTARTSYS || result < -ERESTART_RESTARTBLOCK);

	latest.pid = 0;
	latest.general[HOST_AX] = result;
	latest.general[HOST_ORIG_AX] = given[HOST_ORIG_AX];
	if (is_known && !update(latest.general, given, ARRAY_SIZE(latest.general)))
		return ptrace(PTRACE_POKEUSR, pid, (void *)RAX, (void *)result);
	return ptrace(PTRACE_SETREGS, pid, NULL, given);
}

static long get_general(int pid, unsigned long *taken)
{
	long result = ptrace(PTRACE_GETREGS, pid, NULL, taken);

	latest.pid = result ? 0 : pid;
	update(latest.general, taken, ARRAY_SIZE(latest.general));
	return result;
}

/*
 * Before Linux 6.13 the guest keeps 2,696 bytes of the vector registers, and a host with more (Intel's AMX) refuses to set
 * only a part. Zeros stand for the unused rest.
 */
static long set_vectors(int pid, struct stopped *process, struct kvec *given)
{
	static char padded[MOST_BYTES];
	struct kvec whole = { padded, sizeof(padded) };
	long result;

	if (!update(process->vectors, given->iov_base, given->iov_len / sizeof(long)) && process->pid == pid)
		return 0;
	memcpy(padded, given->iov_base, given->iov_len);
	result = ptrace(PTRACE_SETREGSET, pid, (void *)NT_X86_XSTATE, &whole);
	process->pid = result ? 0 : pid;
	return result;
}

static long get_vectors(int pid, struct stopped *process, struct kvec *taken)
{
	long result = ptrace(PTRACE_GETREGSET, pid, (void *)NT_X86_XSTATE, taken);

	process->pid = result ? 0 : pid;
	update(process->vectors, taken->iov_base, taken->iov_len / sizeof(long));
	return result;
}

long testbed_ptrace(int request, int pid, void *address, void *data)
{
	struct stopped *process = known + pid % KNOWN;
	struct kvec *set = data;

	if (!known)
		return ptrace(request, pid, address, data);
	switch (request) {
	case PTRACE_GETSIGINFO:
		return ptrace(request, pid, address, data);
	case PTRACE_GETREGS:
		return get_general(pid, data);
	case PTRACE_SETREGS:
		return set_general(pid, data);
	case PTRACE_GETREGSET:
	case PTRACE_SETREGSET:
		if ((long)address == NT_X86_XSTATE && set->iov_len <= MOST_BYTES)
			return (request == PTRACE_GETREGSET ? get_vectors : set_vectors)(pid, process, set);
	}
	latest.pid = 0;
	request = stepping_choose_request(request);
	/* That runs only the stub that changes the process's mappings, which is compiled to leave the vectors alone. */
	if (request != PTRACE_CONT || data)
		process->pid = 0;
	return ptrace(request, pid, address, data);
}

static int __init start(void)
{
	known = alloc_pages_exact(KNOWN * sizeof(*known), GFP_KERNEL);
	for (int slot = 0; known && slot < KNOWN; slot++)
		known[slot].pid = 0;
	return 0;
}
subsys_initcall(start);
