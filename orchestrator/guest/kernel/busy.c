// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Computing takes no time, so a thread that waits by looping would stop the clock for good. The rule against that: a thread
 * that keeps busy without resting is charged for its work, and pays by sleeping. Moving the clock instead would hold up every
 * node. The work is measured in what repeats exactly:
 *
 * - system calls, of whatever kind, once it has made very many;
 * - instructions, if it reads the clock again and again and does nothing else that the kernel sees (stepping.c counts them);
 * - spins, which are loops that change nothing (spin.c finds them).
 *
 * A thread that rests now and then, as servers do, is never charged.
 */
#include <linux/hrtimer.h>
#include <linux/kernel_stat.h>
#include <linux/posix-timers.h>
#include <linux/sched/cputime.h>
#include <linux/slab.h>
#include <linux/xarray.h>
#include <testbed.h>

/* More than most programs need to start. Each microsecond of rest earns one of them back. */
#define FREE_CALLS 10000
/* More than any search for a file takes. So many incidental calls in a row are not counted at all. */
#define FREE_INCIDENTAL_CALLS 256
/* About what a call costs the host, so that a loop of them keeps pace with real time. */
#define CALL_NS (10 * NSEC_PER_USEC)

/* After so many readings in a row, the instructions between the next few are counted. An instruction takes a nanosecond. */
#define FREE_READINGS 256
#define SAMPLED_READINGS 8
/* Counting these takes the host about a second. */
#define MOST_INSTRUCTIONS 64000
/* What a reading costs if there were more. Real work of that size takes from a tenth of this up. */
#define HEAVY_READING_NS (256 * NSEC_PER_USEC)
/* A lower price is not worth a system call for each reading. */
#define LEAST_READING_NS (2 * NSEC_PER_USEC)

/* A spinning thread sleeps for this share of the time that it has spun, so it is late by no more. */
#define SPIN_SHARE 16
#define LONGEST_SPIN_NS (10 * NSEC_PER_MSEC)

struct account {
	/* Tells the thread from an earlier one that had its id. */
	u64 born_ns;
	u64 owed_ns, paid_ns;
	unsigned int calls, incidental_calls_in_a_row;
	/* Since the last sample, or the last call of another kind. */
	u64 readings;
	/* Each sample makes the next one four times as far off, since they are dear. */
	unsigned int samples;
	u64 reading_ns;
	struct { bool is_open; unsigned int readings, instructions; } sample;
	struct { bool is_unpaid; u64 place, effort, spent_ns; } spin;
};

/* The current thread's, or NULL for one of testbed's own. */
static struct account *own_account(void)
{
	static DEFINE_XARRAY(accounts);
	struct account *account;

	if (!thread_is_program())
		return NULL;
	account = xa_load(&accounts, current->pid);
	if (!account) {
		/* This may be called while the program's registers have yet to be read, and must not sleep. */
		account = kzalloc(sizeof(*account), GFP_ATOMIC);
		if (!account || xa_insert(&accounts, current->pid, account, GFP_ATOMIC))
			panic("Out of memory");
	}
	if (account->born_ns != current->start_time)
		*account = (struct account){ .born_ns = current->start_time };
	return account;
}

static void close_sample(struct account *account)
{
	u64 each_ns = account->sample.instructions / (account->sample.readings + 1);

	if (account->sample.instructions >= MOST_INSTRUCTIONS && account->sample.readings < SAMPLED_READINGS / 2)
		each_ns = HEAVY_READING_NS;
	account->reading_ns = each_ns < LEAST_READING_NS ? 0 : each_ns;
	account->sample.is_open = false;
	account->readings = 0;
	account->samples++;
}

static void note_call(struct account *account, u64 waited_ns, bool is_counted)
{
	account->spin.effort = account->spin.spent_ns = 0;
	account->calls -= min_t(u64, account->calls, waited_ns / NSEC_PER_USEC);
	if (account->calls < FREE_CALLS)
		account->calls += is_counted;
	else if (is_counted)
		account->owed_ns += CALL_NS;

	if (account->reading_ns && waited_ns >= account->reading_ns) {
		/* It has rested. One that timed heavy work may soon do so again. */
		if (account->reading_ns == HEAVY_READING_NS)
			account->samples = 0;
		account->reading_ns = 0;
	}
}

