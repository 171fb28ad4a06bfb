// SPDX-License-Identifier: GPL-2.0
/*
 * pagepress: a swap front end for compressed memory on the host.
 *
 * The device is a virtio-blk device, and nothing tells it from an ordinary disk
 * until it is asked. A driver that matched them all and declined in probe would
 * leave the others marked as failed. So this driver matches none, and takes
 * over the one device that user space names in its "attach" file.
 */
#include <linux/module.h>
#include <linux/slab.h>
#include <linux/virtio_ids.h>
#include <linux/virtio_ring.h>

#include "compat.h"

/* What a device is left with if its host did not answer at the end. */
#define PP_NO_HOST	ERR_PTR(-ETIMEDOUT)

/* Agrees on the extensions. Fails with -ENODEV on any other back end. */
static int pp_hello(struct pp_device *pp)
{
	struct scatterlist out, in;
	struct pp_command cmd = {
		.type = PAGEPRESS_T_HELLO, .out = &out, .in = &in,
	};
	struct pagepress_hello *ours, *theirs;
	u32 features, interval;
	int err = -ENODEV;

	ours = kcalloc(2, sizeof(*ours), GFP_KERNEL);
	if (!ours)
		return -ENOMEM;
	theirs = ours + 1;
	ours->magic = cpu_to_le64(PAGEPRESS_MAGIC);
	ours->version = cpu_to_le32(PAGEPRESS_VERSION);
	ours->features = cpu_to_le32(PAGEPRESS_F_FREE | PAGEPRESS_F_REPORT |
				     PAGEPRESS_F_URGENT_READ);
	sg_init_one(&out, ours, sizeof(*ours));
	sg_init_one(&in, theirs, sizeof(*theirs));

	if (!pp_execute(pp, &cmd) && theirs->magic == ours->magic &&
	    theirs->version == ours->version) {
		features = le32_to_cpu(theirs->features);
		interval = le32_to_cpu(theirs->report_interval_ms);
		if (features & PAGEPRESS_F_REPORT)
			pp->report_interval = msecs_to_jiffies(max(interval, 100U));
		/* A buffer that is bounced shows nothing until its request is used. */
		pp->has_urgent_reads = (features & PAGEPRESS_F_URGENT_READ) &&
			!virtio_has_feature(pp->vdev, VIRTIO_F_ACCESS_PLATFORM);
		if (features & PAGEPRESS_F_FREE)
			err = 0;
	}
	if (err)
		dev_info(&pp->vdev->dev, "not a pagepress back end\n");
	kfree(ours);
	return err;
}

static int pp_read_config(struct pp_device *pp)
{
	struct virtio_device *vdev = pp->vdev;
	u32 size_max;

	if (virtio_cread_feature(vdev, VIRTIO_BLK_F_SIZE_MAX,
				 struct virtio_blk_config, size_max, &size_max))
		size_max = U32_MAX;
	pp->max_segment = min_t(size_t, size_max, virtio_max_dma_size(vdev)) &
			  PAGE_MASK;
	return pp->max_segment ? 0 : -ENODEV;
}

static int pp_probe(struct virtio_device *vdev)
{
	struct pp_device *pp;
	int err = -ENOMEM;

	pp = kzalloc(sizeof(*pp), GFP_KERNEL);
	if (!pp)
		return err;
	pp->vdev = vdev;
	vdev->priv = pp;
	INIT_WORK(&pp->grow_work, pp_disks_grow);
	pp->stats = alloc_percpu(struct pp_stats);
	if (!pp->stats)
		goto free_device;
	/* Writes can wait for its work, so it must run with no free memory. */
	pp->wq = alloc_workqueue("pagepress", WQ_MEM_RECLAIM | WQ_UNBOUND, 0);
	if (!pp->wq)
		goto free_stats;
	err = pp_read_config(pp) ?: pp_queues_create(pp);
	if (err)
		goto free_wq;
	virtio_device_ready(vdev);

	err = pp_hello(pp) ?: pp_reports_start(pp);
	if (err)
		goto free_queues;
	err = pp_disks_create(pp);
	if (!err) {
		pp_link_offer(pp);
		return 0;
	}

	pp_reports_stop(pp);
free_queues:
	pp_queues_destroy(pp);
free_wq:
	destroy_workqueue(pp->wq);
free_stats:
	free_percpu(pp->stats);
free_device:
	kfree(pp);
	return err;
}

