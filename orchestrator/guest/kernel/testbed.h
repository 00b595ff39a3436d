/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * What testbed adds to User-Mode Linux. `testbed kernel build` compiles a few of the kernel's files with a function renamed
 * to its stand-in, whose name starts with `testbed_`. That works on any recent release. What it cannot do is in patches/.
 */
#include <linux/types.h>

/* A system call of our own, which no node can make. */
#define SEND_AND_WAIT 0x7e57
/* What waitpid says of a process that a signal has stopped. */
#define STOPPED_BY(signal) ((signal) << 8 | 0x7f)

struct linux_binprm;
struct mm_id;
struct net_device;
struct sk_buff;
struct task_struct;
struct uml_pt_regs;

int testbed___dev_forward_skb(struct net_device *device, struct sk_buff *frame);
unsigned long testbed_arch_mmap_rnd(void);
ssize_t testbed_getrandom(void *bytes, size_t length, unsigned int flags);
void testbed_handle_syscall(struct uml_pt_regs *registers);
void testbed_interrupt_end(void);
int testbed_map(struct mm_id *process, unsigned long address, unsigned long length, int rights, int file,
		unsigned long long offset);
void testbed_os_kill_ptraced_process(int pid, int reap);
void testbed_print_hex_dump(void);
int testbed__printk(const char *format, ...);
int testbed_protect(struct mm_id *process, unsigned long address, unsigned long length, unsigned int rights);
long testbed_ptrace(int request, int pid, void *address, void *data);
void testbed_random_key(u64 key[4]);
unsigned long testbed_randomize_stack_top(unsigned long usual_top);
void *testbed_sbrk(long increment);
int testbed_setup_additional_pages(struct linux_binprm *program, int uses_interpreter);
int testbed_start_userspace(unsigned long stack);
char *testbed_strncpy(char *to, const char *from, size_t room);
int testbed_syscall_stub_flush(struct mm_id *process);
int testbed_unmap(struct mm_id *process, unsigned long address, unsigned long length);
void testbed_userspace(struct uml_pt_regs *registers, unsigned long *spare_vectors);
int testbed_waitpid(int pid, int *status, int options);
void testbed_wake_up_new_task(struct task_struct *task);

/* busy.c. Each of these is about the current thread. */
void busy_note_call(u64 waited_ns);
void busy_note_incidental_call(u64 waited_ns);
void busy_note_readings(unsigned int count, bool is_call);
void busy_note_instructions(unsigned int count);
void busy_note_spin(u64 place, u64 effort);
unsigned int busy_instructions_to_count(void);
u64 busy_last_spin_effort(void);
bool busy_pays_for_readings(void);
void busy_pay(void);

/* clock.c */
u64 clock_peek(void);
unsigned int clock_charge_readings(void);
void clock_publish(bool may_read_page);

/* core.c */
void core_send_and_wait(struct uml_pt_regs *call);
void core_wake_if_crowded(void);

/* faults.c */
bool fault_guess(unsigned long address);
void fault_handle_waiting(void);

/* hold.c */
bool hold_has_begun(void);
void hold_program(void);

/* layout.c */
bool layout_must_be_usual(void);

/* mappings.c */
void mappings_make_again(void);

/* processor.c, rdrand.c and rdtsc.c. Each `emulate` says whether the program is at that instruction, and then carries it out. */
bool cpuid_emulate(unsigned long *registers);
bool rdrand_emulate(unsigned long *registers);
void rdrand_rewrite(unsigned long start, unsigned long end);
bool rdtsc_emulate(unsigned long *registers);

/* resident.c */
enum change_kind { CHANGE_MAP, CHANGE_UNMAP, CHANGE_RIGHTS };
bool is_resident(struct mm_id *process);
void resident_change(struct mm_id *process, enum change_kind kind, unsigned long start, unsigned long length, int rights,
		     int file, unsigned long long offset);
void resident_check_window(void);
void resident_run(struct uml_pt_regs *registers);

/* spin.c */
enum spin_verdict { SPIN_UNDECIDED, SPIN_FOUND, SPIN_NOT_FOUND };
void spin_begin_search(u64 effort);
enum spin_verdict spin_examine(int pid, const unsigned long *registers);

/* status.c */
void status_exchange(void);
void status_note_charge(u64 total_ns);
void status_note_return(void);
bool status_take_preemption(void);
u64 status_search_effort(void);
u64 status_hold_moment(void);

/* stepping.c */
int stepping_choose_request(int request);
bool stepping_resume(int pid, int *status);

/* testbed.c */
bool emulate_instruction(int signal, unsigned long *registers);
void handle_system_call(struct uml_pt_regs *registers);
void prepare_return(void);

/* threads.c */
enum give_way { GIVE_WAY_NEVER, GIVE_WAY_BEFORE, GIVE_WAY_AFTER };
bool call_is_incidental(long call, struct uml_pt_regs *registers);
enum give_way thread_choose_when_to_give_way(void);
bool thread_is_program(void);
bool thread_is_visitor(void);
void thread_become_visitor(void);

/* The host's C library. */
int prctl(int option, ...);
long ptrace(int request, int pid, void *address, void *data);
long syscall(long number, ...);
int usleep(unsigned int microseconds);
int waitpid(int pid, int *status, int options);
