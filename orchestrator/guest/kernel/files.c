// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * The host's files as the guest sees them. These functions stand between hostfs and the host, and do three things.
 *
 * - They turn the guest's paths into the host's by a table, so that a run need not know where anything lies.
 * - They hide what tells one copy of a file from another: its inode number, its owner's id, its place in a listing.
 * - They note each file that the run uses, which is how `testbed pack` knows what to take.
 *
 * ../src/view.rs writes the table, and reads the notes.
 */
#include <linux/fs.h>
#include <linux/hashtable.h>
#include <linux/init.h>
#include <linux/slab.h>
#include <linux/sort.h>
#include <linux/vmalloc.h>
#include <linux/xarray.h>
#include <linux/xxhash.h>
#include "../../../fs/hostfs/hostfs.h"
#include <os.h>
#include <testbed.h>

#define VIEW_DESCRIPTOR 8
#define MOST_PLACES 1024
/* The date of every folder and link that the run has not changed. Its real one tells of whatever else the host has done there. */
#define FOLDER_DATE 946684800
#define BLOCK_BYTES 4096
#define DISK_BLOCKS (1LL << 28)

enum use { USE_SEEN = 's', USE_READ = 'r', USE_LISTED = 'l', USE_WRITTEN = 'w', USE_MADE = 'm' };

/* A folder or file of the guest's, and where it is on the host. The longest come first, and the last is the root. */
static struct place { const char *guest, *host; } places[MOST_PLACES];
/* The caller's user and group, on the host and in the guest. */
static struct { unsigned int host, guest; } user, group;
/* Where a pack has been unpacked, or empty. */
static const char *pack;

/* The same file on both sides. `host` is valid until the second call of `locate` after this one. */
struct path_pair { const char *guest; char *host; const struct place *place; };

/* What is remembered under a key: a file's inode number and the date at which the run changed it, or only that the key is in use. */
struct memo {
	struct hlist_node link;
	u64 key, number;
	struct hostfs_timespec changed;
};

static DEFINE_HASHTABLE(memos, 14);
/* By the host's descriptor. */
static DEFINE_XARRAY(open_files);

/* The memo is new if its number is zero. */
static struct memo *memo_of(const void *bytes, size_t length, u64 kind)
{
	u64 key = xxh64(bytes, length, kind);
	struct memo *memo;

	hash_for_each_possible(memos, memo, link, key)
		if (memo->key == key)
			return memo;
	/* Sleeping would let another thread overwrite the paths that `locate` has returned. */
	memo = kzalloc(sizeof(*memo), GFP_ATOMIC);
	if (!memo)
		panic("Out of memory");
	memo->key = key;
	hash_add(memos, &memo->link, key);
	return memo;
}

/* A pack has an empty stand-in for a file that was seen and never read. */
static bool is_in_pack(const char *path)
{
	struct hostfs_stat facts;

	return !stat_file(path, &facts, -1) && !(S_ISREG(facts.mode) && facts.size && !facts.blocks);
}

static struct path_pair locate(const char *guest)
{
	static char buffers[2][2 * PATH_MAX];
	static unsigned int calls;
	const struct place *place = places;
	char *host = buffers[calls++ % 2];
	size_t length;

	while (guest[0] == '/' && guest[1] == '/')
		guest++;
	for (;; place++) {
		length = strlen(place->guest);
		if (!length || (!strncmp(guest, place->guest, length) && (!guest[length] || guest[length] == '/')))
			break;
	}
	snprintf(host, sizeof(buffers[0]), "%s%s", place->host, *place->host || guest[length] ? guest + length : "/");
	/* Someone who looks around in a held run needs a shell and a debugger, which the pack does not have. */
	if (*pack && hold_has_begun() && str_has_prefix(host, pack) && !is_in_pack(host))
		host += strlen(pack);
	return (struct path_pair){ guest, host, place };
}

/* testbed's own places start with a dot, and are no part of what a run has used. */
static void note(enum use use, struct path_pair path)
{
	static char line[2 * PATH_MAX + 1];

	if (!str_has_prefix(path.place->guest, "/.") && !xchg(&memo_of(path.host, strlen(path.host), use)->number, 1))
		os_write_file(VIEW_DESCRIPTOR, line, sprintf(line, "%c%s", use, path.host) + 1);
}

static u64 number_by_name(const char *guest)
{
	return xxh64(guest, strlen(guest), 0) % S32_MAX + 1;
}

/* A file's number follows from the path by which it is first seen. The kernel allows a folder only one path, so each place has its own. */
static struct memo *memo_of_file(struct path_pair path, const struct hostfs_stat *facts)
{
	const u64 identity[] = { facts->dev.maj, facts->dev.min, facts->ino, facts->btime.tv_sec, facts->btime.tv_nsec };
	struct memo *file = memo_of(identity, sizeof(identity), S_ISDIR(facts->mode) ? (u64)path.place : 0);

