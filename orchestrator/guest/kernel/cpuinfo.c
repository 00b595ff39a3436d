// SPDX-License-Identifier: GPL-2.0 OR MIT
/* /proc/cpuinfo with the fields that programs find on x86-64. The processor is the host's, at the rate of the guest's rdtsc. */
#include <linux/seq_file.h>
#include <asm/cpufeature.h>
#include <asm/processor.h>

struct leaf { u32 eax, ebx, ecx, edx; };

static struct leaf ask_processor(u32 number)
{
	struct leaf leaf;

	asm("cpuid" : "=a"(leaf.eax), "=b"(leaf.ebx), "=c"(leaf.ecx), "=d"(leaf.edx) : "a"(number), "c"(0));
	return leaf;
}

static int show(struct seq_file *file, void *unused)
{
	struct leaf first = ask_processor(0);
	struct leaf name[] = { ask_processor(0x80000002), ask_processor(0x80000003), ask_processor(0x80000004), {} };
	u32 vendor[] = { first.ebx, first.edx, first.ecx, 0 };
	u32 version = ask_processor(1).eax;

	seq_printf(file, "processor\t: 0\nvendor_id\t: %s\n", (char *)vendor);
	seq_printf(file, "cpu family\t: %u\n", (version >> 8 & 0xf) + (version >> 20 & 0xff));
	seq_printf(file, "model\t\t: %u\n", (version >> 4 & 0xf) | (version >> 12 & 0xf0));
	seq_printf(file, "model name\t: %s\nstepping\t: %u\n", strim((char *)name), version & 0xf);
	seq_printf(file, "microcode\t: 0x1\ncpu MHz\t\t: 1000.000\ncache size\t: %u KB\n", ask_processor(0x80000006).ecx >> 16);
	seq_puts(file, "physical id\t: 0\nsiblings\t: 1\ncore id\t\t: 0\ncpu cores\t: 1\napicid\t\t: 0\ninitial apicid\t: 0\n");
	seq_printf(file, "fpu\t\t: yes\nfpu_exception\t: yes\ncpuid level\t: %u\nwp\t\t: yes\nflags\t\t:", first.eax);
	for (int flag = 0; flag < 32 * NCAPINTS; flag++)
		if (cpu_has(&boot_cpu_data, flag) && x86_cap_flags[flag])
			seq_printf(file, " %s", x86_cap_flags[flag]);
	seq_puts(file, "\nbugs\t\t:\nbogomips\t: 2000.00\nclflush size\t: 64\ncache_alignment\t: 64\n");
	seq_puts(file, "address sizes\t: 46 bits physical, 48 bits virtual\npower management:\n\n");
	return 0;
}

static void *next(struct seq_file *file, void *unused, loff_t *position)
{
	++*position;
	return NULL;
}

static void stop(struct seq_file *file, void *unused)
{
}

const struct seq_operations testbed_cpuinfo_op = { .start = single_start, .next = next, .stop = stop, .show = show };