/* The thread has made a system call, in which so much time has passed. */
void busy_note_call(u64 waited_ns)
{
	struct account *account = own_account();

	if (!account)
		return;
	account->incidental_calls_in_a_row = 0;
	note_call(account, waited_ns, true);
}

void busy_note_incidental_call(u64 waited_ns)
{
	struct account *account = own_account();

	if (account)
		note_call(account, waited_ns, ++account->incidental_calls_in_a_row > FREE_INCIDENTAL_CALLS);
}

/* It had read the clock `count` times before that call, and `is_call` if the call itself was a reading. */
void busy_note_readings(unsigned int count, bool is_call)
{
	struct account *account = own_account();

	if (!account)
		return;
	if (account->sample.is_open && (!is_call || ++account->sample.readings == SAMPLED_READINGS - 1))
		close_sample(account);
	if (!is_call) {
		/* A price holds until it is checked again, whatever other calls come between. */
		if (!account->reading_ns)
			account->readings = 0;
		return;
	}
	account->owed_ns += account->reading_ns;
	account->readings += count + 1;
	if (!account->sample.is_open && account->readings >> 2 * account->samples >= FREE_READINGS)
		account->sample = (typeof(account->sample)){ .is_open = true };
}

unsigned int busy_instructions_to_count(void)
{
	struct account *account = own_account();

	return account && account->sample.is_open ? MOST_INSTRUCTIONS - account->sample.instructions : 0;
}

void busy_note_instructions(unsigned int count)
{
	struct account *account = own_account();

	account->sample.instructions += count;
	if (account->sample.instructions >= MOST_INSTRUCTIONS)
		close_sample(account);
}

/* Whether each of its readings must come to the kernel. */
bool busy_pays_for_readings(void)
{
	struct account *account = own_account();

	return account && (account->reading_ns || account->sample.is_open);
}

/* It is spinning at `place`, which a search with this `effort` has shown. */
void busy_note_spin(u64 place, u64 effort)
{
	struct account *account = own_account();
	u64 spent_ns, nap_ns;

	if (!account)
		return;
	spent_ns = account->spin.place == place ? account->spin.spent_ns : 0;
	nap_ns = clamp_t(u64, spent_ns / SPIN_SHARE, CALL_NS, LONGEST_SPIN_NS);
	account->spin = (typeof(account->spin)){ true, place, effort, spent_ns + nap_ns };
	account->owed_ns += nap_ns;
}

/* Zero unless it has just paid for a spin, and so is likely to go on with it. */
u64 busy_last_spin_effort(void)
{
	struct account *account = own_account();

	return account ? xchg(&account->spin.effort, 0) : 0;
}

/* The charge counts as the thread's processor time, so that a loop on that clock ends too. */
static void count_as_processor_time(u64 ns)
{
	unsigned long flags;

	local_irq_save(flags);
	current->se.sum_exec_runtime += ns;
	account_group_exec_runtime(current, ns);
	account_user_time(current, ns);
	run_posix_cpu_timers();
	local_irq_restore(flags);
}

void busy_pay(void)
{
	struct account *account = own_account();
	ktime_t until;

	if (!account || !account->owed_ns)
		return;
	until = clock_peek() + account->owed_ns;
	account->paid_ns += account->owed_ns;
	status_note_charge(account->paid_ns);
	count_as_processor_time(xchg(&account->owed_ns, 0));
	/* A signal may be what a spin waits for. It must not excuse a call, or a loop that raises signals would never pay. */
	set_current_state(xchg(&account->spin.is_unpaid, false) ? TASK_INTERRUPTIBLE : TASK_KILLABLE | TASK_NOLOAD);
	schedule_hrtimeout(&until, HRTIMER_MODE_ABS);
}
