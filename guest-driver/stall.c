// SPDX-License-Identifier: GPL-2.0
/* Pressure stall information, which the kernel gives out only as a file. */
#include <linux/fs.h>
#include <linux/mount.h>
#include <linux/seq_file.h>
#include <linux/uio.h>

#include "pagepress.h"

/*
 * Returns NULL if the kernel does not track stalls. The mount is our own, so
 * the file is the kernel's whatever is at /proc, and keeps nothing there busy.
 */
struct file *pp_pressure_open(void)
{
	struct file_system_type *proc = get_fs_type("proc");
	struct vfsmount *mount;
	struct file *file;

	if (!proc)
		return NULL;
	mount = vfs_kern_mount(proc, SB_KERNMOUNT, "proc", NULL);
	if (IS_ERR(mount))
		return NULL;
	file = file_open_root_mnt(mount, "pressure/memory", O_RDONLY, 0);
	mntput(mount);
	if (IS_ERR(file))
		return NULL;
	/* Only the first read needs memory. */
	pp_stall_us(file);
	return file;
}

/* The time since boot in which some task has waited for memory, or 0. */
u64 pp_stall_us(struct file *pressure)
{
	char text[128] = {}, *total;
	struct kvec vec = { text, sizeof(text) - 1 };
	struct iov_iter iter;
	struct kiocb iocb;
	u64 micros;

	if (!pressure)
		return 0;
	init_sync_kiocb(&iocb, pressure);
	iov_iter_kvec(&iter, READ, &vec, 1, vec.iov_len);
	/* kernel_read() refuses this file, which has no read_iter of its own. */
	if (seq_read_iter(&iocb, &iter) <= 0)
		return 0;
	total = strstr(text, "total=");
	return total && sscanf(total, "total=%llu", &micros) == 1 ? micros : 0;
}
