// SPDX-License-Identifier: GPL-2.0
/*
 * A fill reads blocks from the disk, gives them to the reader, and then offers
 * them to the host.
 *
 * It reads into pages of its own. A program can change its buffer during a
 * direct read, and must not be able to choose what others get from the cache.
 */
#include <linux/highmem.h>

#include "cache.h"

/* Past either of these, reads go by the cache until the host has caught up. */
#define PP_MAX_FILLS	128
#define PP_MAX_FILLING	clamp(totalram_pages() * PP_BLOCKS_PER_PAGE / 128, 1024UL, 16384UL)

struct pp_fill {
	struct pp_cache *cache;
	struct bio *reader;
	struct pp_miss miss;
	bool is_stale;
	struct list_head link, ready_link;
	struct page *pages[];
};

/* Fills the block at @iter, and advances that. */
void pp_copy_to_bio(struct bio *bio, struct bvec_iter *iter, void *block)
{
	unsigned int done, len;
	struct bio_vec bv;
	void *to;

	for (done = 0; done < PP_BLOCK_SIZE; done += len) {
		bv = bio_iter_iovec(bio, *iter);
		len = min(bv.bv_len, PP_BLOCK_SIZE - done);
		to = kmap_local_page(bv.bv_page);
		if (len == PAGE_SIZE)
			copy_page(to, block);
		else
			memcpy(to + bv.bv_offset, block + done, len);
		kunmap_local(to);
		flush_dcache_page(bv.bv_page);
		bio_advance_iter_single(bio, iter, len);
	}
}

static unsigned int pp_fill_blocks(struct pp_fill *fill)
{
	return fill->miss.end - fill->miss.first;
}

/* From now on, writes can spoil it. Returns false if there are too many. */
static bool pp_fill_list(struct pp_fill *fill)
{
	struct pp_cache *cache = fill->cache;
	bool has_room;

	spin_lock_irq(&cache->lock);
	has_room = cache->nr_fills < PP_MAX_FILLS &&
		   cache->filling_blocks < PP_MAX_FILLING;
	if (has_room) {
		list_add(&fill->link, &cache->fills);
		cache->nr_fills++;
		cache->filling_blocks += pp_fill_blocks(fill);
	}
	spin_unlock_irq(&cache->lock);
	return has_room;
}

static void pp_fill_free(struct pp_fill *fill)
{
	struct pp_cache *cache = fill->cache;
	unsigned int i;

	spin_lock_irq(&cache->lock);
	list_del(&fill->link);
	cache->nr_fills--;
	cache->filling_blocks -= pp_fill_blocks(fill);
	spin_unlock_irq(&cache->lock);
	for (i = 0; i < PP_PAGES_FOR(pp_fill_blocks(fill)) && fill->pages[i]; i++)
		__free_page(fill->pages[i]);
	kfree(fill);
}

void pp_fills_spoil(struct pp_cache *cache, u64 first, u64 end)
{
	struct pp_fill *fill;

	lockdep_assert_held(&cache->lock);
	list_for_each_entry(fill, &cache->fills, link)
		if (first < fill->miss.end && fill->miss.first < end)
			WRITE_ONCE(fill->is_stale, true);
}

static void pp_offer_window(struct pp_fill *fill, u64 window, unsigned long mask)
{
	struct pp_cache *cache = fill->cache;
	struct pp_shuttle *shuttle;
	unsigned int bit, nr = 0;
	struct pp_marks *marks;

	/* A later fill of these blocks may have been offered already. */
	if (!mask || READ_ONCE(fill->is_stale))
		return;
	shuttle = pagepress_take_shuttle();
	if (!shuttle)
		return;
	shuttle->request.disk = cpu_to_le64(cache->id);
	shuttle->request.window = cpu_to_le64(window);
	shuttle->request.blocks = cpu_to_le32(mask);
	for_each_set_bit(bit, &mask, PP_WINDOW)
		memcpy(pp_block_in(shuttle->pages, nr++),
		       pp_block_in(fill->pages, window * PP_WINDOW + bit - fill->miss.first),
		       PP_BLOCK_SIZE);
	if (pagepress_send_shuttle(shuttle, PAGEPRESS_T_CACHE_WRITE, nr)) {
		spin_lock_irq(&cache->lock);
		marks = pp_marks_find(cache, window);
		if (marks && !fill->is_stale) {
			marks->held |= le32_to_cpu(shuttle->reply.done) & mask;
			marks->unfit |= le32_to_cpu(shuttle->reply.unfit) & mask;
		}
		spin_unlock_irq(&cache->lock);
	}
	pagepress_return_shuttle(shuttle);
}

