/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * What testbed adds to User-Mode Linux. No source file of the kernel is patched: `testbed kernel build` compiles a few with a
 * function renamed to its stand-in, whose name starts with `testbed_`.
 */
#include <linux/types.h>

/* A system call of our own, which no node can make. */
#define SEND_AND_WAIT 0x7e57

struct linux_binprm;
struct mm_id;
struct uml_pt_regs;

ssize_t testbed_getrandom(void *bytes, size_t length, unsigned int flags);
void testbed_handle_syscall(struct uml_pt_regs *registers);
void testbed_interrupt_end(void);
int testbed_map(struct mm_id *process, unsigned long address, unsigned long length, int rights, int file,
		unsigned long long offset);
long testbed_ptrace(int request, int pid, void *address, void *data);
int testbed_setup_additional_pages(struct linux_binprm *program, int uses_interpreter);
char *testbed_strncpy(char *to, const char *from, size_t room);
int testbed_waitpid(int pid, int *status, int options);

u64 clock_peek(void);
void clock_charge_readings(void);
void clock_publish(void);
void core_send_and_wait(struct uml_pt_regs *call);
void core_wake_if_crowded(void);
void fault_handle_waiting(void);
/* Says whether the stopped process was at such an instruction. */
bool rdtsc_emulate(int pid);

/* The host's C library. */
int prctl(int option, ...);
long ptrace(int request, int pid, void *address, void *data);
int usleep(unsigned int microseconds);
int waitpid(int pid, int *status, int options);
