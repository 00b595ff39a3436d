// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * The disks that hold the nodes' folders: one that nodes share, and one for each node that needs its own. A disk starts as an
 * empty ext4, and the blocks of all are kept in one file of the host's that has no name. A request is done at once, in the
 * thread that makes it, so the host's speed cannot show in the guest. The kernel's own `ubd` would answer from a thread that
 * runs in real time.
 *
 * A block gets a place in the file when it is first written, and gives it back when ext4 discards it. The file therefore holds
 * only what is in use.
 *
 * A node's own disk has a write cache, which a power cut empties. A block that is written there moves to a new place, and
 * keeps its old one until the next flush. If the power goes before that, the seed chooses between the two for each sector.
 */
#include <linux/blkdev.h>
#include <linux/idr.h>
#include <linux/init.h>
#include <linux/pagemap.h>
#include <linux/siphash.h>
#include <linux/slab.h>
#include <os.h>
#include <testbed-node.h>

/* ../src/process.rs opens the file. */
#define DISK_DESCRIPTOR 7
#define BLOCK_BYTES 4096
/* Among the flushed places: the block had never been written. */
#define NOWHERE xa_mk_value(INT_MAX)
/* Blocks are written when memory is short, to free some, and that must not wait for more. */
#define WITHOUT_WAITING (GFP_ATOMIC | __GFP_MEMALLOC)

/* What a power cut does to a block in the cache. */
enum fate { KEPT, LOST, TORN, FATES };
/* Each is an input of the draws, apart from those of power.c. */
enum purpose { FOR_ERROR = 0x80, FOR_BLOCK, FOR_SECTORS };

/* The empty file system, as ../src/build/blank_disk.rs writes it: its size in bytes, and then each block that is not zeros. */
extern const struct {
	u64 bytes;
	struct { u64 number; char content[BLOCK_BYTES]; } blocks[];
} blank_disk;
extern const char blank_disk_end[];
asm(".pushsection .rodata; .balign 8; blank_disk: .incbin \"arch/um/kernel/testbed-blank-disk\"; blank_disk_end: .popsection");

static DEFINE_IDA(taken_places);
/* The nodes' own disks, by the node's number and by the id of its latest init. */
static DEFINE_XARRAY(by_number);
static DEFINE_XARRAY(by_node);

/* It depends on nothing that happened before, so taking one fault out of a timeline does not change what another does. */
u64 disk_draw(struct disk *disk, u64 subject, u64 purpose, u64 choices)
{
	return siphash_2u64(subject, purpose, &(siphash_key_t){ { disk->seed } }) % choices;
}

/* A node must not take the host's failure for its own disk's. ../src/diagnosis.rs looks for these words. */
static void check(int done, unsigned int wanted)
{
	if (done != wanted)
		panic("the host cannot keep the nodes' disk: error %d", done < 0 ? -done : ENOSPC);
}

static u64 offset_of(void *place, u64 position)
{
	return (u64)xa_to_value(place) * BLOCK_BYTES + position % BLOCK_BYTES;
}

/* These two take bytes that lie within one block. */
static void write_place(void *place, u64 position, const void *bytes, unsigned int length)
{
	check(os_pwrite_file(DISK_DESCRIPTOR, bytes, length, offset_of(place, position)), length);
}

static void read_place(void *place, u64 position, void *bytes, unsigned int length)
{
	if (place && place != NOWHERE)
		check(os_pread_file(DISK_DESCRIPTOR, bytes, length, offset_of(place, position)), length);
	else
		memset(bytes, 0, length);
}

static void free_place(void *place)
{
	if (place && place != NOWHERE)
		ida_free(&taken_places, xa_to_value(place));
}

static void store(struct xarray *table, u64 key, void *value)
{
	if (xa_is_err(xa_store(table, key, value, WITHOUT_WAITING)))
		panic("Out of memory");
}