static void pp_remove(struct virtio_device *vdev)
{
	struct pp_device *pp = vdev->priv;
	LIST_HEAD(berths);
	bool has_host;

	cancel_work_sync(&pp->grow_work);
	pp_await_swapoff(pp);
	pp_link_withdraw(pp, &berths);
	pp_begin_farewell(pp);
	pp_disks_destroy(pp);
	pp_reports_stop(pp);
	has_host = pp_end_farewell(pp);
	pp_queues_destroy(pp);
	pp_link_free(&berths);
	vdev->priv = has_host ? NULL : PP_NO_HOST;
	destroy_workqueue(pp->wq);
	free_percpu(pp->stats);
	kfree(pp);
}

/* This is called only between probe and remove. */
static void pp_config_changed(struct virtio_device *vdev)
{
	struct pp_device *pp = vdev->priv;

	queue_work(system_long_wq, &pp->grow_work);
}

/* An indirect table would have to be allocated for each request. */
static int pp_validate(struct virtio_device *vdev)
{
	__virtio_clear_bit(vdev, VIRTIO_RING_F_INDIRECT_DESC);
	return 0;
}

#ifdef CONFIG_PM_SLEEP
/* A hibernated guest would wake without its swap. */
static int pp_freeze(struct virtio_device *vdev)
{
	dev_err(&vdev->dev, "run \"pagepress-guest down\" before sleeping\n");
	return -EBUSY;
}
#endif

/* Offers an unbound device to the other drivers, as it was when found. */
static void pp_hand_back(struct device *dev)
{
	struct virtio_device *vdev = dev_to_virtio(dev);

	device_lock(dev);
	if (!dev->driver) {
		/* A failed probe has left it marked as failed. */
		virtio_reset_device(vdev);
		virtio_add_status(vdev, VIRTIO_CONFIG_S_ACKNOWLEDGE);
	}
	device_unlock(dev);
	if (device_attach(dev) < 0)
		dev_warn(dev, "no driver took the device back\n");
}

/* virtio_blk reads a disk as it takes it, and would wait for an absent host. */
static void pp_detach(struct device *dev)
{
	device_release_driver(dev);
	if (dev_to_virtio(dev)->priv != PP_NO_HOST)
		pp_hand_back(dev);
}

/* Each takes a name such as "virtio2". The disk on it must not be in use. */
static ssize_t attach_store(struct device_driver *drv, const char *buf,
			    size_t count)
{
	struct device *dev = bus_find_device_by_name(drv->bus, NULL, buf);
	int err = 0;

	if (!dev)
		return -ENOENT;
	if (dev_to_virtio(dev)->id.device != VIRTIO_ID_BLOCK) {
		err = -ENODEV;
	} else if (dev->driver != drv) {
		device_release_driver(dev);
		err = pp_bind(drv, dev);
		if (err)
			pp_hand_back(dev);
	}
	put_device(dev);
	return err ?: count;
}
static DRIVER_ATTR_WO(attach);

static ssize_t detach_store(struct device_driver *drv, const char *buf,
			    size_t count)
{
	struct device *dev = bus_find_device_by_name(drv->bus, NULL, buf);

	if (!dev)
		return -ENOENT;
	if (dev->driver == drv)
		pp_detach(dev);
	put_device(dev);
	return count;
}
static DRIVER_ATTR_WO(detach);

static struct attribute *pp_driver_attrs[] = {
	&driver_attr_attach.attr,
	&driver_attr_detach.attr,
	NULL
};
ATTRIBUTE_GROUPS(pp_driver);

static const struct virtio_device_id pp_ids[] = {
	{ VIRTIO_ID_BLOCK, PP_CHOSEN_VENDOR },
	{}
};
static unsigned int pp_features[] = { VIRTIO_BLK_F_MQ, VIRTIO_BLK_F_SIZE_MAX };

static struct virtio_driver pp_driver = {
	.driver.name = KBUILD_MODNAME,
	.driver.owner = THIS_MODULE,
	.driver.groups = pp_driver_groups,
	.id_table = pp_ids,
	.feature_table = pp_features,
	.feature_table_size = ARRAY_SIZE(pp_features),
	.validate = pp_validate,
	.probe = pp_probe,
	.remove = pp_remove,
	.config_changed = pp_config_changed,
#ifdef CONFIG_PM_SLEEP
	.freeze = pp_freeze,
#endif
};

static int __init pp_init(void)
{
	return register_virtio_driver(&pp_driver);
}
module_init(pp_init);

static void __exit pp_exit(void)
{
	struct device *dev;

	driver_remove_file(&pp_driver.driver, &driver_attr_attach);
	driver_remove_file(&pp_driver.driver, &driver_attr_detach);
	while ((dev = driver_find_next_device(&pp_driver.driver, NULL))) {
		pp_detach(dev);
		put_device(dev);
	}
	unregister_virtio_driver(&pp_driver);
}
module_exit(pp_exit);

MODULE_DESCRIPTION("Swap to compressed memory on the host");
MODULE_LICENSE("GPL");
