// SPDX-License-Identifier: GPL-2.0 OR MIT
/* The kernel's side of the page that clock.h describes. */
#include <linux/binfmts.h>
#include <linux/init.h>
#include <linux/mm.h>
#include <linux/time-internal.h>
#include <linux/timekeeping.h>
#include <asm/elf.h>
#include <kern_util.h>
#include <testbed-clock.h>
#include <testbed-skew.h>
#include <testbed.h>

static struct clock_page *page;

/* With interrupts off, reading the clock does not move it. */
u64 clock_peek(void)
{
	unsigned long flags;
	u64 now;

	local_irq_save(flags);
	now = ktime_get_ns();
	local_irq_restore(flags);
	return now;
}

/* Moves the clock on for the readings that programs have made from the page, and returns their number. */
unsigned int clock_charge_readings(void)
{
	u64 readings = min_t(u64, xchg(&page->readings, 0), MOST_READINGS);

	if (readings)
		time_travel_ndelay(readings * READING_NS);
	return readings;
}

void clock_publish(bool may_read_page)
{
	static u64 published_ns;
	struct node_clock *clock = skew_current();

	page->most_readings = may_read_page ? MOST_READINGS : 0;
	if (clock_peek() != published_ns) {
		clock_charge_readings();
		published_ns = clock_peek();
	}
	page->monotonic_ns = skew_monotonic(clock, published_ns);
	page->coarse_ns = skew_monotonic(clock, ktime_get_coarse_ns());
	page->calendar_offset_ns = ktime_mono_to_real(0) + skew_offset(clock);
	page->reading_ns = skew_duration(clock, READING_NS);
}

/* Maps the page into a new program, beside the code that reads it. */
int testbed_setup_additional_pages(struct linux_binprm *program, int uses_interpreter)
{
	static const struct vm_special_mapping mapping = { .name = "[vvar]" };
	const unsigned long flags = VM_READ | VM_WRITE | VM_SHARED | VM_MAYREAD | VM_MAYWRITE | VM_MAYSHARE;
	const unsigned long address = um_vdso_addr - PAGE_SIZE;
	struct vm_area_struct *area;
	int error, code;

	mmap_write_lock(current->mm);
	area = _install_special_mapping(current->mm, address, PAGE_SIZE, flags, &mapping);
	error = PTR_ERR_OR_ZERO(area) ?:
		remap_pfn_range(area, address, PHYS_PFN(__pa(page)), PAGE_SIZE, PAGE_SHARED);
	mmap_write_unlock(current->mm);
	/* Residents share both pages on the host. If they were left to a fault, a program could tell whether it was one. */
	return error ?: arch_setup_additional_pages(program, uses_interpreter) ?:
		handle_page_fault(address, 0, true, true, &code) ?: handle_page_fault(um_vdso_addr, 0, false, true, &code);
}

static int __init start(void)
{
	page = (struct clock_page *)get_zeroed_page(GFP_KERNEL | __GFP_NOFAIL);
	return 0;
}
subsys_initcall(start);
