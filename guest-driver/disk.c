// SPDX-License-Identifier: GPL-2.0
/* /dev/pagepressN and /dev/pagepressNxM: bio-based disks of whole pages, and the counters. */
#include <linux/idr.h>
#include <linux/module.h>

#include "compat.h"

/* Less would not hold a swap area. It is kept for the next growth. */
#define PP_MIN_GROWTH	(SZ_1M >> PAGE_SHIFT)

static DEFINE_IDA(pp_indices);

static void pp_serve_bio(struct bio *bio)
{
	struct pp_area *area = pp_disk_of(bio)->private_data;
	unsigned long page = bio->bi_iter.bi_sector >> PAGE_SECTORS_SHIFT;
	unsigned long nr = bio->bi_iter.bi_size >> PAGE_SHIFT;

	if (!IS_ALIGNED(bio->bi_iter.bi_sector, PAGE_SECTORS) ||
	    !IS_ALIGNED(bio->bi_iter.bi_size, PAGE_SIZE)) {
		bio_io_error(bio);
		return;
	}
	switch (bio_op(bio)) {
	case REQ_OP_READ:
		pp_count(area->pp, PP_READ_PAGES, nr);
		pp_transfer(area, bio);
		return;
	case REQ_OP_WRITE:
		pp_count(area->pp, PP_WRITTEN_PAGES, nr);
		pp_cancel_frees(area, page, nr);
		pp_transfer(area, bio);
		return;
	case REQ_OP_DISCARD:
		pp_free_later(area, page, nr);
		break;
	default:
		bio->bi_status = BLK_STS_NOTSUPP;
	}
	bio_endio(bio);
}

static PP_SUBMIT_RESULT pp_submit_bio(struct bio *bio)
{
	pp_serve_bio(bio);
	return PP_SUBMITTED;
}

static __maybe_unused void pp_slot_free_notify(struct block_device *bdev,
					       unsigned long page)
{
	struct pp_area *area;

	/* Swap stays on a disk that has been unplugged. */
	rcu_read_lock();
	area = READ_ONCE(bdev->bd_disk->private_data);
	if (area)
		pp_free_later(area, page, 1);
	rcu_read_unlock();
}

static const struct block_device_operations pp_operations = {
	.owner = THIS_MODULE,
	.submit_bio = pp_submit_bio,
	PP_SLOT_FREE_OP(pp_slot_free_notify)
};

static ssize_t pp_stat_show(struct device *dev, enum pp_stat stat, char *buf)
{
	struct pp_area *area = dev_to_disk(dev)->private_data;

	return sysfs_emit(buf, "%llu\n", pp_total(area->pp, stat));
}

#define PP_STAT_ATTR(name, stat)					\
static ssize_t name##_show(struct device *dev,				\
			   struct device_attribute *attr, char *buf)	\
{									\
	return pp_stat_show(dev, stat, buf);				\
}									\
static DEVICE_ATTR_RO(name)

PP_STAT_ATTR(read_pages, PP_READ_PAGES);
PP_STAT_ATTR(written_pages, PP_WRITTEN_PAGES);
PP_STAT_ATTR(freed_pages, PP_FREED_PAGES);
PP_STAT_ATTR(cancelled_frees, PP_CANCELLED_FREES);
PP_STAT_ATTR(delayed_writes, PP_DELAYED_WRITES);
PP_STAT_ATTR(polled_requests, PP_POLLED_REQUESTS);
PP_STAT_ATTR(slept_requests, PP_SLEPT_REQUESTS);
PP_STAT_ATTR(failed_requests, PP_FAILED_REQUESTS);
PP_STAT_ATTR(urgent_reads, PP_URGENT_READS);
PP_STAT_ATTR(readahead_pages, PP_READAHEAD_PAGES);
PP_STAT_ATTR(released_pages, PP_RELEASED_PAGES);
PP_STAT_ATTR(reclaimed_pages, PP_RECLAIMED_PAGES);
PP_STAT_ATTR(read_wait_ns, PP_READ_WAIT_NS);

static ssize_t needs_discard_show(struct device *dev,
				  struct device_attribute *attr, char *buf)
{
	return sysfs_emit(buf, "%d\n", !PP_HEARS_OF_FREES);
}
static DEVICE_ATTR_RO(needs_discard);

static ssize_t has_cache_show(struct device *dev, struct device_attribute *attr,
			      char *buf)
{
	return sysfs_emit(buf, "%d\n", pp_link_has_cache());
}
static DEVICE_ATTR_ADMIN_RO(has_cache);

