// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * To learn whether a page fault was a read or a write, the guest lets the program run a signal handler, which nearly doubles
 * the fault's cost. So a fault is first taken for the likelier kind, and goes the long way only if it comes again. The pages
 * around it are mapped in the same step.
 */
#include <linux/mm.h>
#include <linux/ptrace.h>
#include <linux/signal.h>
#include <as-layout.h>
#include <kern_util.h>
#include <os.h>
#include <testbed.h>

#define STOPPED_BY(signal) ((signal) << 8 | 0x7f)
/* A wrong guess allocates a private page before its time, so in a larger area it could cost much memory. */
#define LARGEST_WRITABLE (8 << 20)
/* How many pages are mapped together. Those that are written to may have to be copied, or made. */
#define FREE_PAGES 256
#define COPIED_PAGES 8
#define NEW_PAGES 4

/* The last fault that was guessed at, and the pages around it. */
static struct { int pid; unsigned long address, start, end; bool is_write, was_present, is_waiting; } fault;

static pte_t entry_of(unsigned long address)
{
	pte_t *entry = virt_to_pte(current->mm, address);

	return entry ? *entry : __pte(0);
}

static void note(int pid, unsigned long address, const struct vm_area_struct *area)
{
	bool is_write = area->vm_flags & VM_WRITE, was_present = pte_present(entry_of(address));
	bool is_free = !is_write || area->vm_flags & VM_SHARED;
	unsigned long size = PAGE_SIZE * (is_free ? FREE_PAGES : was_present ? COPIED_PAGES : NEW_PAGES);
	unsigned long start = ALIGN_DOWN(address, size);

	fault = (typeof(fault)){ pid, address, max(start, area->vm_start), min(start + size, area->vm_end),
				 is_write, was_present, .is_waiting = true };
}

static bool is_safe_to_guess(const struct vm_area_struct *area)
{
	if (!(area->vm_flags & VM_WRITE))
		return true;
	/* A packet socket's ring, unlike a shared file, does not mind being taken for written. */
	return area->vm_flags & VM_SHARED ? area->vm_flags & VM_MIXEDMAP : area->vm_end - area->vm_start <= LARGEST_WRITABLE;
}

/* The process's registers have yet to be read, so this must not sleep. */
static bool guess(int pid, unsigned long address)
{
	struct vm_area_struct *area;

	if ((fault.pid == pid && fault.address == address) || !mmap_read_trylock(current->mm))
		return false;
	area = vma_lookup(current->mm, address);
	if (area && is_safe_to_guess(area))
		note(pid, address, area);
	mmap_read_unlock(current->mm);
	return fault.is_waiting;
}

/* Passes a fault off as a timer's signal, for which the guest does nothing. */
int testbed_waitpid(int pid, int *status, int options)
{
	int result = waitpid(pid, status, options);
	siginfo_t signal;

	if (result > 0 && *status == STOPPED_BY(SIGSEGV) && !ptrace(PTRACE_GETSIGINFO, pid, NULL, &signal) &&
	    (signal.si_code == SI_KERNEL ? rdtsc_emulate(pid) : guess(pid, (unsigned long)signal.si_addr)))
		*status = STOPPED_BY(SIGALRM);
	return result;
}

void fault_handle_waiting(void)
{
	/* Handling may sleep, and another task may then fault. */
	const typeof(fault) ours = fault;
	int code;

	fault.is_waiting = false;
	if (!ours.is_waiting || handle_page_fault(ours.address, 0, ours.is_write, true, &code))
		return;
	for (unsigned long page = ours.start; page < ours.end; page += PAGE_SIZE) {
		pte_t entry = entry_of(page);
		bool is_usable = pte_young(entry) && (!ours.is_write || (pte_write(entry) && pte_dirty(entry)));

		if ((pte_present(entry) ? !is_usable : !ours.was_present) &&
		    handle_page_fault(page, 0, ours.is_write, true, &code))
			return;
	}
}

/* A child starts with every page marked unused, and each would be mapped only to fault. */
int testbed_map(struct mm_id *process, unsigned long address, unsigned long length, int rights, int file,
		unsigned long long offset)
{
	return rights & UM_PROT_READ ? map(process, address, length, rights, file, offset) : unmap(process, address, length);
}