	for (u64 number = file->number ? 0 : number_by_name(path.guest); !file->number; number++)
		if (!xchg(&memo_of(&number, sizeof(number), 0)->number, 1))
			file->number = number;
	return file;
}

static struct memo *date_now(struct memo *file)
{
	struct timespec64 now;

	ktime_get_coarse_real_ts64(&now);
	if (file)
		file->changed = (struct hostfs_timespec){ now.tv_sec, now.tv_nsec };
	return file;
}

static struct memo *find_memo(struct path_pair path)
{
	struct hostfs_stat facts;

	return stat_file(path.host, &facts, -1) ? NULL : memo_of_file(path, &facts);
}

/* Passes on the `result` of making or removing a name, after noting that and dating its folder. */
static int after_naming(enum use use, const char *guest, int result)
{
	static char folder[PATH_MAX];

	if (result < 0)
		return result;
	note(use, locate(guest));
	strscpy(folder, guest, strrchr(guest, '/') - guest + 1);
	date_now(find_memo(locate(folder)));
	return result;
}

static int after_making(const char *guest, int result)
{
	if (result >= 0)
		date_now(find_memo(locate(guest)));
	return after_naming(USE_MADE, guest, result);
}

static int after_opening(struct path_pair path, int descriptor)
{
	if (descriptor >= 0)
		xa_store(&open_files, descriptor, find_memo(path), GFP_KERNEL);
	return descriptor;
}

int testbed_stat_file(const char *guest, struct hostfs_stat *facts, int descriptor)
{
	struct path_pair path = locate(guest);
	int error = stat_file(path.host, facts, descriptor);
	struct memo *file;

	if (error)
		return error;
	note(USE_SEEN, path);
	file = memo_of_file(path, facts);
	if (S_ISDIR(facts->mode)) {
		/* A link count of one says that the subfolders have not been counted. */
		facts->nlink = 1;
		facts->size = BLOCK_BYTES;
		/* Every user can pass through a place. The host still decides what the caller may do there. */
		if (!strcmp(path.guest, path.place->guest) && strcmp(path.guest, "/.mailbox"))
			facts->mode = S_IFDIR | 0755;
	}
	if (file->changed.tv_sec)
		facts->mtime = file->changed;
	else if (!S_ISREG(facts->mode))
		facts->mtime = (struct hostfs_timespec){ FOLDER_DATE };
	facts->atime = facts->ctime = facts->mtime;
	facts->ino = file->number;
	facts->blocks = round_up(facts->size, BLOCK_BYTES) / 512;
	facts->uid = facts->uid == user.host ? user.guest : facts->uid;
	facts->gid = facts->gid == group.host ? group.guest : facts->gid;
	return 0;
}

int testbed_set_attr(const char *guest, struct hostfs_iattr *change, int descriptor)
{
	struct path_pair path = locate(guest);
	struct memo *file = find_memo(path);

	change->ia_uid = change->ia_uid == user.guest ? user.host : change->ia_uid;
	change->ia_gid = change->ia_gid == group.guest ? group.host : change->ia_gid;
	if (file && change->ia_valid & HOSTFS_ATTR_MTIME)
		file->changed = change->ia_mtime;
	note(USE_WRITTEN, path);
	return set_attr(path.host, change, descriptor);
}

int testbed_open_file(char *guest, int reads, int writes, int appends)
{
	struct path_pair path = locate(guest);
	int descriptor = open_file(path.host, reads, writes, appends);

	if (descriptor >= 0)
		note(USE_READ, path);
	if (descriptor >= 0 && writes)
		note(USE_WRITTEN, path);
	return writes ? after_opening(path, descriptor) : descriptor;
}

/* hostfs opens a file again to write to it, and keeps the first descriptor's number. */
int testbed_replace_file(int new, int kept)
{
	xa_store(&open_files, kept, xa_load(&open_files, new), GFP_KERNEL);
	return replace_file(new, kept);
}

int testbed_write_file(int descriptor, unsigned long long *offset, const char *bytes, int length)
{
	date_now(xa_load(&open_files, descriptor));
	return write_file(descriptor, offset, bytes, length);
}

int testbed_file_create(char *guest, int mode)
{
	int descriptor = after_making(guest, file_create(locate(guest).host, mode));

	return after_opening(locate(guest), descriptor);
}

int testbed_make_symlink(const char *guest, const char *target)
{
	return after_making(guest, make_symlink(locate(guest).host, target));
}

int testbed_do_mkdir(const char *guest, int mode)
{
	return after_making(guest, do_mkdir(locate(guest).host, mode));
}

int testbed_do_mknod(const char *guest, int mode, unsigned int major, unsigned int minor)
{
	return after_making(guest, do_mknod(locate(guest).host, mode, major, minor));
}

