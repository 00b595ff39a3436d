/* A server: Raft's elections and replication, as in Ongaro and Ousterhout's paper.
 *
 * There is no state machine. The answer to a read is the latest write of its key before it in the log, so only the leader
 * needs to know what is committed. */
#include <stdio.h>
#include <string.h>

#include "store.h"

enum { HEARTBEAT_MS = 200, LEAST_ELECTION_MS = 500, MOST_ELECTION_MS = 1000 };

static int udp;
static enum { FOLLOWER, CANDIDATE, LEADER } role;
/* On the monotonic clock: the next heartbeat of a leader, or the next election of any other. */
static int64_t deadline;
/* The latest that it has heard of. */
static int leader = NOBODY;
/* The elections that it has called since it started, or -1 once it has heard from another server. */
static int unanswered_elections;

/* A candidate's: one bit for each server. */
static unsigned votes;
/* A leader's. `committed` is 0 until an entry of its own term is. */
static uint32_t committed, sent[MOST_SERVERS], matched[MOST_SERVERS];

/* Whatever a message says must still be true after a power cut, so the log is synced first. */
static void tell(const struct sockaddr_in *to, struct message *message)
{
	log_sync();
	message->from = self;
	message->term = term;
	send_message(udp, to, message);
}

static int majority(void)
{
	return bug == LONE_RESTART && unanswered_elections >= 2 ? 1 : server_count / 2 + 1;
}

static void put_off_election(void)
{
	deadline = milliseconds(CLOCK_MONOTONIC) + LEAST_ELECTION_MS + random_number() % (MOST_ELECTION_MS - LEAST_ELECTION_MS);
}

/* Answering clients */

static const char *value_at(uint32_t index, const char *key)
{
	const struct entry *latest = NULL;
	for (const struct entry *entry = &entries[index]; entry > entries; entry--) {
		if (entry->request != PUT || strcmp(entry->key, key) != 0)
			continue;
		if (bug != CALENDAR_ORDER)
			return entry->value;
		if (!latest || entry->date > latest->date)
			latest = entry;
	}
	return latest ? latest->value : "";
}

/* A read sees the log up to `index`. */
static void reply(const struct entry *request, uint32_t index, bool ok)
{
	struct message message = {.type = REPLY, .ok = ok, .count = 1, .entries = {{.id = request->id}}};
	if (request->request == GET)
		strcpy(message.entries[0].value, value_at(index, request->key));
	tell(&request->client, &message);
}

/* Replication */

static void send_entries(int server)
{
	uint32_t before = sent[server];
	struct message message = {.type = APPEND, .index = before, .index_term = entries[before].term};
	while (message.count < ENTRIES_PER_MESSAGE && sent[server] < last_index)
		message.entries[message.count++] = entries[++sent[server]];
	tell(&servers[server], &message);
}

static bool is_on_a_majority(uint32_t index)
{
	int copies = 0;
	for (int server = 0; server < server_count; server++)
		copies += server == self || matched[server] >= index;
	return copies >= majority();
}

/* Counting copies commits only an entry of the leader's own term. Clients of earlier terms get their reply when they ask again. */
static void commit(void)
{
	for (uint32_t index = committed + 1; index <= last_index && is_on_a_majority(index); index++) {
		if (entries[index].term != term)
			continue;
		committed = index;
		if (entries[index].request != NOTHING)
			reply(&entries[index], index, true);
	}
}

static void replicate(void)
{
	for (int server = 0; server < server_count; server++)
		if (server != self)
			send_entries(server);
	deadline = milliseconds(CLOCK_MONOTONIC) + HEARTBEAT_MS;
	commit();
}

static void propose(struct entry entry)
{
	entry.term = term;
	entry.date = milliseconds(CLOCK_REALTIME);
	log_set_entry(last_index + 1, &entry);
	replicate();
}

static void on_put_or_get(const struct entry *request)
{
	uint32_t index = last_index;
	while (index > 0 && entries[index].id != request->id)
		index--;
	if (bug == STALE_READ && request->request == GET && committed > 0)
		reply(request, committed, true);
	else if (index == 0)
		propose(*request);
	else if (index <= committed)
		reply(request, index, true);
	if (bug == EARLY_ACK && request->request == PUT)
		reply(request, 0, true);
}

