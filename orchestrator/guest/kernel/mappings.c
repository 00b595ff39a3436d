// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * A program has one mapping on the host for each run of pages that also lie side by side in the guest's memory, and the host
 * allows a process only vm.max_map_count of them, usually 65,530. But they are only a cache of the guest's page tables: a page
 * that is marked unused is not mapped, and the next fault maps it again. So when the host refuses a mapping, all are dropped.
 * faults.c keeps large heaps in long runs, which makes that rare.
 */
#include <linux/mm.h>
#include <os.h>
#include <testbed.h>

/* If the host refuses a process that has fewer pages mapped, it is short of memory and not of mappings. */
#define FEWEST_PAGES 1000

int testbed_unmap(struct mm_id *process, unsigned long address, unsigned long length)
{
	if (!is_resident(process))
		return unmap(process, address, length);
	resident_change(process, CHANGE_UNMAP, address, length, 0, 0, 0);
	return 0;
}

int testbed_protect(struct mm_id *process, unsigned long address, unsigned long length, unsigned int rights)
{
	if (!is_resident(process))
		return protect(process, address, length, rights);
	resident_change(process, CHANGE_RIGHTS, address, length, rights, 0, 0);
	return 0;
}

int testbed_map(struct mm_id *process, unsigned long address, unsigned long length, int rights, int file,
		unsigned long long offset)
{
	/* A child starts with every page marked unused, and each would be mapped only to fault. */
	if (!(rights & UM_PROT_READ))
		return testbed_unmap(process, address, length);
	if (!is_resident(process))
		return map(process, address, length, rights, file, offset);
	resident_change(process, CHANGE_MAP, address, length, rights, file, offset);
	return 0;
}

static int mark_unused(pte_t *entry, unsigned long address, void *count)
{
	if (pte_present(*entry) && pte_young(*entry)) {
		*entry = pte_mkold(*entry);
		++*(unsigned long *)count;
	}
	return 0;
}

static int mark_new(pte_t *entry, unsigned long address, void *unused)
{
	if (pte_present(*entry))
		set_pte_at(current->mm, address, entry, *entry);
	return 0;
}

/* For a program that has moved to a new process. If it were left to fault its pages in, it could tell when it had moved. */
void mappings_make_again(void)
{
	apply_to_existing_page_range(current->mm, 0, TASK_SIZE, mark_new, NULL);
}

/* Has the host make the changes to the current process's mappings that are waiting. */
int testbed_syscall_stub_flush(struct mm_id *process)
{
	int error = syscall_stub_flush(process);
	unsigned long dropped = 0;

	if (error != -ENOMEM)
		return error;
	apply_to_existing_page_range(current->mm, 0, TASK_SIZE, mark_unused, &dropped);
	unmap(process, 0, TASK_SIZE);
	return syscall_stub_flush(process) ?: dropped < FEWEST_PAGES ? error : 0;
}

/* The kernel would print each refusal, and programs can read its log. One that we cannot mend is printed by our caller. */
int testbed__printk(const char *format, ...)
{
	return 0;
}

void testbed_print_hex_dump(void)
{
}
