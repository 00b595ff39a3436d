/* A server's term, vote and entries, kept in one file that is only ever appended to. */
#include <fcntl.h>
#include <stddef.h>
#include <stdlib.h>
#include <unistd.h>

#include "store.h"

struct entry *entries;
uint32_t last_index, term;
int voted_for = NOBODY;

/* Each record has the term and the vote. Unless `index` is 0, it also replaces all entries from there on by `entry`. */
struct record {
	struct entry entry;
	uint32_t index, term;
	int voted_for;
	uint32_t checksum;
};

static int file;
static bool is_synced = true;

/* FNV-1a. */
static uint32_t checksum_of(const struct record *record)
{
	uint32_t hash = 2166136261;
	for (size_t offset = 0; offset < offsetof(struct record, checksum); offset++)
		hash = (hash ^ ((const unsigned char *)record)[offset]) * 16777619;
	return hash;
}

static void apply(const struct record *record)
{
	static uint32_t capacity = 1;
	term = record->term;
	voted_for = record->voted_for;
	if (record->index == 0)
		return;
	if (record->index == capacity && !(entries = reallocarray(entries, capacity *= 2, sizeof *entries)))
		fail("reallocarray");
	last_index = record->index;
	entries[last_index] = record->entry;
}

static void append(struct record record)
{
	record.checksum = checksum_of(&record);
	if (write(file, &record, sizeof record) != sizeof record)
		fail("write the log");
	is_synced = false;
	apply(&record);
}

void log_open(void)
{
	int folder = open(".", O_RDONLY);
	file = open("store.log", O_RDWR | O_CREAT | O_APPEND, 0644);
	entries = calloc(1, sizeof *entries);
	if (folder < 0 || file < 0 || !entries)
		fail("open the log");

	struct record record;
	off_t length = 0;
	ssize_t size;
	while ((size = read(file, &record, sizeof record)) == sizeof record && record.checksum == checksum_of(&record)) {
		apply(&record);
		length += size;
	}
	/* What follows a torn record was never synced, so nobody has been told of it. What precedes it may not have been
	 * synced either, if only the process died. */
	if (size < 0 || ftruncate(file, length) != 0 || fsync(file) != 0 || fsync(folder) != 0)
		fail("recover the log");
	close(folder);
}

void log_set_term(uint32_t new_term, int vote)
{
	append((struct record){.term = new_term, .voted_for = vote});
}

/* `index` is at most one past the last. */
void log_set_entry(uint32_t index, const struct entry *entry)
{
	append((struct record){.entry = *entry, .index = index, .term = term, .voted_for = voted_for});
}

void log_sync(void)
{
	if (!is_synced && bug != NO_FSYNC && fdatasync(file) != 0)
		fail("sync the log");
	is_synced = true;
}
