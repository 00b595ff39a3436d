// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * What a power cut does to the data that is still in memory, and what keeps that data there until then.
 *
 * A real kernel writes pages back and commits its journal whenever it likes, so any part of that may have happened just before
 * the power went. The seed chooses such a part, and ext4's own code does it. So no outcome is one that ext4 could not give.
 */
#include <linux/blkdev.h>
#include <linux/file.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <linux/pagemap.h>
#include <linux/slab.h>
#include <linux/uaccess.h>
#include <testbed-node.h>

int vfs_open(const struct path *path, struct file *file);

/* Which of a file's unwritten pages go to the disk. */
enum share { NO_PAGE, ALL_PAGES, FIRST_PAGES, SCATTERED_PAGES, SHARES };
/* Each is an input of the draws. Pages are written before the journal's last commit, and after it. */
enum step { BEFORE_COMMIT = 1, COMMIT, AFTER_COMMIT };

/* Returns a number that stands for the file and the place where its unwritten pages began, or zero if it had none. */
static u64 write_some_pages(struct disk *disk, struct inode *file, enum step step)
{
	struct address_space *pages = file->i_mapping;
	unsigned long page, first = 0, count = 0, leading;
	enum share share;
	void *entry;
	u64 subject;

	xa_for_each_marked(&pages->i_pages, page, entry, PAGECACHE_TAG_DIRTY)
		first = count++ ? first : page;
	if (!count)
		return 0;
	subject = (u64)file->i_ino << 32 ^ first;
	share = disk_draw(disk, subject, step, SHARES);
	leading = share == ALL_PAGES ? count : share == FIRST_PAGES ? disk_draw(disk, ~subject, step, count) : 0;
	xa_for_each_marked(&pages->i_pages, page, entry, PAGECACHE_TAG_DIRTY) {
		loff_t start = (loff_t)page << PAGE_SHIFT;

		if (share == SCATTERED_PAGES ? disk_draw(disk, subject, page << 8 | step, 2) : leading && leading--)
			filemap_write_and_wait_range(pages, start, start + PAGE_SIZE - 1);
	}
	return subject;
}

/* Returns a number that stands for all that was unwritten. */
static u64 write_some_files(struct disk *disk, struct super_block *files, enum step step)
{
	struct inode *file, *held = NULL;
	u64 subject = 0;

	spin_lock(&files->s_inode_list_lock);
	list_for_each_entry(file, &files->s_inodes, i_sb_list) {
		if (!S_ISREG(file->i_mode) || !igrab(file))
			continue;
		/* Holding the file keeps our place in the list. */
		spin_unlock(&files->s_inode_list_lock);
		iput(held);
		held = file;
		subject += write_some_pages(disk, file, step);
		spin_lock(&files->s_inode_list_lock);
	}
	spin_unlock(&files->s_inode_list_lock);
	iput(held);
	return subject;
}

/* `folder` is a descriptor of a folder on the disk. The node's programs must have been killed. */
int power_cut(unsigned int number, int folder)
{
	struct disk *disk = disk_by_number(number);
	struct file *opened = fget(folder);
	struct super_block *files;

	if (!opened)
		return -EBADF;
	files = file_inode(opened)->i_sb;
	fput(opened);
	if (!disk || disk_beneath(files) != disk)
		return -ENODEV;
	down_read(&files->s_umount);
	if (disk_draw(disk, write_some_files(disk, files, BEFORE_COMMIT), COMMIT, 2)) {
		disk_hinder(number, 0, 0);
		files->s_op->sync_fs(files, true);
	}
	write_some_files(disk, files, AFTER_COMMIT);
	up_read(&files->s_umount);
	return disk_lose_power(disk);
}

/* A node's `sync` must not reach the disks of other nodes. An overlay would pass it on to whichever disk is beneath. */
struct sync_call {
	void (*sync)(struct super_block *, void *);
	void *argument;
};

static void sync_if_own(struct super_block *files, void *argument)
{
	struct sync_call *call = argument;
	struct disk *disk = disk_beneath(files);

	if (files->s_magic != OVERLAYFS_SUPER_MAGIC && (!disk || !disk->owner || disk->owner == node_of_program()))
		call->sync(files, call->argument);
}

void testbed_iterate_supers(void (*sync)(struct super_block *, void *), void *argument)
{
	iterate_supers(sync_if_own, &(struct sync_call){ sync, argument });
}

/* `sync` starts by waking the threads that write for every disk, only to be quicker. */
void testbed_wakeup_flusher_threads(int reason)
{
}

/* Notes a file that a node with its own disk writes elsewhere, where neither a power cut nor a fault of that disk can reach it. */
int testbed_vfs_open(const struct path *path, struct file *file)
{
	struct super_block *files = path->dentry->d_sb;
	bool is_on_host = files->s_magic == HOSTFS_SUPER_MAGIC;
	int error = vfs_open(path, file);
	struct disk *disk;
	char *room, *name;

	if (error || !(file->f_mode & FMODE_WRITE) || !d_is_reg(path->dentry) || !(is_on_host || files->s_bdev))
		return error;
	disk = disk_of_node(node_of_program());
	if (!disk || disk_beneath(files) == disk || disk->strays[is_on_host].path)
		return 0;
	room = kmalloc(PATH_MAX, GFP_KERNEL | __GFP_NOFAIL);
	name = d_path(path, room, PATH_MAX);
	disk->strays[is_on_host].path = kstrdup(IS_ERR(name) ? path->dentry->d_name.name : (void *)name, GFP_KERNEL | __GFP_NOFAIL);
	kfree(room);
	return 0;
}

/* Copies the path of such a file, if one has yet to be reported, and returns its length. `path` has room for PATH_MAX bytes. */
int power_take_stray_file(unsigned int number, char __user *path)
{
	struct disk *disk = disk_by_number(number);

	for (int place = 0; disk && place < ARRAY_SIZE(disk->strays); place++) {
		char *stray = disk->strays[place].path;

		if (stray && !xchg(&disk->strays[place].is_reported, true))
			return copy_to_user(path, stray, strlen(stray)) ? -EFAULT : strlen(stray);
	}
	return 0;
}
