// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * A program usually has a process of its own on the host, which the kernel traces. Each system call then costs the host two
 * switches between processes. A resident instead runs within the kernel's own process, in a window of addresses, where a call
 * costs one signal. Nothing protects the kernel or other residents from it. So testbed's first process, which has the core and
 * the supervisor, is always a resident, and the nodes' programs are only with `isolation: shared`.
 *
 * A resident that needs more moves out into a process of its own, for good: if it maps anything outside its window, if it must be
 * stepped, if it computes for so long that it may be spinning, or if the host allows no more mappings. A forked child has its own
 * from the start, and so have the programs that layout.c picks. No program can tell where it runs or when it has moved, and its
 * window follows from the order of the execs alone. So a run is the same on a host that is slower, or can have no residents.
 */
#include <linux/elf-randomize.h>
#include <linux/init.h>
#include <linux/mm.h>
#include <linux/ptrace.h>
#include <linux/random.h>
#include <asm/elf.h>
#include <asm/unistd.h>
#include <as-layout.h>
#include <kern_util.h>
#include <os.h>
#include <skas.h>
#include <testbed-resident.h>
#include <testbed.h>

#define WINDOW_BYTES (8UL << 30)
#define WINDOWS ((WINDOWS_END - WINDOWS_START) / WINDOW_BYTES)
/* The program is at the start of its window, and its stack at the end. Other mappings go downwards from below the stack. */
#define STACK_ROOM_BYTES (256UL << 20)
#define RANDOM_BYTES (256UL << 20)
/* The vDSO and the clock's page, which all programs have at the same addresses. */
#define COMMON_START (um_vdso_addr - PAGE_SIZE)
#define COMMON_BYTES (2 * PAGE_SIZE)

/* In place of the id of a process on the host: an exec has yet to be given a window, or a resident has this one. */
#define UNDECIDED (1 << 30)
#define RESIDENT_IN(window) (UNDECIDED + 1 + (window))

/* A resident that has not made a call for as long as a search with this effort stands for may be spinning. */
#define SUSPECT_EFFORT 2000
/* So many of the mappings that the host allows a process are left to the kernel. */
#define SPARE_MAPPINGS 2000

static bool is_possible, is_shared, is_full;
static DECLARE_BITMAP(occupied, WINDOWS);
/* Their mappings are gone, and their residents move out before they run again. */
static DECLARE_BITMAP(cleared, WINDOWS);
/* The kernel's process has at most so many mappings, and may have so many. */
static long mappings, most_mappings;

/* A change to the residents' mappings that the next one may extend. */
static struct { enum change_kind kind; unsigned long start, end; int rights, file; unsigned long long offset; } pending;

bool is_resident(struct mm_id *process)
{
	return process->pid > UNDECIDED;
}

static unsigned int window_of(int pid)
{
	return pid - RESIDENT_IN(0);
}

static unsigned long start_of(unsigned int window)
{
	return WINDOWS_START + window * WINDOW_BYTES;
}

static void clear(unsigned int window)
{
	syscall(__NR_munmap, start_of(window), WINDOW_BYTES);
	__set_bit(window, cleared);
}

static long count_lines(const char *path, long *first_number)
{
	static char text[1 << 16];
	int file = os_open_file(path, of_read(OPENFLAGS()), 0), length;
	long lines = 0;

	while ((length = os_read_file(file, text, sizeof(text) - 1)) > 0) {
		text[length] = 0;
		if (first_number)
			sscanf(text, "%ld", first_number);
		while (length--)
			lines += text[length] == '\n';
	}
	os_close_file(file);
	return lines;
}

static void apply_pending_change(void)
{
	const unsigned long start = pending.start, length = pending.end - start;
	const unsigned int window = (start - WINDOWS_START) / WINDOW_BYTES;
	bool has_worked;

	pending.end = start;
	if (!length || test_bit(window, cleared))
		return;
	if (pending.kind == CHANGE_MAP)
		has_worked = entry_map(start, length, pending.rights, pending.file, pending.offset);
	else
		has_worked = !syscall(pending.kind == CHANGE_UNMAP ? __NR_munmap : __NR_mprotect, start, length, pending.rights);
	/* A change within a mapping splits it in three. Counting takes long, so it is done only when the limit may be near. */
	mappings += 2;
	if (mappings > most_mappings) {
		mappings = count_lines("/proc/self/maps", NULL);
		is_full = mappings > most_mappings * 3 / 4;
		/* testbed's own process, in the first window, is the last to go. */
		has_worked &= !is_full || (window == 0 && mappings < most_mappings);
	}
	if (!has_worked)
		clear(window);
}

void resident_change(struct mm_id *process, enum change_kind kind, unsigned long start, unsigned long length, int rights,
		     int file, unsigned long long offset)
{
	static bool is_common_mapped[2];
	const unsigned long window = start_of(window_of(process->pid)), end = min(start + length, window + WINDOW_BYTES);
	const bool is_vdso = start != COMMON_START;

	if (kind == CHANGE_MAP && start - COMMON_START < COMMON_BYTES && !xchg(&is_common_mapped[is_vdso], true))
		entry_map(start, length, UM_PROT_READ | (is_vdso ? UM_PROT_EXEC : UM_PROT_WRITE), file, offset);
	/* Whatever else lies outside the window makes its program move out before it runs again. */
	start = max(start, window);
	if (start >= end)
		return;
	if (kind != pending.kind || start != pending.end || start == window || rights != pending.rights ||
	    (kind == CHANGE_MAP && offset != pending.offset + (start - pending.start))) {
		apply_pending_change();
		pending = (typeof(pending)){ kind, start, start, rights, file, offset };
	}
	pending.end = end;
}

