// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Finds a spin: a loop that comes back to the same registers and the same memory, like `while (!flag);`. Nothing else runs
 * meanwhile, so such a loop would never end, and it makes no difference how often it has gone round. The thread is stopped at
 * one fixed place in the loop, and so the run is the same whenever the search began.
 *
 * A loop that counts is never in the same state twice, and cannot be stopped in a way that repeats.
 */
#include <linux/elf.h>
#include <linux/mm.h>
#include <linux/ptrace.h>
#include <linux/uio.h>
#include <linux/xxhash.h>
#include <testbed.h>

#define LONGEST_LOOP 8192
/* Effort is counted in steps, and hashing so many pages takes about as long as one. */
#define PAGES_PER_STEP 16
/* The same registers may come up at a few places of one loop, with different stacks. */
#define MOST_MISMATCHES 4

static struct {
	u64 effort, spent;
	/* Hashes: of the registers at the first step, and of all else when those first came up again. */
	u64 first_registers, first_memory;
	/* The steps since then. */
	unsigned int length, mismatches;
	/* Once the loop is known: the steps to its fixed place, and that place's registers. */
	unsigned int steps_left;
	u64 place;
} search;

/* The hash of the registers after each of those steps. */
static u64 trace[LONGEST_LOOP];

void spin_begin_search(u64 effort)
{
	search = (typeof(search)){ effort };
}

/* The host lets a program write only to pages that are marked dirty. Any other write is a fault, which ends the search. */
static int hash_page(pte_t *entry, unsigned long address, void *hash)
{
	if (pte_present(*entry) && pte_write(*entry) && pte_dirty(*entry))
		*(u64 *)hash = xxh64(page_address(pte_page(*entry)), PAGE_SIZE, *(u64 *)hash);
	return 0;
}

static u64 hash_memory_and_vectors(int pid)
{
	static char vectors[PAGE_SIZE];
	struct kvec taken = { vectors, sizeof(vectors) };
	u64 hash;

	ptrace(PTRACE_GETREGSET, pid, (void *)NT_X86_XSTATE, &taken);
	hash = xxh64(vectors, taken.iov_len, 0);
	apply_to_existing_page_range(current->mm, 0, TASK_SIZE, hash_page, &hash);
	return hash;
}

/* Compares the loop as it looks from two of its steps. */
static int compare_from(unsigned int one, unsigned int other)
{
	for (unsigned int step = 0; step < search.length; step++) {
		u64 left = trace[(one + step) % search.length], right = trace[(other + step) % search.length];

		if (left != right)
			return left < right ? -1 : 1;
	}
	return 0;
}

/* The fixed place is the step from which the loop's hashes sort first. The thread is at step 0. */
static enum spin_verdict choose_place(void)
{
	unsigned int best = 0;

	for (unsigned int step = 1; step < search.length; step++) {
		int order = compare_from(step, best);

		if (!order)
			return SPIN_NOT_FOUND;
		if (order < 0)
			best = step;
	}
	search.place = trace[best];
	search.steps_left = best ?: search.length;
	return SPIN_UNDECIDED;
}

/* Takes the thread's registers after each step. */
enum spin_verdict spin_examine(int pid, const unsigned long *registers)
{
	u64 hash = xxh64(registers, MAX_REG_OFFSET, 0);

	if (search.steps_left) {
		if (--search.steps_left)
			return SPIN_UNDECIDED;
		/* From the fixed place, the next search has to go round twice. */
		busy_note_spin(search.place, 2 * search.spent);
		return SPIN_FOUND;
	}
	if (!search.spent++) {
		search.first_registers = hash;
		return SPIN_UNDECIDED;
	}
	if (hash == search.first_registers) {
		u64 memory;

		search.spent += get_mm_rss(current->mm) / PAGES_PER_STEP;
		if (search.spent > search.effort)
			return SPIN_NOT_FOUND;
		memory = hash_memory_and_vectors(pid);
		if (!search.length)
			search.first_memory = memory;
		else if (memory == search.first_memory)
			return choose_place();
		else if (++search.mismatches == MOST_MISMATCHES)
			return SPIN_NOT_FOUND;
	} else if (!search.length) {
		return search.spent < min_t(u64, search.effort, LONGEST_LOOP) ? SPIN_UNDECIDED : SPIN_NOT_FOUND;
	}
	if (search.length == LONGEST_LOOP || search.spent > search.effort)
		return SPIN_NOT_FOUND;
	trace[search.length++] = hash;
	return SPIN_UNDECIDED;
}
