/* The command line, and what clients and servers have in common. */
#include <arpa/inet.h>
#include <poll.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>

#include "store.h"

enum bug bug;
struct sockaddr_in servers[MOST_SERVERS];
int server_count, self = NOBODY;

static const char *const BUG_NAMES[] = {
	[NO_BUG] = "none",
	[STALE_READ] = "stale_read",
	[EARLY_ACK] = "early_ack",
	[BLIND_VOTE] = "blind_vote",
	[NO_FSYNC] = "no_fsync",
	[CALENDAR_ORDER] = "calendar_order",
	[LONE_RESTART] = "lone_restart",
};

void fail(const char *what)
{
	perror(what);
	exit(1);
}

static _Noreturn void refuse(const char *why)
{
	fprintf(stderr, "store: %s\n", why);
	exit(2);
}

int64_t milliseconds(clockid_t clock)
{
	struct timespec now;
	clock_gettime(clock, &now);
	return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

uint64_t random_number(void)
{
	uint64_t number;
	if (getrandom(&number, sizeof number, 0) != sizeof number)
		fail("getrandom");
	return number;
}

static size_t size_of(const struct message *message)
{
	return offsetof(struct message, entries) + message->count * sizeof(struct entry);
}

/* A message that cannot be sent is as good as lost, which the protocol allows for. */
void send_message(int socket, const struct sockaddr_in *to, const struct message *message)
{
	sendto(socket, message, size_of(message), 0, (const struct sockaddr *)to, sizeof *to);
}

/* Waits until `deadline` on the monotonic clock at most, and says whether a whole message came. */
bool receive_message(int socket, int64_t deadline, struct message *message, struct sockaddr_in *from)
{
	struct pollfd readable = {.fd = socket, .events = POLLIN};
	int64_t left = deadline - milliseconds(CLOCK_MONOTONIC);
	if (poll(&readable, 1, left > 0 ? left : 0) != 1)
		return false;
	socklen_t from_size = sizeof *from;
	ssize_t size = recvfrom(socket, message, sizeof *message, MSG_DONTWAIT, (struct sockaddr *)from, &from_size);
	return size >= (ssize_t)offsetof(struct message, entries) && (size_t)size == size_of(message);
}

static void find_servers(void)
{
	const char *path = getenv("TESTBED_PEERS"), *own_name = getenv("TESTBED_NODE");
	FILE *peers = path && own_name ? fopen(path, "r") : NULL;
	if (!peers)
		refuse("this runs only in a node of testbed");
	char name[64], address[64], group[64];
	while (fscanf(peers, "%63s %63s %63s%*[^\n]", name, address, group) == 3) {
		if (strcmp(group, "store") != 0)
			continue;
		struct sockaddr_in server = {.sin_family = AF_INET, .sin_port = htons(PORT)};
		if (server_count == MOST_SERVERS || inet_pton(AF_INET, address, &server.sin_addr) != 1)
			refuse("there can be nine servers at most, and each needs an IPv4 address");
		if (strcmp(name, own_name) == 0)
			self = server_count;
		servers[server_count++] = server;
	}
	if (server_count == 0)
		refuse("the scenario has no group named `store`");
}

static enum bug chosen_bug(void)
{
	const char *name = getenv("bug");
	for (size_t index = 0; index < sizeof BUG_NAMES / sizeof *BUG_NAMES; index++)
		if (!name || strcmp(name, BUG_NAMES[index]) == 0)
			return index;
	refuse("the variable `bug` names no bug; store.h lists them");
}

int main(int count, char **arguments)
{
	const char *command = count > 1 ? arguments[1] : "";
	find_servers();
	for (int index = 2; index < count; index++)
		if (strlen(arguments[index]) >= TEXT_SIZE)
			refuse("a key or a value can have 31 bytes at most");

	if (count == 4 && strcmp(command, "put") == 0)
		return ask(PUT, arguments[2], arguments[3]);
	if (count == 3 && strcmp(command, "get") == 0)
		return ask(GET, arguments[2], "");
	if (count == 2 && self != NOBODY && strcmp(command, "ping") == 0)
		return ask(PING, "", "");
	if (count == 2 && self != NOBODY && strcmp(command, "is-leader") == 0)
		return ask(IS_LEADER, "", "");
	if (count == 2 && self != NOBODY && strcmp(command, "serve") == 0) {
		bug = chosen_bug();
		serve();
	}
	refuse("the commands are `put KEY VALUE` and `get KEY`, and in a server's node `serve`, `ping` and `is-leader`");
}