static void vacate(unsigned int window)
{
	clear(window);
	apply_pending_change();
	__clear_bit(window, cleared);
	__clear_bit(window, occupied);
}

static void give_own_process(void)
{
	struct mm_id *process = current_mm_id();
	unsigned long flags;

	local_irq_save(flags);
	process->pid = start_userspace(process->stack);
	local_irq_restore(flags);
	if (process->pid < 0)
		panic("the host has refused a process");
	unmap(process, 0, TASK_SIZE);
	__switch_mm(process);
}

static void move_out(void)
{
	vacate(window_of(current_mm_id()->pid));
	give_own_process();
	mappings_make_again();
}

/* For each new address space. An exec's may never need a process. */
int testbed_start_userspace(unsigned long stack)
{
	bool is_first = !current->mm, is_exec = PT_REGS_SYSCALL_NR(current_pt_regs()) == __NR_execve;

	return is_first || (is_shared && is_exec) ? UNDECIDED : start_userspace(stack);
}

void testbed_os_kill_ptraced_process(int pid, int reap)
{
	if (pid < UNDECIDED)
		return os_kill_ptraced_process(pid, reap);
	if (pid > UNDECIDED) {
		vacate(window_of(pid));
		is_full = false;
	}
}

/* The first thing that the loader of a program does with its new address space. */
unsigned long testbed_randomize_stack_top(unsigned long usual_top)
{
	static unsigned int execs;
	struct mm_id *process = current_mm_id();
	unsigned int window;

	if (process->pid != UNDECIDED)
		return randomize_stack_top(usual_top);
	/* What is waiting to be done in its process would be inherited by a child, and `give_own_process` asks for it again. */
	process->syscall_data_len = 0;
	if (layout_must_be_usual()) {
		give_own_process();
		return randomize_stack_top(usual_top);
	}
	window = execs++ % WINDOWS;
	if (is_possible && !is_full && !__test_and_set_bit(window, occupied))
		process->pid = RESIDENT_IN(window);
	else
		give_own_process();
	/* It takes as many random numbers as without a window, or the program's own would differ between the kinds of isolation. */
	current->mm->mmap_base = start_of(window + 1) - STACK_ROOM_BYTES - current->mm->mmap_base % RANDOM_BYTES;
	return randomize_stack_top(start_of(window + 1));
}

/* The loader adds this to the usual address of a program that can lie anywhere. */
unsigned long testbed_arch_mmap_rnd(void)
{
	unsigned long stack = current->mm->start_stack;

	if (stack < WINDOWS_START || stack >= WINDOWS_END)
		return arch_mmap_rnd();
	return round_down(stack, WINDOW_BYTES) + RANDOM_BYTES + arch_mmap_rnd() % RANDOM_BYTES - ELF_ET_DYN_BASE;
}

/* For after each call that can map memory. */
void resident_check_window(void)
{
	const unsigned int window = window_of(current_mm_id()->pid);
	bool is_outside;

	if (!is_resident(current_mm_id()))
		return;
	mmap_read_lock(current->mm);
	is_outside = find_vma_intersection(current->mm, 0, start_of(window)) ||
		     find_vma_intersection(current->mm, start_of(window + 1), COMMON_START);
	mmap_read_unlock(current->mm);
	if (is_outside)
		move_out();
}

/*
 * The host asks for a search with SIGWINCH, and only a traced program can be searched. Until a resident is suspect, the rest of
 * the kernel must not hear of the request: that would count as progress, and the next request would be as small as this one.
 */
static int run_until_stop(struct uml_pt_regs *registers, siginfo_t *info)
{
	int signal;

	do
		signal = entry_run(registers, info);
	while (signal == SIGWINCH && !(thread_is_program() && status_search_effort() >= SUSPECT_EFFORT));
	registers->is_user = 1;
	UPT_SYSCALL_NR(registers) = -1;
	return signal;
}

static void handle_stop(int signal, siginfo_t *info, struct uml_pt_regs *registers)
{
	if (signal == SIGSYS) {
		handle_system_call(registers);
	} else if (signal == SIGSEGV && info->si_code != SI_KERNEL) {
		if (!fault_guess((unsigned long)info->si_addr))
			sig_info[signal](signal, (struct siginfo *)info, registers);
	} else if (signal != SIGALRM && !emulate_instruction(signal, registers->gp)) {
		sig_info[signal](signal, (struct siginfo *)info, registers);
	}
}

/*
 * The counterpart of the kernel's own loop, `userspace`. It returns once the current thread is no resident's, and has by then
 * prepared the thread's return to its program.
 */
void resident_run(struct uml_pt_regs *registers)
{
	siginfo_t info;
	int signal;

	for (;;) {
		prepare_return();
		registers->gp[HOST_ORIG_AX] = -1;
		/* Its last call may have made it move out, and so may another of its threads. */
		if (!is_resident(current_mm_id()))
			return;
		current_mm_sync();
		apply_pending_change();
		if (test_bit(window_of(current_mm_id()->pid), cleared) || current->ptrace || busy_instructions_to_count())
			return move_out();

		signal = run_until_stop(registers, &info);
		if (signal == SIGWINCH)
			return move_out();
		handle_stop(signal, &info, registers);
	}
}

static int __init read_isolation(char *isolation)
{
	is_shared = !strcmp(isolation, "shared");
	return 0;
}
early_param("testbed.isolation", read_isolation);

static int __init start(void)
{
	count_lines("/proc/sys/vm/max_map_count", &most_mappings);
	most_mappings -= SPARE_MAPPINGS;
	is_possible = most_mappings > SPARE_MAPPINGS && entry_prepare(COMMON_START, COMMON_BYTES);
	return 0;
}
late_initcall(start);
