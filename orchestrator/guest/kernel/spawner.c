// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * The kernel forks itself to make a process on the host for each address space. A fork copies the list of its mappings, which
 * grows with every terminal and resident, and makes it fault on each of its own variables again. So 5,000 nodes would take
 * time by the square of their number. Instead one early copy of the kernel, the spawner, does all the forking.
 * This file is compiled against the host's C library, and not the kernel's headers.
 */
#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <sys/prctl.h>
#include <unistd.h>

struct request {
	int (*start)(void *);
	void *argument;
	int flags;
};

int testbed_clone(int (*start)(void *), void *stack, int flags, void *argument);

static int requests[2], answers[2];
/* The kernel's own stacks are in memory that a fork shares. */
static char spawners_stack[16384] __attribute__((aligned(16))), childs_stack[16384] __attribute__((aligned(16)));

/* Answers each request with the id of a new child of the kernel's, or with a negative error. */
static int serve(void *unused)
{
	struct request request;

	prctl(PR_SET_PDEATHSIG, SIGKILL);
	while (TEMP_FAILURE_RETRY(read(requests[0], &request, sizeof(request))) == sizeof(request)) {
		int answer = clone(request.start, childs_stack + sizeof(childs_stack), request.flags | CLONE_PARENT,
				   request.argument);

		if (answer < 0)
			answer = -errno;
		if (write(answers[1], &answer, sizeof(answer)) != sizeof(answer))
			break;
	}
	return 1;
}

int testbed_clone(int (*start)(void *), void *stack, int flags, void *argument)
{
	static int spawner = -1;
	const struct request request = { start, argument, flags };
	int answer;

	if (spawner < 0 && !pipe2(requests, O_CLOEXEC) && !pipe2(answers, O_CLOEXEC))
		spawner = clone(serve, spawners_stack + sizeof(spawners_stack), CLONE_FILES | SIGCHLD, NULL);
	if (spawner < 0 || write(requests[1], &request, sizeof(request)) != sizeof(request) ||
	    TEMP_FAILURE_RETRY(read(answers[0], &answer, sizeof(answer))) != sizeof(answer))
		return -1;
	if (answer < 0)
		errno = -answer;
	return answer < 0 ? -1 : answer;
}