static void write_bytes(struct disk *disk, u64 position, const void *bytes, unsigned int length)
{
	static char content[BLOCK_BYTES];
	u64 block = position / BLOCK_BYTES;
	void *place = xa_load(&disk->places, block), *old = place ?: NOWHERE;
	bool must_keep_old = disk->owner && !xa_load(&disk->flushed_places, block);

	if (must_keep_old)
		store(&disk->flushed_places, block, old);
	if (must_keep_old || !place) {
		int number = ida_alloc(&taken_places, WITHOUT_WAITING);

		if (number < 0)
			panic("Out of memory");
		place = xa_mk_value(number);
		store(&disk->places, block, place);
		if (length < BLOCK_BYTES) {
			read_place(old, 0, content, BLOCK_BYTES);
			write_place(place, 0, content, BLOCK_BYTES);
		}
	}
	write_place(place, position, bytes, length);
}

/* Forgets the blocks from `first` to `last` in one of a disk's tables. */
static void free_places(struct xarray *places, unsigned long first, unsigned long last)
{
	unsigned long block;
	void *place;

	xa_for_each_range(places, block, place, first, last)
		free_place(xa_erase(places, block));
}

static void flush(struct disk *disk)
{
	free_places(&disk->flushed_places, 0, ULONG_MAX);
}

/* ext4 discards a block only once its journal says for good that the block is free, so this needs no cache. */
static void discard(struct disk *disk, u64 position, u64 length)
{
	unsigned long first = DIV_ROUND_UP(position, BLOCK_BYTES), end = (position + length) / BLOCK_BYTES;

	if (first >= end)
		return;
	free_places(&disk->places, first, end - 1);
	free_places(&disk->flushed_places, first, end - 1);
}

static void transfer(struct disk *disk, struct bio *request, u64 start)
{
	struct bio_vec segment;
	struct bvec_iter cursor;
	u64 position = start;

	bio_for_each_segment(segment, request, cursor) {
		for (unsigned int done = 0, length; done < segment.bv_len; done += length, position += length) {
			void *bytes = bvec_virt(&segment) + done;

			length = min_t(unsigned int, segment.bv_len - done, BLOCK_BYTES - position % BLOCK_BYTES);
			if (op_is_write(bio_op(request)))
				write_bytes(disk, position, bytes, length);
			else
				read_place(xa_load(&disk->places, position / BLOCK_BYTES), position, bytes, length);
		}
	}
	if (request->bi_opf & REQ_FUA && position > start)
		free_places(&disk->flushed_places, start / BLOCK_BYTES, (position - 1) / BLOCK_BYTES);
}

/* Only the data of files can fail. After one error in its own records, ext4 would stay read-only although the fault had ended. */
static bool fails(struct disk *disk, struct bio *request)
{
	if (!disk->errors_per_billion || !bio_has_data(request) || request->bi_opf & REQ_META ||
	    page_folio(bio_page(request))->mapping == request->bi_bdev->bd_mapping)
		return false;
	return disk_draw(disk, disk->requests++, FOR_ERROR, NSEC_PER_SEC) < disk->errors_per_billion;
}

static void wait_to_flush(struct disk *disk)
{
	ktime_t time = disk->flush_ns;

	if (time)
		wait_event_hrtimeout(disk->waiting_to_flush, !disk->flush_ns, time);
}

static void submit(struct bio *request)
{
	struct gendisk *device = request->bi_bdev->bd_disk;
	struct disk *disk = device->private_data;
	u64 position = request->bi_iter.bi_sector * SECTOR_SIZE;

	if (request->bi_opf & REQ_PREFLUSH)
		wait_to_flush(disk);
	if (device != disk->device || fails(disk, request))
		return bio_io_error(request);
	if (request->bi_opf & REQ_PREFLUSH)
		flush(disk);
	if (bio_op(request) == REQ_OP_DISCARD)
		discard(disk, position, request->bi_iter.bi_size);
	else
		transfer(disk, request, position);
	bio_endio(request);
}

static const struct block_device_operations operations = { .submit_bio = submit };

