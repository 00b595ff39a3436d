// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Which thread runs next, and which random bytes it gets. Both follow from the seed, and from nothing that differs between
 * two hosts or two users: not from how many folders a search looks in, nor from how much testbed itself has to set up.
 *
 * - Threads take turns in the order in which they became ready, and only the kernel's own can cut in (patches/9-turns.patch).
 * - A program's thread gives up its turn at one in eight of its system calls. Calls that only search or allocate do not count.
 * - Each thread has a stream of random bytes of its own (patches/10-random-streams.patch).
 */
#include <linux/fcntl.h>
#include <linux/init.h>
#include <linux/sched/rt.h>
#include <linux/sched/task.h>
#include <linux/slab.h>
#include <linux/xarray.h>
#include <linux/xxhash.h>
#include <asm/unistd.h>
#include <testbed.h>

/* A thread gives way before one call in so many, and after another. */
#define CALLS_PER_TURN 16
/* testbed's supervisor is the first program that the kernel executes, and the keeper, which forks the inits, is the second. */
#define OWN_EXECS 2

struct thread {
	/* It follows from the parent's key, and from how many children the parent had before. */
	u64 key;
	u64 children, calls;
	/* How often it has drawn random bytes within this tick of the clock. */
	u64 tick, draws;
	bool is_visitor;
};

static u64 seed;
static DEFINE_XARRAY(threads);

static struct thread *this_thread(void)
{
	static struct thread idle;

	return xa_load(&threads, current->pid) ?: &idle;
}

static u64 mix(u64 key, u64 number)
{
	return xxh64(&number, sizeof(number), key);
}

void testbed_wake_up_new_task(struct task_struct *task)
{
	struct thread *parent = this_thread(), *child = kmalloc(sizeof(*child), GFP_KERNEL | __GFP_NOFAIL);

	*child = (struct thread){ .key = mix(parent->key, parent->children++), .is_visitor = parent->is_visitor };
	kfree(xa_store(&threads, task->pid, child, GFP_KERNEL | __GFP_NOFAIL));
	wake_up_new_task(task);
}

/* The key of the thread's next random bytes. The count starts again at each tick, so an extra draw has no lasting effect. */
void testbed_random_key(u64 key[4])
{
	struct thread *thread = this_thread();

	if (xchg(&thread->tick, jiffies) != jiffies)
		thread->draws = 0;
	key[0] = seed;
	key[1] = thread->key;
	key[2] = thread->tick;
	key[3] = thread->draws++;
}

/* The host's entropy stays out. */
ssize_t testbed_getrandom(void *bytes, size_t length, unsigned int flags)
{
	memset(bytes, 0, length);
	return length;
}

/* Whether the current thread is one of a node's programs, and not testbed's own. */
bool thread_is_program(void)
{
	return current->self_exec_id > OWN_EXECS;
}

bool thread_is_visitor(void)
{
	return this_thread()->is_visitor;
}

void thread_become_visitor(void)
{
	this_thread()->is_visitor = true;
}

/* Whether the call only looks for a file or manages memory. A longer PATH, path or environment adds such calls. */
bool call_is_incidental(long call, struct uml_pt_regs *registers)
{
	const unsigned long changing = O_CREAT | O_TRUNC;

	switch (call) {
	case __NR_open:
		return !(UPT_SYSCALL_ARG2(registers) & changing);
	case __NR_openat:
		return !(UPT_SYSCALL_ARG3(registers) & changing);
	case __NR_stat: case __NR_lstat: case __NR_newfstatat: case __NR_statx:
	case __NR_access: case __NR_faccessat: case __NR_faccessat2:
	case __NR_readlink: case __NR_readlinkat: case __NR_getdents64: case __NR_execve:
	case __NR_brk: case __NR_mmap: case __NR_munmap: case __NR_mremap: case __NR_mprotect: case __NR_madvise:
		return true;
	default:
		return false;
	}
}

/* Computing takes no time, so without this no thread would be interrupted, and all seeds would run them in one order. */
enum give_way thread_choose_when_to_give_way(void)
{
	struct thread *thread = this_thread();

	if (!thread_is_program() || rt_task(current))
		return GIVE_WAY_NEVER;
	switch (mix(seed ^ thread->key, thread->calls++) % CALLS_PER_TURN) {
	case 0:
		return GIVE_WAY_BEFORE;
	case 1:
		return GIVE_WAY_AFTER;
	default:
		return GIVE_WAY_NEVER;
	}
}

static int __init read_seed(char *text)
{
	return kstrtou64(text, 10, &seed);
}
early_param("testbed.seed", read_seed);
