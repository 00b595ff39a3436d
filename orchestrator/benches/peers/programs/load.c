/* The C program that both testbed and Shadow run. It prints `done` if all that it expected has arrived. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <netdb.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define SECOND 1000000000L
#define MOST_NODES 1000

static char buffer[1 << 16];

static long now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec * SECOND + time.tv_nsec;
}

/* Without a name, the address to listen on. */
static struct addrinfo *address(const char *name)
{
	struct addrinfo hints = { .ai_family = AF_INET, .ai_flags = name ? 0 : AI_PASSIVE }, *found;

	if (getaddrinfo(name, "9000", &hints, &found))
		exit(1);
	return found;
}

static int bound(int type)
{
	struct addrinfo *any = address(NULL);
	int fd = socket(AF_INET, type, 0);

	if (bind(fd, any->ai_addr, any->ai_addrlen))
		exit(1);
	return fd;
}

/* Returns how many nodes there are. */
static int read_peers(struct sockaddr_in *peers)
{
	FILE *list = fopen(getenv("TESTBED_PEERS"), "r");
	char numbers[INET_ADDRSTRLEN];
	int count = 0;

	while (list && count < MOST_NODES && fscanf(list, "%*s %15s %*[^\n]", numbers) == 1)
		peers[count++] = (struct sockaddr_in){ AF_INET, htons(9000), { inet_addr(numbers) }, { 0 } };
	return count;
}

/* Whom `node` sends its datagram of this `round` to. Every node can work that out, and so knows how many it must get. */
static int receiver(int is_random, int nodes, int node, long round)
{
	unsigned long draw = (round * MOST_NODES + node + 1) * 0x9e3779b97f4a7c15;

	draw = (draw ^ draw >> 31) * 0xbf58476d1ce4e5b9;
	return (node + 1 + (is_random ? (draw >> 32) % (nodes - 1) : 0)) % nodes;
}

/* Sends `count` datagrams to the next node or to random ones, starting after `wait`, and reads the others' as they come. */
static int chatter(int is_random, long count, long period, long wait)
{
	static struct sockaddr_in peers[MOST_NODES];
	const int nodes = read_peers(peers), me = atoi(getenv("TESTBED_INDEX"));
	struct pollfd socket = { .fd = bound(SOCK_DGRAM), .events = POLLIN };
	long sent = 0, received = 0, expected = 0, next = now() + wait;

	for (int node = 0; node < nodes; node++)
		for (long round = 0; round < count; round++)
			expected += receiver(is_random, nodes, node, round) == me;
	while (sent < count || received < expected) {
		long left = next - now();

		if (left <= 0) {
			struct sockaddr_in *to = &peers[receiver(is_random, nodes, me, sent)];

			sent += sent < count && sendto(socket.fd, buffer, 64, 0, to, sizeof(*to)) > 0;
			next += period;
		} else if (ppoll(&socket, 1, &(struct timespec){ left / SECOND, left % SECOND }, NULL) > 0) {
			received += recv(socket.fd, buffer, sizeof(buffer), 0) > 0;
		}
	}
	return nodes > 1;
}

static int sink(long bytes)
{
	int listener = bound(SOCK_STREAM), fd = listen(listener, 1) ? -1 : accept(listener, NULL, NULL);

	for (long length; (length = read(fd, buffer, sizeof(buffer))) > 0;)
		bytes -= length;
	return bytes == 0;
}

static int stream(const char *peer, long bytes)
{
	struct addrinfo *to = address(peer);
	int fd = socket(AF_INET, SOCK_STREAM, 0);
	long length = sleep(1) || connect(fd, to->ai_addr, to->ai_addrlen) ? -1 : 0;

	while (length >= 0 && (bytes -= length) > 0)
		length = write(fd, buffer, bytes < (long)sizeof(buffer) ? bytes : (long)sizeof(buffer));
	return bytes == 0 && !shutdown(fd, SHUT_WR) && read(fd, buffer, 1) == 0;
}

int main(int count, char **words)
{
	int is_done = count == 6 ? chatter(!strcmp(words[2], "random"), atol(words[3]), atol(words[4]) * 1000, atol(words[5]) * 1000) :
		      count == 4 ? stream(words[2], atol(words[3])) :
		      count == 3 && sink(atol(words[2]));

	puts(is_done ? "done" : "usage: load chatter ring|random COUNT PERIOD_US WAIT_US | stream PEER BYTES | sink BYTES");
	return !is_done;
}