static int add_device(struct disk *disk)
{
	struct queue_limits limits = {
		.physical_block_size = disk->owner ? SECTOR_SIZE : BLOCK_BYTES,
		.discard_granularity = BLOCK_BYTES,
		.max_hw_discard_sectors = UINT_MAX >> SECTOR_SHIFT,
		.features = BLK_FEAT_SYNCHRONOUS | (disk->owner ? BLK_FEAT_WRITE_CACHE : 0),
	};
	struct gendisk *device = blk_alloc_disk(&limits, NUMA_NO_NODE);

	if (IS_ERR(device))
		return PTR_ERR(device);
	disk->device = device;
	device->private_data = disk;
	device->fops = &operations;
	device->flags = GENHD_FL_NO_PART;
	if (disk->owner)
		snprintf(device->disk_name, DISK_NAME_LEN, "node-disk%u.%u", disk->number, disk->power_cuts);
	else
		strscpy(device->disk_name, "vda");
	set_capacity(device, blank_disk.bytes / SECTOR_SIZE);
	return add_disk(device);
}

static struct disk *make_blank(void)
{
	struct disk *disk = kzalloc(sizeof(*disk), GFP_KERNEL | __GFP_NOFAIL);

	xa_init(&disk->places);
	xa_init(&disk->flushed_places);
	init_waitqueue_head(&disk->waiting_to_flush);
	for (typeof(&blank_disk.blocks[0]) block = blank_disk.blocks; (const char *)block < blank_disk_end; block++)
		write_bytes(disk, block->number * BLOCK_BYTES, block->content, BLOCK_BYTES);
	return disk;
}

struct disk *disk_by_number(unsigned int number)
{
	return xa_load(&by_number, number);
}

struct disk *disk_of_node(pid_t node)
{
	return xa_load(&by_node, node);
}

struct disk *disk_beneath(struct super_block *files)
{
	return files->s_bdev && files->s_bdev->bd_disk->fops == &operations ? files->s_bdev->bd_disk->private_data : NULL;
}

/* Gives the calling init the disk of the node with this number, which is blank at the node's first boot. Returns its power cuts. */
int disk_open(unsigned int number, u64 seed)
{
	struct disk *disk = disk_by_number(number) ?: make_blank();

	xa_erase(&by_node, disk->owner);
	disk->owner = current->pid;
	disk->number = number;
	disk->seed = seed;
	store(&by_number, number, disk);
	store(&by_node, disk->owner, disk);
	return disk->device ? disk->power_cuts : add_device(disk);
}

int disk_hinder(unsigned int number, u64 errors_per_billion, u64 flush_ns)
{
	struct disk *disk = disk_by_number(number);

	if (!disk)
		return -ENODEV;
	disk->errors_per_billion = errors_per_billion;
	disk->flush_ns = flush_ns;
	wake_up_all(&disk->waiting_to_flush);
	return 0;
}

/* Puts back the old content of each sector that had not reached the medium. */
static void settle_block(struct disk *disk, u64 block, void *old)
{
	static char sector[SECTOR_SIZE];
	const unsigned int sectors = BLOCK_BYTES / SECTOR_SIZE, all = BIT(sectors) - 1;
	enum fate fate = disk_draw(disk, block, FOR_BLOCK, FATES);
	unsigned long lost = fate == KEPT ? 0 : fate == LOST ? all : 1 + disk_draw(disk, block, FOR_SECTORS, all - 1);
	unsigned int index;

	for_each_set_bit(index, &lost, sectors) {
		read_place(old, index * SECTOR_SIZE, sector, SECTOR_SIZE);
		write_place(xa_load(&disk->places, block), index * SECTOR_SIZE, sector, SECTOR_SIZE);
	}
}

/* To the file system that is mounted, the device is pulled out. That file system lingers, so the next device needs another name. */
int disk_lose_power(struct disk *disk)
{
	struct gendisk *device = xchg(&disk->device, NULL);
	unsigned long block;
	void *old;

	xa_for_each(&disk->flushed_places, block, old)
		settle_block(disk, block, old);
	flush(disk);
	disk->errors_per_billion = disk->flush_ns = 0;
	wake_up_all(&disk->waiting_to_flush);
	blk_mark_disk_dead(device);
	del_gendisk(device);
	put_disk(device);
	disk->power_cuts++;
	return add_device(disk);
}

static int __init start(void)
{
	return add_device(make_blank());
}
device_initcall(start);