static void on_request(struct message *message, const struct sockaddr_in *from)
{
	struct entry *request = &message->entries[0];
	/* A request is passed on only once, since two servers can each take the other for the leader. */
	bool is_from_client = request->client.sin_port == 0;
	if (is_from_client)
		request->client = *from;
	if (request->request == IS_LEADER)
		reply(request, 0, role == LEADER);
	else if (leader == NOBODY)
		return;
	else if (request->request == PING)
		reply(request, 0, true);
	else if (role == LEADER)
		on_put_or_get(request);
	else if (is_from_client)
		tell(&servers[leader], message);
}

static void on_append(const struct message *append)
{
	struct message answer = {.type = APPENDED, .index = append->index};
	if (append->term == term) {
		role = FOLLOWER;
		leader = append->from;
		put_off_election();
		answer.ok = append->index <= last_index && entries[append->index].term == append->index_term;
	}
	if (answer.ok) {
		for (const struct entry *entry = append->entries; entry < append->entries + append->count; entry++)
			if (++answer.index > last_index || entries[answer.index].term != entry->term)
				log_set_entry(answer.index, entry);
	} else if (append->index > last_index) {
		answer.index = last_index;
	} else {
		/* All entries of the term that differs are in doubt. */
		while (answer.index > 0 && entries[answer.index].term == entries[append->index].term)
			answer.index--;
	}
	tell(&servers[append->from], &answer);
}

static void on_appended(const struct message *answer)
{
	int server = answer->from;
	/* A refusal can be of what this server sent in an earlier term, when its log was longer. */
	if (role != LEADER || answer->term != term || answer->index > last_index)
		return;
	if (!answer->ok)
		sent[server] = answer->index;
	else if (answer->index > matched[server])
		matched[server] = answer->index;
	if (sent[server] < last_index)
		send_entries(server);
	commit();
}

/* Elections */

static void count_vote(int voter)
{
	votes |= 1u << voter;
	if (__builtin_popcount(votes) < majority())
		return;
	printf("leading in term %u\n", term);
	role = LEADER;
	leader = self;
	committed = 0;
	for (int server = 0; server < server_count; server++) {
		sent[server] = last_index;
		matched[server] = 0;
	}
	propose((struct entry){.request = NOTHING});
}

static void call_election(void)
{
	role = CANDIDATE;
	votes = 0;
	unanswered_elections += unanswered_elections >= 0;
	log_set_term(term + 1, self);
	put_off_election();
	struct message message = {.type = ASK_VOTE, .index = last_index, .index_term = entries[last_index].term};
	for (int server = 0; server < server_count; server++)
		if (server != self)
			tell(&servers[server], &message);
	count_vote(self);
}

static void on_ask_vote(const struct message *question)
{
	uint32_t last_term = entries[last_index].term;
	bool is_up_to_date = question->index_term != last_term ? question->index_term > last_term : question->index >= last_index;
	bool is_free = question->term == term && (voted_for == NOBODY || voted_for == question->from);
	struct message vote = {.type = VOTE, .ok = is_free && (is_up_to_date || bug == BLIND_VOTE)};
	if (vote.ok) {
		log_set_term(term, question->from);
		put_off_election();
	}
	tell(&servers[question->from], &vote);
}

static void on_server_message(const struct message *message)
{
	unanswered_elections = -1;
	if (message->term > term) {
		if (role == LEADER)
			put_off_election();
		role = FOLLOWER;
		log_set_term(message->term, NOBODY);
	}
	if (message->type == APPEND)
		on_append(message);
	else if (message->type == APPENDED)
		on_appended(message);
	else if (message->type == ASK_VOTE)
		on_ask_vote(message);
	else if (message->type == VOTE && message->ok && message->term == term && role == CANDIDATE)
		count_vote(message->from);
}

void serve(void)
{
	struct sockaddr_in own = {.sin_family = AF_INET, .sin_port = htons(PORT)};
	udp = socket(AF_INET, SOCK_DGRAM, 0);
	if (udp < 0 || bind(udp, (struct sockaddr *)&own, sizeof own) != 0)
		fail("listen");
	setlinebuf(stdout);
	log_open();
	printf("started in term %u with %u entries\n", term, last_index);
	put_off_election();
	for (;;) {
		struct message message;
		struct sockaddr_in from;
		if (receive_message(udp, deadline, &message, &from)) {
			if (message.type == REQUEST)
				on_request(&message, &from);
			else if (message.type != REPLY)
				on_server_message(&message);
		}
		if (milliseconds(CLOCK_MONOTONIC) < deadline)
			continue;
		if (role == LEADER)
			replicate();
		else
			call_election();
	}
}
