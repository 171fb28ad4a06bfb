// SPDX-License-Identifier: GPL-2.0
/*
 * The device-mapper target "pagepress": a whole disk, whose blocks are kept on
 * the host once they have been read twice. All but reads pass straight through.
 *
 *	0 SECTORS pagepress DEVICE
 */
#include <linux/module.h>
#include <linux/random.h>

#include "cache.h"

/* What a bio's end has to know. */
struct pp_io {
	u64 first, end;
	u64 began_ns;			/* of a miss that is timed, or 0 */
};

/* A read, as far as it has got. */
struct pp_read {
	struct bio *bio;
	struct bvec_iter iter;
	u64 at;				/* the block at iter */
	struct pp_miss miss;
	bool is_asked, is_wanted;
};

static void pp_deliver(struct pp_read *read, u64 block, void *data)
{
	bio_advance_iter(read->bio, &read->iter, (block - read->at) * PP_BLOCK_SIZE);
	pp_copy_to_bio(read->bio, &read->iter, data);
	read->at = block + 1;
}

/* Tells the host that blocks are read again, and takes what it has. Returns those. */
static u32 pp_ask(struct pp_cache *cache, struct pp_read *read, u64 window,
		  u32 again, unsigned long held)
{
	struct pp_shuttle *shuttle = pagepress_take_shuttle();
	struct pagepress_cache_reply reply;
	unsigned int bit, index = 0;
	struct pp_marks *marks;
	u32 hits, wanted;

	if (!shuttle)
		return 0;
	shuttle->request.disk = cpu_to_le64(cache->id);
	shuttle->request.window = cpu_to_le64(window);
	shuttle->request.blocks = cpu_to_le32(again);
	shuttle->request.held = cpu_to_le32(held);
	shuttle->request.disk_ns = cpu_to_le32(READ_ONCE(cache->disk_ns));
	if (!pagepress_send_shuttle(shuttle, PAGEPRESS_T_CACHE_READ, hweight32(held))) {
		pagepress_return_shuttle(shuttle);
		return 0;
	}
	reply = shuttle->reply;
	hits = le32_to_cpu(reply.done) & held;
	for_each_set_bit(bit, &held, PP_WINDOW) {
		if (hits & BIT(bit))
			pp_deliver(read, window * PP_WINDOW + bit,
				   pp_block_in(shuttle->pages, index));
		index++;
	}
	pagepress_return_shuttle(shuttle);

	if (hits != held) {
		spin_lock_irq(&cache->lock);
		marks = pp_marks_find(cache, window);
		if (marks)
			marks->held &= ~held | hits;
		spin_unlock_irq(&cache->lock);
	}
	wanted = le32_to_cpu(reply.wanted) & again & ~hits;
	read->miss.wanted[window - read->miss.window] = wanted;
	read->is_wanted |= wanted;
	read->is_asked = true;
	WRITE_ONCE(cache->rest, le32_to_cpu(reply.rest));
	atomic64_add(hweight32(hits), &cache->hit_blocks);
	return hits;
}

/* A count that is lost to another CPU does no harm. */
static bool pp_rests(struct pp_cache *cache)
{
	unsigned int rest = READ_ONCE(cache->rest);

	if (rest)
		WRITE_ONCE(cache->rest, rest - 1);
	return rest;
}

static void pp_read_window(struct pp_cache *cache, struct pp_read *read,
			   u64 window, u32 mask)
{
	struct pp_marks marks;
	u32 again;

	spin_lock_irq(&cache->lock);
	marks = pp_marks_note_read(cache, window, mask);
	spin_unlock_irq(&cache->lock);
	again = (marks.seen & ~marks.unfit) | marks.held;
	if (marks.held || (again && !pp_rests(cache)))
		mask &= ~pp_ask(cache, read, window, again, marks.held);
	if (mask) {
		read->miss.first = min(read->miss.first, window * PP_WINDOW + __ffs(mask));
		read->miss.end = window * PP_WINDOW + fls(mask);
	}
}

/* What the host lacks is one read of the disk, even if that covers some hits. */
static int pp_map_read(struct pp_cache *cache, struct bio *bio, struct pp_io *io)
{
	struct pp_read read = {
		.bio = bio,
		.at = io->first,
		.miss = { .first = U64_MAX, .window = io->first / PP_WINDOW },
	};
	u64 window, unit = DIV_ROUND_UP(bdev_logical_block_size(cache->dev->bdev), PP_BLOCK_SIZE);

	if (io->end - io->first > PP_MAX_BLOCKS) {
		dm_accept_partial_bio(bio, PP_MAX_BLOCKS << PP_BLOCK_SECTORS_SHIFT);
		io->end = io->first + PP_MAX_BLOCKS;
	}
	read.iter = bio->bi_iter;
	atomic64_add(io->end - io->first, &cache->read_blocks);
	for (window = read.miss.window; window * PP_WINDOW < io->end; window++)
		pp_read_window(cache, &read, window, pp_mask(window, io->first, io->end));
	if (!read.miss.end) {
		bio_endio(bio);
		return DM_MAPIO_SUBMITTED;
	}
	read.miss.first = round_down(read.miss.first, unit);
	read.miss.end = round_up(read.miss.end, unit);
	bio_advance_iter(bio, &bio->bi_iter, (read.miss.first - io->first) * PP_BLOCK_SIZE);
	bio->bi_iter.bi_size = (read.miss.end - read.miss.first) * PP_BLOCK_SIZE;
	*io = (struct pp_io){ read.miss.first, read.miss.end, read.is_asked ? ktime_get_ns() : 0 };
	if (read.is_wanted && pp_fill(cache, bio, &read.miss))
		return DM_MAPIO_SUBMITTED;
	return DM_MAPIO_REMAPPED;
}

