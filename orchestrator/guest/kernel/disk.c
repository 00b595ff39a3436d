// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * The disk that holds the nodes' folders. It starts as an empty ext4, and its blocks are kept in a file of the host's that has
 * no name. A request is done at once, in the thread that makes it, so the host's speed cannot show in the guest. The kernel's
 * own `ubd` would answer from a thread that runs in real time.
 *
 * A block gets a place in the file when it is first written, and gives it back when ext4 discards it. The file therefore holds
 * only what is in use. Every write passes through place_for_writing, which is where a disk that can lose its power would keep
 * a block's old place until the next flush.
 */
#include <linux/blkdev.h>
#include <linux/idr.h>
#include <linux/init.h>
#include <linux/xarray.h>
#include <os.h>

/* ../src/process.rs opens the file. */
#define DISK_DESCRIPTOR 7
#define BLOCK_BYTES 4096

/* The empty file system, as ../src/build/blank_disk.rs writes it: its size in bytes, and then each block that is not zeros. */
extern const struct {
	u64 bytes;
	struct { u64 number; char content[BLOCK_BYTES]; } blocks[];
} blank_disk;
extern const char blank_disk_end[];
asm(".pushsection .rodata; .balign 8; blank_disk: .incbin \"arch/um/kernel/testbed-blank-disk\"; blank_disk_end: .popsection");

/* By the number of a block on the disk: the number of its place in the file. */
static DEFINE_XARRAY(places);
static DEFINE_IDA(taken_places);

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

static void *place_for_writing(u64 block, bool is_whole)
{
	void *place = xa_load(&places, block);
	int number;

	if (place)
		return place;
	/* This runs when memory is short, to free some, and must not wait for more. */
	number = ida_alloc(&taken_places, GFP_ATOMIC | __GFP_MEMALLOC);
	place = xa_mk_value(max(number, 0));
	if (number < 0 || xa_insert(&places, block, place, GFP_ATOMIC | __GFP_MEMALLOC))
		panic("Out of memory");
	if (!is_whole)
		check(os_pwrite_file(DISK_DESCRIPTOR, page_address(ZERO_PAGE(0)), BLOCK_BYTES, offset_of(place, 0)), BLOCK_BYTES);
	return place;
}

/* These two take bytes that lie within one block. */
static void write_bytes(u64 position, const void *bytes, unsigned int length)
{
	void *place = place_for_writing(position / BLOCK_BYTES, length == BLOCK_BYTES);

	check(os_pwrite_file(DISK_DESCRIPTOR, bytes, length, offset_of(place, position)), length);
}

static void read_bytes(u64 position, void *bytes, unsigned int length)
{
	void *place = xa_load(&places, position / BLOCK_BYTES);

	if (place)
		check(os_pread_file(DISK_DESCRIPTOR, bytes, length, offset_of(place, position)), length);
	else
		memset(bytes, 0, length);
}

static void discard(u64 position, u64 length)
{
	unsigned long block, first = DIV_ROUND_UP(position, BLOCK_BYTES), end = (position + length) / BLOCK_BYTES;
	void *place;

	if (first >= end)
		return;
	xa_for_each_range(&places, block, place, first, end - 1) {
		ida_free(&taken_places, xa_to_value(place));
		xa_erase(&places, block);
	}
}

static void transfer(struct bio *request, u64 position)
{
	struct bio_vec segment;
	struct bvec_iter cursor;

	bio_for_each_segment(segment, request, cursor) {
		for (unsigned int done = 0, length; done < segment.bv_len; done += length, position += length) {
			length = min_t(unsigned int, segment.bv_len - done, BLOCK_BYTES - position % BLOCK_BYTES);
			if (op_is_write(bio_op(request)))
				write_bytes(position, bvec_virt(&segment) + done, length);
			else
				read_bytes(position, bvec_virt(&segment) + done, length);
		}
	}
}

static void submit(struct bio *request)
{
	u64 position = request->bi_iter.bi_sector * SECTOR_SIZE;

	if (bio_op(request) == REQ_OP_DISCARD)
		discard(position, request->bi_iter.bi_size);
	else
		transfer(request, position);
	bio_endio(request);
}

static int __init start(void)
{
	static const struct block_device_operations operations = { .submit_bio = submit };
	struct queue_limits limits = {
		.physical_block_size = BLOCK_BYTES,
		.discard_granularity = BLOCK_BYTES,
		.max_hw_discard_sectors = UINT_MAX >> SECTOR_SHIFT,
		.features = BLK_FEAT_SYNCHRONOUS,
	};
	struct gendisk *disk = blk_alloc_disk(&limits, NUMA_NO_NODE);

	if (IS_ERR(disk))
		return PTR_ERR(disk);
	for (typeof(&blank_disk.blocks[0]) block = blank_disk.blocks; (const char *)block < blank_disk_end; block++)
		write_bytes(block->number * BLOCK_BYTES, block->content, BLOCK_BYTES);
	disk->fops = &operations;
	disk->flags = GENHD_FL_NO_PART;
	strscpy(disk->disk_name, "vda");
	set_capacity(disk, blank_disk.bytes / SECTOR_SIZE);
	return add_disk(disk);
}
device_initcall(start);
