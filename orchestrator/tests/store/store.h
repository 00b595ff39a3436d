/* A small replicated key-value store, for testing testbed: Raft over UDP, with bugs that can be switched on.
 *
 *     cc -O2 -static -o store main.c client.c server.c log.c
 *
 * Its servers are the nodes of the group `store`. Reads go through the log like writes, so it needs no clock to be right.
 * With no bug, it is linearizable and loses no acknowledged write, whatever the partitions, crashes, power cuts, pauses
 * and clocks. A server exits if its disk fails. */
#ifndef STORE_H
#define STORE_H

#include <netinet/in.h>
#include <stdbool.h>
#include <stdint.h>
#include <time.h>

enum { PORT = 7000, MOST_SERVERS = 9, NOBODY = -1, TEXT_SIZE = 32, ENTRIES_PER_MESSAGE = 12 };

/* The variable `bug`, which a scenario sets with a param, names one of these. */
enum bug {
	NO_BUG,
	/* The leader answers reads without asking whether it still leads. A partition shows it. */
	STALE_READ,
	/* The leader acknowledges a write before any other server has it. A partition shows it. */
	EARLY_ACK,
	/* A server votes for a candidate whose log is behind its own. A server that returns from an absence shows it. */
	BLIND_VOTE,
	/* The log is never synced. Only a power cut shows it. */
	NO_FSYNC,
	/* Of two writes, the one with the later date wins. Only a jump of the calendar shows it. */
	CALENDAR_ORDER,
	/* A server that has heard from no other since it started takes itself for the whole cluster. It takes two faults to
	 * show it: one that restarts the server, and one that keeps the others from it. */
	LONE_RESTART,
};

/* What a client asks for. A leader also begins its term with a NOTHING, whose commit commits all before it. */
enum request { NOTHING, PUT, GET, PING, IS_LEADER };

struct entry {
	/* Chosen at random by the client. It tells a request that is sent again from a new one. */
	uint64_t id;
	/* The leader's calendar, in milliseconds. Only the bug CALENDAR_ORDER looks at it. */
	int64_t date;
	uint32_t term;
	enum request request;
	struct sockaddr_in client;
	char key[TEXT_SIZE], value[TEXT_SIZE];
};

struct message {
	enum { REQUEST, REPLY, ASK_VOTE, VOTE, APPEND, APPENDED } type;
	int from;
	uint32_t term;
	/* ASK_VOTE: the candidate's last entry. APPEND: the entry before `entries`.
	 * APPENDED: the last entry that is known to match or, if not `ok`, the last that may. */
	uint32_t index, index_term;
	uint32_t ok;
	/* A REQUEST or a REPLY has one entry. */
	uint32_t count;
	struct entry entries[ENTRIES_PER_MESSAGE];
};

/* main.c */
extern enum bug bug;
extern struct sockaddr_in servers[MOST_SERVERS];
/* `self` is NOBODY in a node that is not a server. */
extern int server_count, self;
_Noreturn void fail(const char *what);
int64_t milliseconds(clockid_t clock);
uint64_t random_number(void);
void send_message(int socket, const struct sockaddr_in *to, const struct message *message);
bool receive_message(int socket, int64_t deadline, struct message *message, struct sockaddr_in *from);

/* client.c */
int ask(enum request request, const char *key, const char *value);

/* server.c */
_Noreturn void serve(void);

/* log.c: what a server must remember. Entries count from 1, and entries[0] is an empty one of term 0. */
extern struct entry *entries;
extern uint32_t last_index, term;
extern int voted_for;
void log_open(void);
void log_set_term(uint32_t new_term, int vote);
void log_set_entry(uint32_t index, const struct entry *entry);
void log_sync(void);

#endif
