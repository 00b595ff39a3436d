// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Runs a resident's code within the kernel's own process, and takes over again at its next system call or fault. resident.c says
 * what a resident is. This file is compiled against the host's C library, and not the kernel's headers.
 *
 * The host is asked to turn each system call from below its own libraries into SIGSYS. The handler saves the registers and
 * jumps back into the kernel, without ever returning.
 */
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/ucontext.h>
#include <sysdep/ptrace.h>
#include <sysdep/mcontext.h>
#include <testbed-resident.h>

#define SYSCALL_USER_DISPATCH 59
#define HAS_FSGSBASE 2
/* The parts of the XSAVE format: the floating-point unit, SSE and AVX, which every program may use, and AVX-512. */
#define USUAL_PARTS 0x07
#define WIDE_PARTS 0xe0
#define LEGACY_BYTES 464
#define HEADER_OFFSET 512
#define USUAL_BYTES 832

static struct sigaction kernels_actions[NSIG];
static uint64_t vector_parts;
static unsigned long kernels_thread_pointer;
/* While a resident runs: where its registers and the reason for its stop are to go. */
static struct uml_pt_regs *volatile running;
static siginfo_t *reason;

static struct __attribute__((aligned(64))) {
	char legacy[24];
	uint32_t mxcsr;
	char registers[HEADER_OFFSET - 28];
	uint64_t parts, rest_of_header[7];
	char wider[sizeof(running->fp)];
} vectors;

/* `general` is a user_regs_struct. `enter` returns the signal that is given to `leave`. */
int enter(unsigned long *general, void *vectors, uint64_t parts);
void leave(int signal) __attribute__((noreturn));
asm(".lcomm kernels_stack, 8; .lcomm next_instruction, 8; .pushsection .text\n"
    "enter: push %rbx; push %rbp; push %r12; push %r13; push %r14; push %r15; mov %rsp, kernels_stack(%rip)\n"
    "	mov %edx, %eax; xor %edx, %edx; xrstor64 (%rsi)\n"
    "	mov 168(%rdi), %rax; wrfsbase %rax\n"
    "	mov 128(%rdi), %rax; mov %rax, next_instruction(%rip)\n"
    "	pushq 144(%rdi); popfq\n"
    "	mov 0(%rdi), %r15; mov 8(%rdi), %r14; mov 16(%rdi), %r13; mov 24(%rdi), %r12; mov 32(%rdi), %rbp\n"
    "	mov 40(%rdi), %rbx; mov 48(%rdi), %r11; mov 56(%rdi), %r10; mov 64(%rdi), %r9; mov 72(%rdi), %r8\n"
    "	mov 80(%rdi), %rax; mov 88(%rdi), %rcx; mov 96(%rdi), %rdx; mov 104(%rdi), %rsi; mov 152(%rdi), %rsp\n"
    "	mov 112(%rdi), %rdi; jmp *next_instruction(%rip)\n"
    "leave: mov kernels_stack(%rip), %rsp; mov %edi, %eax\n"
    "	pop %r15; pop %r14; pop %r13; pop %r12; pop %rbp; pop %rbx; ret\n"
    ".popsection");

static uint64_t parts_in(const void *area)
{
	return *(const uint64_t *)((const char *)area + HEADER_OFFSET) & vector_parts;
}

/* The bytes between the legacy part and the header are the host's, and say other things to a tracer than to a handler. */
static void copy_vectors(void *to, const void *from)
{
	size_t end = parts_in(from) & WIDE_PARTS ? sizeof(running->fp) : USUAL_BYTES;

	memcpy(to, from, LEGACY_BYTES);
	memcpy((char *)to + HEADER_OFFSET, (const char *)from + HEADER_OFFSET, end - HEADER_OFFSET);
	*(uint64_t *)((char *)to + HEADER_OFFSET) = parts_in(from);
}

