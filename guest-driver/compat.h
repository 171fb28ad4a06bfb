/* SPDX-License-Identifier: GPL-2.0 */
/* Everything that differs between kernels, from 5.10 on. Kbuild finds out which has what. */
#ifndef PAGEPRESS_COMPAT_H
#define PAGEPRESS_COMPAT_H

#include <linux/fs.h>
#include <linux/mm.h>
#include <linux/mount.h>
#include <linux/slab.h>
#include <linux/vmstat.h>

#include "pagepress.h"

#ifndef PAGE_SECTORS_SHIFT
#define PAGE_SECTORS_SHIFT	(PAGE_SHIFT - SECTOR_SHIFT)
#endif
#ifndef PAGE_SECTORS
#define PAGE_SECTORS		(1 << PAGE_SECTORS_SHIFT)
#endif
#ifndef PP_HAVE_BIO_ITER_SINGLE
#define bio_advance_iter_single	bio_advance_iter
#endif
#ifndef PP_HAVE_RESET_DEVICE
#define virtio_reset_device(vdev)	((vdev)->config->reset(vdev))
#endif
#ifndef PP_HAVE_KMAP_LOCAL
#define kmap_local_page		kmap_atomic
#define kunmap_local		kunmap_atomic
#endif
#ifndef PP_HAVE_OPEN_ROOT_MNT
#define file_open_root_mnt(mount, ...)	\
	file_open_root((mount)->mnt_root, mount, __VA_ARGS__)
#endif

#ifndef PP_HAVE_FOLIOS
#define page_folio		compound_head
#define folio_test_swapcache	PageSwapCache
#define folio_test_uptodate	PageUptodate
#define folio_set_dirty		SetPageDirty
/* The same bit, whose own test refuses a large page. */
#define folio_test_readahead	PageReclaim
#endif

#ifdef PP_HAVE_BIO_BDEV
#define pp_disk_of(bio)		((bio)->bi_bdev->bd_disk)
#else
#define pp_disk_of(bio)		((bio)->bi_disk)
#endif

#ifdef PP_HAVE_SUBMIT_COOKIE
#define PP_SUBMIT_RESULT	blk_qc_t
#define PP_SUBMITTED		BLK_QC_T_NONE
#else
#define PP_SUBMIT_RESULT	void
#define PP_SUBMITTED
#endif

/* These counts have moved from the events to the nodes' statistics. */
#ifdef PP_HAVE_SCAN_EVENT
#define pp_direct_scans(events)		((events)[PGSCAN_DIRECT])
#else
#define pp_direct_scans(events)		global_node_page_state(PGSCAN_DIRECT)
#endif
#ifdef PP_HAVE_STEAL_EVENT
#define pp_file_evictions(events)	((events)[PGSTEAL_FILE])
#else
#define pp_file_evictions(events)	global_node_page_state(PGSTEAL_FILE)
#endif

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

#ifndef PP_HAVE_ALLOC_DISK_LIMITS
static inline struct gendisk *pp_alloc_bare_disk(void)
{
#ifdef PP_HAVE_ALLOC_DISK
	return blk_alloc_disk(NUMA_NO_NODE);
#else
	struct gendisk *disk = alloc_disk(0);

	if (!disk)
		return NULL;
	disk->queue = blk_alloc_queue(NUMA_NO_NODE);
	if (disk->queue)
		return disk;
	put_disk(disk);
	return NULL;
#endif
}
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
#ifdef PP_HAVE_ALLOC_DISK_LIMITS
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
	disk = pp_alloc_bare_disk();
	if (!disk)
		return NULL;
	blk_queue_logical_block_size(disk->queue, PAGE_SIZE);
	blk_queue_max_hw_sectors(disk->queue, max_sectors);
	blk_queue_max_discard_sectors(disk->queue, max_discard);
	disk->queue->limits.discard_granularity = PAGE_SIZE;
#endif
#ifdef QUEUE_FLAG_NONROT
	blk_queue_flag_set(QUEUE_FLAG_NONROT, disk->queue);
#endif
#ifdef QUEUE_FLAG_DISCARD
	blk_queue_flag_set(QUEUE_FLAG_DISCARD, disk->queue);
#endif
#ifdef PP_HAVE_NO_PART
	disk->flags |= GENHD_FL_NO_PART;
#else
	disk->flags |= GENHD_FL_NO_PART_SCAN | GENHD_FL_EXT_DEVT;
#endif
	return disk;
}

static inline int pp_add_disk(struct device *parent, struct gendisk *disk,
			      const struct attribute_group **groups)
{
#ifdef PP_HAVE_ADD_DISK_ERROR
	return device_add_disk(parent, disk, groups);
#else
	device_add_disk(parent, disk, groups);
	return 0;
#endif
}

static inline struct bio *pp_alloc_bio(struct block_device *bdev,
				       unsigned int nr_pages, gfp_t gfp)
{
#ifdef PP_HAVE_BIO_ALLOC_BDEV
	return bio_alloc(bdev, nr_pages, REQ_OP_READ, gfp);
#else
	struct bio *bio = bio_alloc(gfp, nr_pages);

	if (bio)
		bio_set_dev(bio, bdev);
	return bio;
#endif
}

/* Afterwards, no bio of the disk's is under way, and no more come. */
static inline void pp_drain_disk(struct gendisk *disk)
{
#if defined(PP_HAVE_CLEANUP_DISK) || !defined(PP_HAVE_ALLOC_DISK)
	blk_cleanup_queue(disk->queue);
#endif
}

/* Whether something has the disk to itself, as swap does. */
static inline bool pp_is_claimed(struct gendisk *disk)
{
#ifdef PP_HAVE_PART0_BDEV
	return READ_ONCE(disk->part0->bd_holder);
#else
	struct block_device *bdev = bdget_disk(disk, 0);
	bool is_claimed = !bdev || READ_ONCE(bdev->bd_holder);

	if (bdev)
		bdput(bdev);
	return is_claimed;
#endif
}

/* Gives an unbound device to our driver, which matches none by itself. */
static inline int pp_bind(struct device_driver *drv, struct device *dev)
{
#ifdef PP_HAVE_DRIVER_ATTACH
	return device_driver_attach(drv, dev);
#else
	u32 *vendor = &dev_to_virtio(dev)->id.vendor, own = *vendor;
	int err;

	*vendor = PP_CHOSEN_VENDOR;
	err = driver_attach(drv);
	*vendor = own;
	return err ?: dev->driver == drv ? 0 : -ENODEV;
#endif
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
#ifdef PP_HAVE_VIRTQUEUE_INFO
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