static struct attribute *pp_attrs[] = {
	&dev_attr_read_pages.attr,
	&dev_attr_written_pages.attr,
	&dev_attr_freed_pages.attr,
	&dev_attr_cancelled_frees.attr,
	&dev_attr_delayed_writes.attr,
	&dev_attr_polled_requests.attr,
	&dev_attr_slept_requests.attr,
	&dev_attr_failed_requests.attr,
	&dev_attr_urgent_reads.attr,
	&dev_attr_readahead_pages.attr,
	&dev_attr_released_pages.attr,
	&dev_attr_reclaimed_pages.attr,
	&dev_attr_read_wait_ns.attr,
	&dev_attr_needs_discard.attr,
	&dev_attr_has_cache.attr,
	NULL
};

static const struct attribute_group pp_group = {
	.name = "pagepress",
	.attrs = pp_attrs,
};
__ATTRIBUTE_GROUPS(pp);

/* What the host offers now, as far as slot numbers reach. */
static unsigned long pp_capacity(struct pp_device *pp)
{
	u64 sectors;

	virtio_cread(pp->vdev, struct virtio_blk_config, capacity, &sectors);
	return min_t(u64, sectors, (u64)U32_MAX * (PAGEPRESS_SLOT_SIZE >> SECTOR_SHIFT)) >>
	       PAGE_SECTORS_SHIFT;
}

static int pp_area_add(struct pp_device *pp, unsigned long first,
		       unsigned long end)
{
	struct pp_area *area = &pp->areas[pp->nr_areas];
	struct gendisk *disk;
	int err;

	*area = (struct pp_area){ .pp = pp, .first = first, .pages = end - first };
	err = pp_frees_create(area);
	if (err)
		return err;
	/* What an earlier boot left is of no use to this one. */
	if (!first)
		pp_free_all(area);
	err = -ENOMEM;
	area->disk = disk = pp_alloc_disk();
	if (!disk)
		goto free_frees;
	disk->fops = &pp_operations;
	disk->private_data = area;
	if (first)
		snprintf(disk->disk_name, DISK_NAME_LEN, "pagepress%dx%u",
			 pp->index, pp->nr_areas);
	else
		snprintf(disk->disk_name, DISK_NAME_LEN, "pagepress%d", pp->index);
	set_capacity(disk, (sector_t)area->pages << PAGE_SECTORS_SHIFT);
	err = pp_add_disk(&pp->vdev->dev, disk, first ? NULL : pp_groups);
	if (err)
		goto free_disk;
	pp->nr_areas++;
	dev_info(&pp->vdev->dev, "%s: %lu MiB, %u queues\n", disk->disk_name,
		 area->pages >> (20 - PAGE_SHIFT), pp->nr_queues);
	return 0;

free_disk:
	pp_drain_disk(disk);
	put_disk(disk);
free_frees:
	pp_frees_destroy(area);
	return err;
}

/* It never waits for the host. */
void pp_disks_grow(struct work_struct *work)
{
	struct pp_device *pp = container_of(work, struct pp_device, grow_work);
	struct pp_area *last = &pp->areas[pp->nr_areas - 1];
	unsigned long first = last->first + last->pages, end = pp_capacity(pp);
	int err;

	if (end < first + PP_MIN_GROWTH)
		return;
	err = pp->nr_areas < PP_MAX_AREAS ? pp_area_add(pp, first, end) : -ENOSPC;
	if (err)
		dev_warn(&pp->vdev->dev, "the new room is unused until the next boot: error %d\n",
			 err);
}

int pp_disks_create(struct pp_device *pp)
{
	unsigned long pages = pp_capacity(pp);
	int err;

	if (!pages)
		return -ENODEV;
	pp->index = ida_alloc(&pp_indices, GFP_KERNEL);
	if (pp->index < 0)
		return pp->index;
	err = pp_area_add(pp, 0, pages);
	if (err)
		ida_free(&pp_indices, pp->index);
	return err;
}

void pp_disks_destroy(struct pp_device *pp)
{
	struct pp_area *area;

	while (pp->nr_areas) {
		area = &pp->areas[--pp->nr_areas];
		del_gendisk(area->disk);
		pp_drain_disk(area->disk);
		WRITE_ONCE(area->disk->private_data, NULL);
		synchronize_rcu();
		put_disk(area->disk);
		pp_frees_destroy(area);
	}
	ida_free(&pp_indices, pp->index);
}