static void on_signal(int signal, siginfo_t *info, void *untyped)
{
	ucontext_t *context = untyped;
	mcontext_t *machine = &context->uc_mcontext;
	struct uml_pt_regs *registers = running;
	unsigned long instruction = machine->gregs[REG_RIP], code_segment;
	bool is_from_outside = signal == SIGALRM || signal == SIGWINCH;

	if (!registers) {
		/* The host's request for a search was meant for a resident that has since made a call. */
		if (signal != SIGWINCH && signal != SIGSYS)
			kernels_actions[signal].sa_sigaction(signal, info, context);
		return;
	}
	/* It has come while `enter` or this handler was changing over. The host asks again. */
	if (is_from_outside && (instruction < WINDOWS_START || instruction >= WINDOWS_END))
		return;

	asm volatile("wrfsbase %0" : : "r"(kernels_thread_pointer) : "memory");
	code_segment = registers->gp[HOST_CS];
	get_regs_from_mc(registers, machine);
	registers->gp[HOST_CS] = code_segment;
	registers->gp[HOST_ORIG_AX] = signal == SIGSYS ? registers->gp[HOST_AX] : -1;
	copy_vectors(registers->fp, machine->fpregs);
	if (signal != SIGSYS) {
		*reason = *info;
		GET_FAULTINFO_FROM_MC(registers->faultinfo, machine);
		sigprocmask(SIG_SETMASK, &context->uc_sigmask, NULL);
	}
	leave(signal);
}

int entry_run(struct uml_pt_regs *registers, void *info)
{
	int signal;

	copy_vectors(&vectors, registers->fp);
	/* A signal handler of the program's may have written anything there. */
	vectors.mxcsr &= 0xffff;
	memset(vectors.rest_of_header, 0, sizeof(vectors.rest_of_header));
	reason = info;
	running = registers;
	signal = enter(registers->gp, &vectors, vector_parts);
	running = NULL;
	return signal;
}

static bool reserve(unsigned long address, unsigned long length)
{
	const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_FIXED_NOREPLACE;

	return mmap((void *)address, length, PROT_NONE, flags, -1, 0) == (void *)address;
}

bool entry_prepare(unsigned long common_start, unsigned long common_length)
{
	static const int signals[] = { SIGSYS, SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGTRAP, SIGALRM, SIGWINCH };
	unsigned long library = getauxval(AT_BASE);

	if (!(getauxval(AT_HWCAP2) & HAS_FSGSBASE) || library < WINDOWS_END || library > common_start ||
	    !reserve(WINDOWS_START, WINDOWS_END - WINDOWS_START) || munmap((void *)WINDOWS_START, WINDOWS_END - WINDOWS_START) ||
	    !reserve(common_start, common_length) || prctl(SYSCALL_USER_DISPATCH, 1, WINDOWS_END, common_start - WINDOWS_END, NULL))
		return false;
	asm("xgetbv" : "=a"(vector_parts) : "c"(0) : "rdx");
	vector_parts &= USUAL_PARTS | WIDE_PARTS;
	asm("rdfsbase %0" : "=r"(kernels_thread_pointer));

	for (size_t i = 0; i < sizeof(signals) / sizeof(*signals); i++) {
		struct sigaction action;

		sigaction(signals[i], NULL, &action);
		kernels_actions[signals[i]] = action;
		action.sa_sigaction = on_signal;
		action.sa_flags |= SA_SIGINFO | SA_ONSTACK | (signals[i] == SIGSYS ? SA_NODEFER : 0);
		sigaction(signals[i], &action, NULL);
	}
	return true;
}

/* The spawner is a fork of the kernel, and would pass these mappings on to every process that it makes. */
bool entry_map(unsigned long address, unsigned long length, int rights, int file, unsigned long long offset)
{
	int flags = MAP_SHARED | MAP_FIXED | (rights & PROT_WRITE ? MAP_POPULATE : 0);

	return mmap((void *)address, length, rights, flags, file, offset) != MAP_FAILED &&
	       !madvise((void *)address, length, MADV_DONTFORK);
}
