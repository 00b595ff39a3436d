// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * The model of processor that programs see. Libraries choose their code by it, so a run repeats on another host only if that
 * shows the same one. Where the host can trap `cpuid`, programs get a fixed model with the features of x86-64-v3, less any that
 * the host lacks. /proc/cpuinfo shows that model in any case, at the rate of the guest's rdtsc.
 */
#include <linux/init.h>
#include <linux/ptrace.h>
#include <linux/seq_file.h>
#include <linux/uaccess.h>
#include <asm/cpufeature.h>
#include <asm/prctl.h>
#include <asm/processor.h>
#include <asm/unistd.h>
#include <testbed.h>

#define CPUID 0xa20f
#define EXTENDED 0x80000000
/* This leaf has the size of the vector registers, which programs save by the host's instructions. So it is always the host's. */
#define SAVED_STATE 0xd
#define STATE_PARTS 32
#define NAME_LEAVES 3

struct leaf { u32 eax, ebx, ecx, edx; };

/* An AMD, since the C library asks an Intel hundreds of questions about its caches each time that a program starts. */
static struct leaf basic[SAVED_STATE + 1] = {
	[0] = { SAVED_STATE, 0x68747541, 0x444d4163, 0x69746e65 },
	/* Up to SSE4.2, with AES, PCLMULQDQ, XSAVE, AVX, FMA, F16C, MOVBE and RDRAND. */
	[1] = { 0x00830f10, 0x00010800, 0x7ed83203, 0x078bfbff },
	/* BMI1, AVX2, BMI2, RDSEED and ADX. */
	[7] = { .ebx = 0x000c0128 },
}, extended[] = {
	[0] = { EXTENDED + 8, 0x68747541, 0x444d4163, 0x69746e65 },
	/* LAHF, LZCNT and PREFETCHW; SYSCALL, NX, RDTSCP and 64 bits. */
	[1] = { 0x00830f10, 0, 0x00000121, 0x28100800 },
	/* Caches of 32 KiB, 512 KiB and 16 MiB. */
	[5] = { .ecx = 0x20080140, .edx = 0x20080140 },
	[6] = { .ecx = 0x02006140, .edx = 0x00808140 },
	/* The cycle counter has a constant rate. */
	[7] = { .edx = 0x100 },
	/* The widths of addresses. */
	[8] = { 0x302e },
}, saved_state[STATE_PARTS];

/* With `guest: { processor: host }`. */
static bool shows_host;

static struct leaf ask_host(u32 number, u32 part)
{
	struct leaf leaf;

	asm volatile("cpuid" : "=a"(leaf.eax), "=b"(leaf.ebx), "=c"(leaf.ecx), "=d"(leaf.edx) : "a"(number), "c"(part));
	return leaf;
}

static struct leaf ask_model(u32 number, u32 part)
{
	if (shows_host)
		return ask_host(number, part);
	if (number == SAVED_STATE)
		return part < STATE_PARTS ? saved_state[part] : (struct leaf){};
	if (number < ARRAY_SIZE(basic) && (number != 7 || !part))
		return basic[number];
	return number - EXTENDED < ARRAY_SIZE(extended) ? extended[number - EXTENDED] : (struct leaf){};
}

bool cpuid_emulate(unsigned long *registers)
{
	struct leaf leaf;
	u16 opcode;

	if (get_user(opcode, (u16 __user *)registers[HOST_IP]) || opcode != CPUID)
		return false;
	leaf = ask_model(registers[HOST_AX], registers[HOST_CX]);
	registers[HOST_AX] = leaf.eax;
	registers[HOST_BX] = leaf.ebx;
	registers[HOST_CX] = leaf.ecx;
	registers[HOST_DX] = leaf.edx;
	registers[HOST_IP] += sizeof(opcode);
	return true;
}

static bool has_feature(int feature)
{
	/* The kernel numbers features by their bits in these words. */
	const u32 words[NCAPINTS] = {
		[X86_FEATURE_FPU / 32] = basic[1].edx, [X86_FEATURE_AVX / 32] = basic[1].ecx, [X86_FEATURE_AVX2 / 32] = basic[7].ebx,
		[X86_FEATURE_LM / 32] = extended[1].edx, [X86_FEATURE_LAHF_LM / 32] = extended[1].ecx,
	};

	if (shows_host)
		return cpu_has(&boot_cpu_data, feature);
	return words[feature / 32] & BIT(feature % 32) || feature == X86_FEATURE_CONSTANT_TSC || feature == X86_FEATURE_NONSTOP_TSC;
}

static int show(struct seq_file *file, void *unused)
{
	struct leaf first = ask_model(0, 0);
	struct leaf name[NAME_LEAVES + 1] = { ask_model(EXTENDED + 2, 0), ask_model(EXTENDED + 3, 0), ask_model(EXTENDED + 4, 0) };
	u32 vendor[] = { first.ebx, first.edx, first.ecx, 0 };
	u32 version = ask_model(1, 0).eax;

	seq_printf(file, "processor\t: 0\nvendor_id\t: %s\n", (char *)vendor);
	seq_printf(file, "cpu family\t: %u\n", (version >> 8 & 0xf) + (version >> 20 & 0xff));
	seq_printf(file, "model\t\t: %u\n", (version >> 4 & 0xf) | (version >> 12 & 0xf0));
	seq_printf(file, "model name\t: %s\nstepping\t: %u\n", strim((char *)name), version & 0xf);
	seq_printf(file, "microcode\t: 0x1\ncpu MHz\t\t: 1000.000\ncache size\t: %u KB\n", ask_model(EXTENDED + 6, 0).ecx >> 16);
	seq_puts(file, "physical id\t: 0\nsiblings\t: 1\ncore id\t\t: 0\ncpu cores\t: 1\napicid\t\t: 0\ninitial apicid\t: 0\n");
	seq_printf(file, "fpu\t\t: yes\nfpu_exception\t: yes\ncpuid level\t: %u\nwp\t\t: yes\nflags\t\t:", first.eax);
	for (int feature = 0; feature < 32 * NCAPINTS; feature++)
		if (has_feature(feature) && x86_cap_flags[feature])
			seq_printf(file, " %s", x86_cap_flags[feature]);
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

static int __init read_choice(char *choice)
{
	shows_host = !strcmp(choice, "host");
	return 0;
}
early_param("testbed.processor", read_choice);

/* The trap is set for the kernel's own process, whose children inherit it. */
static int __init start(void)
{
	if (shows_host)
		return 0;
	strscpy((char *)&extended[2], "testbed virtual processor", NAME_LEAVES * sizeof(struct leaf));
	basic[1].ecx &= ask_host(1, 0).ecx;
	basic[7].ebx &= ask_host(7, 0).ebx;
	extended[1].ecx &= ask_host(EXTENDED + 1, 0).ecx;
	for (int part = 0; part < STATE_PARTS; part++)
		saved_state[part] = ask_host(SAVED_STATE, part);
	syscall(__NR_arch_prctl, ARCH_SET_CPUID, 0);
	return 0;
}
late_initcall(start);
