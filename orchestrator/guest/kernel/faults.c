// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * To learn whether a page fault was a read or a write, the guest lets the program run a signal handler, which nearly doubles
 * the fault's cost. So a fault is first taken for the likelier kind, and goes the long way only if it comes again. The pages
 * around it are mapped in the same step.
 */
#include <linux/mm.h>
#include <kern_util.h>
#include <testbed.h>

/* A wrong guess allocates a private page before its time, so in a larger area it could cost much memory. */
#define LARGEST_SMALL_AREA (8 << 20)
/* How many pages are mapped together. Those that are written to may have to be copied, or made. */
#define FREE_PAGES 256
#define COPIED_PAGES 8
#define NEW_PAGES 4
/* A heap grows by runs of 2 to this power pages, once its process has so many pages that it could run out of mappings. */
#define RUN_ORDER 6
#define LARGE_PROCESS_PAGES 16384
/* An area that is so many times larger than all the process's pages is no heap, but a sparse table like a sanitizer's. */
#define SPARSE 64

struct guess {
	bool is_write;
	/* How many pages to map. With `is_run`, only those that lie in a row with the faulting one, and new ones are made so. */
	unsigned int pages;
	bool is_run;
};

/* The last fault that was guessed at, and the pages around it. */
static struct { pid_t process; unsigned long address, start, end; struct guess guess; bool was_present, is_waiting; } fault;

static pte_t entry_of(unsigned long address)
{
	pte_t *entry = virt_to_pte(current->mm, address);

	return entry ? *entry : __pte(0);
}

static bool is_large_heap(struct vm_area_struct *area)
{
	unsigned long pages = get_mm_counter(area->vm_mm, MM_ANONPAGES);

	return vma_is_anonymous(area) && pages >= LARGE_PROCESS_PAGES && vma_pages(area) <= SPARSE * pages;
}

/* No `pages` means no guess. */
static struct guess guess_at(struct vm_area_struct *area, pte_t entry)
{
	bool is_shared = area->vm_flags & VM_SHARED;

	/* The program has asked that only the pages that it touches be locked. */
	if (area->vm_flags & VM_LOCKONFAULT)
		return (struct guess){};
	if (!(area->vm_flags & VM_WRITE))
		return (struct guess){ false, FREE_PAGES };
	/* A packet socket's ring, unlike a shared file, does not mind being taken for written. */
	if (is_shared && area->vm_flags & VM_MIXEDMAP)
		return (struct guess){ true, FREE_PAGES };
	if (!is_shared && area->vm_end - area->vm_start <= LARGEST_SMALL_AREA)
		return (struct guess){ true, pte_present(entry) ? COPIED_PAGES : NEW_PAGES };
	/* The page is there, and the host does not have it: the process is a new child, or its mappings were dropped. */
	if (pte_present(entry) && !pte_young(entry))
		return (struct guess){ false, FREE_PAGES, .is_run = true };
	if (is_large_heap(area))
		return (struct guess){ true, 1 << RUN_ORDER, .is_run = true };
	return (struct guess){};
}

/* Says whether the fault is left to fault_handle_waiting. The process's registers have yet to be read, so this must not sleep. */
bool fault_guess(unsigned long address)
{
	pte_t entry = entry_of(address);
	struct vm_area_struct *area;
	struct guess guess;
	bool is_repeat;

	if (!mmap_read_trylock(current->mm))
		return false;
	area = vma_lookup(current->mm, address);
	guess = area ? guess_at(area, entry) : (struct guess){};
	is_repeat = fault.process == current->tgid && fault.address == address && fault.guess.is_write == guess.is_write;
	if (guess.pages && !is_repeat) {
		unsigned long size = guess.pages * PAGE_SIZE, start = ALIGN_DOWN(address, size);

		fault = (typeof(fault)){ current->tgid, address, max(start, area->vm_start), min(start + size, area->vm_end),
					 guess, pte_present(entry), .is_waiting = true };
	}
	mmap_read_unlock(current->mm);
	return fault.is_waiting;
}

/* Makes the next pages that programs are given lie in a row. The page that was freed last is the first to be handed out. */
static void line_up_free_pages(void)
{
	struct page *run = alloc_pages(GFP_HIGHUSER_MOVABLE | __GFP_NORETRY | __GFP_NOWARN, RUN_ORDER);

	if (!run)
		return;
	split_page(run, RUN_ORDER);
	for (int page = (1 << RUN_ORDER) - 1; page >= 0; page--)
		__free_page(run + page);
}

static bool is_in_row(unsigned long page, unsigned long other)
{
	return pte_pfn(entry_of(page)) - pte_pfn(entry_of(other)) == PFN_DOWN(page) - PFN_DOWN(other);
}

void fault_handle_waiting(void)
{
	/* Handling may sleep, and another task may then fault. */
	const typeof(fault) ours = fault;
	const bool is_write = ours.guess.is_write;
	int code;

	fault.is_waiting = false;
	if (!ours.is_waiting)
		return;
	/* A new run is filled in the order of its addresses, the faulting page among the others. */
	if (ours.guess.is_run && is_write)
		line_up_free_pages();
	else if (handle_page_fault(ours.address, 0, is_write, true, &code))
		return;
	for (unsigned long page = ours.start; page < ours.end; page += PAGE_SIZE) {
		pte_t entry = entry_of(page);
		bool is_usable = pte_young(entry) && (!is_write || (pte_write(entry) && pte_dirty(entry)));
		bool is_wanted = pte_present(entry) ? !is_usable : !ours.was_present;

		if (ours.guess.is_run && !is_write)
			is_wanted = is_wanted && is_in_row(page, ours.address);
		if (is_wanted && handle_page_fault(page, 0, is_write, true, &code))
			return;
	}
}