/* One worker makes all of a disk's offers in turn, so that none overtakes another. */
void pp_fills_offer(struct work_struct *work)
{
	struct pp_cache *cache = container_of(work, struct pp_cache, offer_work);
	struct pp_fill *fill, *next;
	LIST_HEAD(ready);
	unsigned int i;

	spin_lock_irq(&cache->lock);
	list_splice_init(&cache->ready, &ready);
	spin_unlock_irq(&cache->lock);
	list_for_each_entry_safe(fill, next, &ready, ready_link) {
		for (i = 0; i < PP_MAX_WINDOWS; i++)
			pp_offer_window(fill, fill->miss.window + i, fill->miss.wanted[i]);
		pp_fill_free(fill);
		cond_resched();
	}
}

static void pp_fill_end(struct bio *bio)
{
	struct pp_fill *fill = bio->bi_private;
	struct pp_cache *cache = fill->cache;
	struct bio *reader = fill->reader;
	struct bvec_iter iter = reader->bi_iter;
	unsigned long flags;
	unsigned int i;

	reader->bi_status = bio->bi_status;
	bio_put(bio);
	for (i = 0; !reader->bi_status && i < pp_fill_blocks(fill); i++)
		pp_copy_to_bio(reader, &iter, pp_block_in(fill->pages, i));
	spin_lock_irqsave(&cache->lock, flags);
	if (reader->bi_status)
		fill->is_stale = true;
	list_add_tail(&fill->ready_link, &cache->ready);
	spin_unlock_irqrestore(&cache->lock, flags);
	/* The cache can go once its last bio has ended, and waits only for queued work. */
	queue_work(system_long_wq, &cache->offer_work);
	bio_endio(reader);
}

static struct bio *pp_fill_bio(struct pp_fill *fill)
{
	unsigned int i, nr = PP_PAGES_FOR(pp_fill_blocks(fill));
	unsigned long left = pp_fill_blocks(fill) * PP_BLOCK_SIZE;
	struct bio *reader = fill->reader, *bio;

	for (i = 0; i < nr; i++) {
		fill->pages[i] = alloc_page(PP_OPTIONAL_GFP);
		if (!fill->pages[i])
			return NULL;
	}
	bio = pp_alloc_bio(fill->cache->dev->bdev, nr,
			   GFP_NOWAIT | __GFP_NOMEMALLOC | __GFP_NOWARN);
	if (!bio)
		return NULL;
	bio->bi_opf = REQ_OP_READ |
		      (reader->bi_opf & (REQ_SYNC | REQ_META | REQ_PRIO | REQ_RAHEAD));
	bio->bi_ioprio = reader->bi_ioprio;
	bio_clone_blkg_association(bio, reader);
	bio->bi_iter.bi_sector = reader->bi_iter.bi_sector;
	bio->bi_end_io = pp_fill_end;
	bio->bi_private = fill;
	for (i = 0; i < nr; left -= PAGE_SIZE)
		__bio_add_page(bio, fill->pages[i++], min(left, PAGE_SIZE), 0);
	return bio;
}

/* Takes over @bio, which is for the blocks of @miss, unless memory is short. */
bool pp_fill(struct pp_cache *cache, struct bio *bio, const struct pp_miss *miss)
{
	unsigned int blocks = miss->end - miss->first;
	struct pp_fill *fill;
	struct bio *own;

	fill = kzalloc(struct_size(fill, pages, PP_PAGES_FOR(blocks)), PP_OPTIONAL_GFP);
	if (!fill)
		return false;
	fill->cache = cache;
	fill->reader = bio;
	fill->miss = *miss;
	if (!pp_fill_list(fill)) {
		kfree(fill);
		return false;
	}
	own = pp_fill_bio(fill);
	if (own)
		submit_bio_noacct(own);
	else
		pp_fill_free(fill);
	return own;
}
