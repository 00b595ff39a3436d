// SPDX-License-Identifier: GPL-2.0 OR MIT
/* What happens each time a program enters or leaves the kernel. */
#include <linux/mman.h>
#include <linux/pid_namespace.h>
#include <linux/ptrace.h>
#include <linux/sched/signal.h>
#include <asm/ptrace-abi.h>
#include <asm/sections.h>
#include <asm/syscall.h>
#include <asm/unistd.h>
#include <kern_util.h>
#include <os.h>
#include <skas.h>
#include <testbed.h>

/* The thread that has just read the clock through the kernel. It gives way, so that others are not late while it waits in a loop. */
static struct task_struct *clock_reader;
/* The current thread is on its way from `resident_run` to the kernel's own loop. */
static bool has_moved_out;

/* The host may put the C library's heap anywhere in the next gigabyte, which the kernel would add to its memory. It has no such heap. */
void *testbed_sbrk(long increment)
{
	return _end;
}

/* For names that come from a program. The real one would pad each to 4,096 bytes, one by one. */
char *testbed_strncpy(char *to, const char *from, size_t room)
{
	return memcpy(to, from, min(strnlen(from, room) + 1, room));
}

/* The program has stopped with `signal` at an instruction that the host would not run. Says whether it was one that we answer. */
bool emulate_instruction(int signal, unsigned long *registers)
{
	if (signal != SIGSEGV)
		return signal == SIGILL && rdrand_emulate(registers);
	if (!rdtsc_emulate(registers))
		return cpuid_emulate(registers);
	clock_reader = current;
	return true;
}

/* Says whether the reason for which a traced program has stopped has been dealt with. */
static bool handle_stop(int pid, int status)
{
	unsigned long registers[MAX_REG_NR];
	siginfo_t signal;

	if ((status != STOPPED_BY(SIGSEGV) && status != STOPPED_BY(SIGILL)) || ptrace(PTRACE_GETSIGINFO, pid, NULL, &signal))
		return false;
	if (signal.si_signo == SIGSEGV && signal.si_code != SI_KERNEL)
		return fault_guess((unsigned long)signal.si_addr);
	return !ptrace(PTRACE_GETREGS, pid, NULL, registers) && emulate_instruction(signal.si_signo, registers) &&
	       !ptrace(PTRACE_SETREGS, pid, NULL, registers);
}

/* Waits for the running program to stop. A stop that has been dealt with here is passed off as a timer's, which the kernel ignores. */
int testbed_waitpid(int pid, int *status, int options)
{
	int result;

	do
		result = waitpid(pid, status, options);
	while (result > 0 && stepping_resume(pid, status));

	if (result > 0 && handle_stop(pid, *status))
		*status = STOPPED_BY(SIGALRM);
	return result;
}

static void carry_out(long call, struct uml_pt_regs *registers)
{
	unsigned long result;

	if (call == SEND_AND_WAIT && task_active_pid_ns(current) == &init_pid_ns)
		return core_send_and_wait(registers);
	handle_syscall(registers);

	result = UPT_AX(registers);
	if (call == __NR_mmap && UPT_SYSCALL_ARG3(registers) & PROT_EXEC && !IS_ERR_VALUE(result))
		rdrand_rewrite(result, result + UPT_SYSCALL_ARG2(registers));
	else if ((call == __NR_execve || call == __NR_execveat) && !result)
		rdrand_rewrite(0, TASK_SIZE);
	if (call == __NR_execve || call == __NR_mmap || call == __NR_mremap || call == __NR_shmat || call == __NR_brk ||
	    call == __NR_io_setup || call == __NR_remap_file_pages)
		resident_check_window();
}

void handle_system_call(struct uml_pt_regs *registers)
{
	long call = PT_SYSCALL_NR(registers->gp);
	bool reads_clock = call == __NR_clock_gettime || call == __NR_gettimeofday || call == __NR_time;
	bool is_incidental = call_is_incidental(call, registers);
	unsigned int readings = is_incidental ? 0 : clock_charge_readings();
	enum give_way give_way = is_incidental ? GIVE_WAY_NEVER : thread_choose_when_to_give_way();
	u64 began;

	if (give_way == GIVE_WAY_BEFORE)
		yield();
	began = clock_peek();
	carry_out(call, registers);
	if (is_incidental)
		busy_note_incidental_call(clock_peek() - began);
	else
		busy_note_call(clock_peek() - began);
	busy_note_readings(readings, reads_clock);
	if (give_way == GIVE_WAY_AFTER)
		yield();
	else if (reads_clock)
		clock_reader = current;
}

/* Runs once each time that a task is about to go back to its program. */
void prepare_return(void)
{
	bool has_read_clock = xchg(&clock_reader, NULL) == current;

	fault_handle_waiting();
	core_wake_if_crowded();
	status_exchange();
	busy_pay();
	if (thread_is_program() && status_take_preemption())
		schedule_timeout_interruptible(1);
	else if (thread_is_program() && has_read_clock)
		yield();
	interrupt_end();
	hold_program();
	clock_publish(!busy_pays_for_readings());
	status_note_return();
}

/* The kernel's own loop calls this before it runs a traced program. To prepare a second time could change who runs next. */
void testbed_interrupt_end(void)
{
	if (xchg(&has_moved_out, false))
		status_note_return();
	else
		prepare_return();
}

static void run_while_resident(struct uml_pt_regs *registers)
{
	if (!is_resident(current_mm_id()))
		return;
	resident_run(registers);
	has_moved_out = true;
}

/* For a traced program, which an exec can turn into a resident. */
void testbed_handle_syscall(struct uml_pt_regs *registers)
{
	handle_system_call(registers);
	run_while_resident(registers);
}

/* Where a new thread first goes to its program. */
void testbed_userspace(struct uml_pt_regs *registers, unsigned long *spare_vectors)
{
	resident_check_window();
	run_while_resident(registers);
	userspace(registers, spare_vectors);
}