int testbed_link_file(const char *new, const char *old)
{
	return after_naming(USE_MADE, new, link_file(locate(new).host, locate(old).host));
}

int testbed_unlink_file(const char *guest)
{
	return after_naming(USE_WRITTEN, guest, unlink_file(locate(guest).host));
}

int testbed_hostfs_do_rmdir(const char *guest)
{
	return after_naming(USE_WRITTEN, guest, hostfs_do_rmdir(locate(guest).host));
}

int testbed_rename_file(char *old, char *new)
{
	return after_naming(USE_MADE, new, after_naming(USE_WRITTEN, old, rename_file(locate(old).host, locate(new).host)));
}

int testbed_rename2_file(char *old, char *new, unsigned int flags)
{
	return after_naming(USE_MADE, new, after_naming(USE_WRITTEN, old, rename2_file(locate(old).host, locate(new).host, flags)));
}

int testbed_access_file(char *guest, int reads, int writes, int executes)
{
	return access_file(locate(guest).host, reads, writes, executes);
}

int testbed_hostfs_do_readlink(char *guest, char *target, int room)
{
	return hostfs_do_readlink(locate(guest).host, target, room);
}

int testbed_do_statfs(char *guest, long *block_bytes, long long *blocks, long long *free, long long *available,
		      long long *files, long long *free_files, void *id, int id_bytes, long *longest_name)
{
	*block_bytes = BLOCK_BYTES;
	*blocks = *free = *available = *files = *free_files = DISK_BLOCKS;
	*longest_name = NAME_MAX;
	memset(id, 0, id_bytes);
	return 0;
}

/* A listing is in the order of its names' hashes. A hash is also a position that stays valid while files come and go. */
struct listing {
	struct entry { u64 position, number; unsigned int type; char *name; } *entries;
	size_t count, next;
};

static int compare_entries(const void *a, const void *b)
{
	const struct entry *first = a, *second = b;

	return (first->position > second->position) - (first->position < second->position);
}

void *testbed_open_dir(char *guest, int *error)
{
	const gfp_t surely = GFP_KERNEL | __GFP_NOFAIL;
	struct path_pair path = locate(guest);
	void *folder = open_dir(path.host, error);
	unsigned long long ignored;
	struct listing *listing;
	unsigned int type;
	int length;
	char *name;

	if (!folder)
		return NULL;
	note(USE_LISTED, path);
	listing = kzalloc(sizeof(*listing), surely);
	while ((name = read_dir(folder, &ignored, &ignored, &length, &type))) {
		char *whole = kasprintf(surely, "%s/%s", path.guest, name);
		u64 position = !strcmp(name, ".") ? 1 : !strcmp(name, "..") ? 2 : (xxh64(name, length, 0) >> 2) + 3;

		if (!listing->count || is_power_of_2(listing->count))
			listing->entries = kvrealloc(listing->entries, (2 * listing->count ?: 1) * sizeof(struct entry), surely);
		listing->entries[listing->count++] = (struct entry){ position, number_by_name(whole), type, kstrdup(name, surely) };
		kfree(whole);
	}
	close_dir(folder);
	sort(listing->entries, listing->count, sizeof(struct entry), compare_entries, NULL);
	return listing;
}

void testbed_seek_dir(void *opened, unsigned long long position)
{
	struct listing *listing = opened;

	while (listing->next < listing->count && listing->entries[listing->next].position <= position)
		listing->next++;
}

char *testbed_read_dir(void *opened, unsigned long long *position, unsigned long long *number, int *length, unsigned int *type)
{
	struct listing *listing = opened;
	struct entry *entry = listing->entries + listing->next;

	if (listing->next == listing->count)
		return NULL;
	listing->next++;
	*position = entry->position;
	*number = entry->number;
	*length = strlen(entry->name);
	*type = entry->type;
	return entry->name;
}

void testbed_close_dir(void *opened)
{
	struct listing *listing = opened;

	while (listing->count)
		kfree(listing->entries[--listing->count].name);
	kvfree(listing->entries);
	kfree(listing);
}

/* The table is a list of texts that each end with a NUL: the four ids, the pack's folder, and then the places. */
static int __init start(void)
{
	const size_t room = 1 << 20;
	char *text = vzalloc(room);
	struct place *place = places;

	if (!text || os_read_file(VIEW_DESCRIPTOR, text, room - 1) <= 0 ||
	    sscanf(text, "%u %u %u %u", &user.host, &user.guest, &group.host, &group.guest) != 4)
		panic("this kernel is testbed's guest, and runs only under `testbed up`");
	pack = text += strlen(text) + 1;
	for (text += strlen(text) + 1; *text && place < places + MOST_PLACES - 1; text += strlen(text) + 1) {
		place->guest = text;
		place++->host = text += strlen(text) + 1;
	}
	*place = (struct place){ "", pack };
	return 0;
}
fs_initcall(start);
