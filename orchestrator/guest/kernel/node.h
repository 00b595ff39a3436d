/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* Nodes, and their own disks. The kernel knows a node by the id of its init, which is new at each boot. */
#include <linux/types.h>
#include <linux/wait.h>
#include <linux/xarray.h>

struct file;
struct gendisk;
struct path;
struct super_block;

int testbed_cap_task_prctl(int option, unsigned long first, unsigned long second, unsigned long third, unsigned long fourth);
void testbed_iterate_supers(void (*sync)(struct super_block *, void *), void *argument);
int testbed_vfs_open(const struct path *path, struct file *file);
void testbed_wakeup_flusher_threads(int reason);

/* node.c. The node of the current task, or zero if that task is testbed's own, as a node's init is. */
pid_t node_of_program(void);

/* disk.c */
struct disk {
	/* After a power cut the disk is another device, so that nothing in the kernel's memory carries over. */
	struct gendisk *device;
	/* By the number of a block on the disk: its place in the host's file. */
	struct xarray places;

	/* The rest is only for a node's own disk. */
	unsigned int number, power_cuts;
	pid_t owner;
	u64 seed;
	/* By the number of each block written since the last flush: the place that it had then. */
	struct xarray flushed_places;
	u64 requests, errors_per_billion, flush_ns;
	wait_queue_head_t waiting_to_flush;
	/* The first file that the node has written on the shared disk, and the first on the host. */
	struct { char *path; bool is_reported; } strays[2];
};

struct disk *disk_by_number(unsigned int number);
struct disk *disk_of_node(pid_t node);
struct disk *disk_beneath(struct super_block *files);
u64 disk_draw(struct disk *disk, u64 subject, u64 purpose, u64 choices);
int disk_open(unsigned int number, u64 seed);
int disk_hinder(unsigned int number, u64 errors_per_billion, u64 flush_ns);
int disk_lose_power(struct disk *disk);

/* power.c */
int power_cut(unsigned int number, int folder);
int power_take_stray_file(unsigned int number, char __user *path);
