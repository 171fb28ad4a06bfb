/* SPDX-License-Identifier: GPL-2.0 */
/* Everything that differs between kernel versions, from 6.1 on. */
#ifndef PAGEPRESS_COMPAT_H
#define PAGEPRESS_COMPAT_H

#include <linux/slab.h>
#include <linux/version.h>

#include "pagepress.h"

/* Kbuild looks for the hook, since a later kernel may remove it. */
#ifdef PP_HAVE_SLOT_FREE_NOTIFY
#define PP_SLOT_FREE_OP(fn)	.swap_slot_free_notify = (fn),
#define PP_HEARS_OF_FREES	1
#else
#define PP_SLOT_FREE_OP(fn)
#define PP_HEARS_OF_FREES	0
#endif

/*
 * Since it lost ->writepage, reclaim passes over a dirty page in the swap cache
 * that nobody has mapped, so released readahead could never leave.
 */
#ifdef PP_HAVE_WRITEPAGE
#define PP_CAN_RELEASE	1
#else
#define PP_CAN_RELEASE	0
#endif

/*
 * A non-rotational disk of whole pages that takes discards.
 *
 * It is not marked as synchronous (rw_page, BLK_FEAT_SYNCHRONOUS). That would
 * let a fault skip the swap cache, but slows every write: from 6.3, reclaim
 * waits for each one. It would also end readahead, and free each slot that is
 * read.
 */
static inline struct gendisk *pp_alloc_disk(void)
{
	const unsigned int max_sectors = SZ_4M >> SECTOR_SHIFT;
	const unsigned int max_discard = SZ_1G >> SECTOR_SHIFT;
	struct gendisk *disk;
#if LINUX_VERSION_CODE >= KERNEL_VERSION(6, 9, 0)
	struct queue_limits limits = {
		.logical_block_size = PAGE_SIZE,
		.max_hw_sectors = max_sectors,
		.max_hw_discard_sectors = max_discard,
		.discard_granularity = PAGE_SIZE,
	};

	disk = blk_alloc_disk(&limits, NUMA_NO_NODE);
	if (IS_ERR(disk))
		return NULL;
#else
	disk = blk_alloc_disk(NUMA_NO_NODE);
	if (!disk)
		return NULL;
	blk_queue_logical_block_size(disk->queue, PAGE_SIZE);
	blk_queue_max_hw_sectors(disk->queue, max_sectors);
	blk_queue_max_discard_sectors(disk->queue, max_discard);
	disk->queue->limits.discard_granularity = PAGE_SIZE;
#endif
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 11, 0)
	blk_queue_flag_set(QUEUE_FLAG_NONROT, disk->queue);
#endif
	return disk;
}

/*
 * Sets up a virtqueue for each of pp's queues. Their interrupts are not
 * "managed", since those stop when their CPU goes offline.
 */
static inline int pp_find_vqs(struct pp_device *pp, struct virtqueue **vqs,
			      vq_callback_t *callback)
{
	unsigned int i, nr = pp->nr_queues;
	int err = -ENOMEM;
#if LINUX_VERSION_CODE >= KERNEL_VERSION(6, 11, 0)
	struct virtqueue_info *info = kcalloc(nr, sizeof(*info), GFP_KERNEL);

	if (info) {
		for (i = 0; i < nr; i++) {
			info[i].name = pp->queues[i].name;
			info[i].callback = callback;
		}
		err = virtio_find_vqs(pp->vdev, nr, vqs, info, NULL);
	}
	kfree(info);
#else
	vq_callback_t **callbacks = kcalloc(nr, sizeof(*callbacks), GFP_KERNEL);
	const char **names = kcalloc(nr, sizeof(*names), GFP_KERNEL);

	if (callbacks && names) {
		for (i = 0; i < nr; i++) {
			names[i] = pp->queues[i].name;
			callbacks[i] = callback;
		}
		err = virtio_find_vqs(pp->vdev, nr, vqs, callbacks, names,
				      NULL);
	}
	kfree(names);
	kfree(callbacks);
#endif
	return err;
}

#endif
