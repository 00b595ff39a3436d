/* A client sends `put` and `get` to any server, which passes them on to its leader, and tries the next if no reply comes.
 * `ping` and `is-leader` go to the server of the client's own node. */
#include <stdio.h>
#include <string.h>

#include "store.h"

enum { RESEND_MS = 250, TRIES = 12 };

/* Returns the command's exit status. */
int ask(enum request request, const char *key, const char *value)
{
	int udp = socket(AF_INET, SOCK_DGRAM, 0);
	if (udp < 0)
		fail("socket");
	struct message question = {.type = REQUEST, .count = 1}, reply;
	struct entry *entry = &question.entries[0];
	entry->id = random_number();
	entry->request = request;
	strcpy(entry->key, key);
	strcpy(entry->value, value);

	/* A server that does not say at once that it leads is in no state to. */
	for (int tries = request == IS_LEADER ? 1 : TRIES; tries > 0; tries--) {
		int server = request == PUT || request == GET ? (int)((entry->id + tries) % server_count) : self;
		send_message(udp, &servers[server], &question);
		int64_t deadline = milliseconds(CLOCK_MONOTONIC) + RESEND_MS;
		struct sockaddr_in from;
		while (receive_message(udp, deadline, &reply, &from)) {
			/* It may be for an earlier client that had the same port. */
			if (reply.type != REPLY || reply.entries[0].id != entry->id)
				continue;
			if (request == GET)
				puts(reply.entries[0].value);
			return !reply.ok;
		}
	}
	fputs("store: no server answered\n", stderr);
	return 1;
}