static int pp_map(struct dm_target *ti, struct bio *bio)
{
	struct pp_io *io = dm_per_bio_data(bio, sizeof(*io));
	const unsigned int sectors = 1 << PP_BLOCK_SECTORS_SHIFT;
	struct pp_cache *cache = ti->private;

	bio_set_dev(bio, cache->dev->bdev);
	*io = (struct pp_io){};
	if (!bio_sectors(bio))
		return DM_MAPIO_REMAPPED;
	io->first = bio->bi_iter.bi_sector >> PP_BLOCK_SECTORS_SHIFT;
	io->end = (bio_end_sector(bio) + sectors - 1) >> PP_BLOCK_SECTORS_SHIFT;
	if (bio_op(bio) != REQ_OP_READ ||
	    !IS_ALIGNED(bio->bi_iter.bi_sector | bio_sectors(bio), sectors))
		return DM_MAPIO_REMAPPED;
	return pp_map_read(cache, bio, io);
}

static int pp_end_io(struct dm_target *ti, struct bio *bio, blk_status_t *error)
{
	struct pp_io *io = dm_per_bio_data(bio, sizeof(*io));
	struct pp_cache *cache = ti->private;
	unsigned long flags;
	u64 ns;

	/* A write that has failed may have changed some blocks. */
	if (bio_op(bio) != REQ_OP_READ && io->end) {
		spin_lock_irqsave(&cache->lock, flags);
		pp_marks_note_change(cache, io->first, io->end, bio_op(bio) != REQ_OP_WRITE);
		pp_fills_spoil(cache, io->first, io->end);
		spin_unlock_irqrestore(&cache->lock, flags);
	} else if (io->began_ns) {
		ns = div_u64(ktime_get_ns() - io->began_ns, io->end - io->first);
		ns = 15ULL * READ_ONCE(cache->disk_ns) + min_t(u64, ns, NSEC_PER_SEC);
		WRITE_ONCE(cache->disk_ns, ns / 16);
	}
	return DM_ENDIO_DONE;
}

static int pp_create(struct dm_target *ti, unsigned int argc, char **argv)
{
	struct pp_cache *cache;
	int err;

	if (argc != 1 || ti->begin) {
		ti->error = "Needs one device, from its start";
		return -EINVAL;
	}
	ti->error = "Out of memory";
	cache = kzalloc(sizeof(*cache), GFP_KERNEL);
	if (!cache)
		return -ENOMEM;
	err = pp_marks_create(cache, ti->len);
	if (err)
		goto free_cache;
	err = dm_get_device(ti, argv[0], dm_table_get_mode(ti->table), &cache->dev);
	if (err) {
		ti->error = "The device is missing or in use";
		goto free_marks;
	}
	/* Early in a boot, only the clock differs for sure. */
	cache->id = get_random_u64() + ktime_get_ns();
	spin_lock_init(&cache->lock);
	INIT_LIST_HEAD(&cache->fills);
	INIT_LIST_HEAD(&cache->ready);
	INIT_WORK(&cache->offer_work, pp_fills_offer);
	ti->num_flush_bios = 1;
	ti->num_discard_bios = 1;
	ti->num_secure_erase_bios = 1;
	ti->num_write_zeroes_bios = 1;
	ti->per_io_data_size = sizeof(struct pp_io);
	ti->private = cache;
	return 0;

free_marks:
	pp_marks_destroy(cache);
free_cache:
	kfree(cache);
	return err;
}

static void pp_destroy(struct dm_target *ti)
{
	struct pp_cache *cache = ti->private;
	struct pp_shuttle *shuttle;

	flush_work(&cache->offer_work);
	/* If this fails, the host only keeps the blocks for longer. */
	shuttle = pagepress_take_shuttle();
	if (shuttle) {
		shuttle->request.disk = cpu_to_le64(cache->id);
		pagepress_send_shuttle(shuttle, PAGEPRESS_T_CACHE_FORGET, 0);
		pagepress_return_shuttle(shuttle);
	}
	dm_put_device(ti, cache->dev);
	pp_marks_destroy(cache);
	kfree(cache);
}

static void pp_describe(struct dm_target *ti, status_type_t type,
			unsigned int flags, char *result, unsigned int maxlen)
{
	struct pp_cache *cache = ti->private;
	unsigned int sz = 0;

	*result = '\0';
	if (type == STATUSTYPE_TABLE)
		DMEMIT("%s", cache->dev->name);
	else if (type == STATUSTYPE_INFO)
		DMEMIT("%lld %lld", (long long)atomic64_read(&cache->read_blocks),
		       (long long)atomic64_read(&cache->hit_blocks));
}

static int pp_iterate(struct dm_target *ti, iterate_devices_callout_fn fn,
		      void *data)
{
	struct pp_cache *cache = ti->private;

	return fn(ti, cache->dev, 0, ti->len, data);
}

/* It passes on no ioctl, which could write to the disk unseen. */
static struct target_type pp_target = {
	.name = "pagepress",
	.version = { 1, 0, 0 },
	.features = DM_TARGET_SINGLETON,
	.module = THIS_MODULE,
	.ctr = pp_create,
	.dtr = pp_destroy,
	.map = pp_map,
	.end_io = pp_end_io,
	.status = pp_describe,
	.iterate_devices = pp_iterate,
};

static int __init pp_cache_init(void)
{
	return dm_register_target(&pp_target);
}
module_init(pp_cache_init);

static void __exit pp_cache_exit(void)
{
	dm_unregister_target(&pp_target);
}
module_exit(pp_cache_exit);

MODULE_ALIAS("dm-pagepress");
MODULE_DESCRIPTION("Cache disks in compressed memory on the host");
MODULE_LICENSE("GPL");
