/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A block is 4 KiB of a disk, and a window is 32 blocks, which a mask has one
 * bit each for.
 *
 * The host is never told of a write. It may have an old copy of any block, so
 * a copy is used only while the block is marked as held. That mark is set when
 * the host has taken what a fill read from the disk, unless a write to those
 * blocks ended after the fill began. The end of any write clears it, before
 * the writer hears of that end.
 */
#ifndef PAGEPRESS_CACHE_H
#define PAGEPRESS_CACHE_H

#include <linux/device-mapper.h>

#include "../compat.h"
#include "link.h"

#define PP_WINDOW		PAGEPRESS_CACHE_WINDOW
#define PP_BLOCK_SECTORS_SHIFT	3
/* A larger read is split. */
#define PP_MAX_BLOCKS		256
#define PP_MAX_WINDOWS		(PP_MAX_BLOCKS / PP_WINDOW + 1)

/* What is known of a window's blocks, as masks. */
struct pp_marks {
	u32 seen;	/* have been read */
	u32 held;	/* the host's copy is right, if it still has one */
	u32 unfit;	/* do not compress */
};

struct pp_cache {
	struct dm_dev *dev;
	u64 id;				/* the host's name for the disk */
	unsigned int disk_ns;		/* a block's recent mean time on the disk */
	unsigned int rest;		/* misses that the host need not hear of */
	atomic64_t read_blocks, hit_blocks;
	struct work_struct offer_work;

	spinlock_t lock;		/* guards the rest, and each fill's is_stale */
	struct pp_line *lines;
	unsigned int nr_sets;
	struct list_head fills;		/* from before their read to after their offer */
	struct list_head ready;		/* those of them that have been read */
	unsigned int nr_fills, filling_blocks;
};

/* The blocks of a read that must come from the disk. */
struct pp_miss {
	u64 first, end;
	/* Those that the host would like, from the window that the read begins in. */
	u64 window;
	u32 wanted[PP_MAX_WINDOWS];
};

/* The bits of @window for the blocks from @first up to @end, of which it has some. */
static inline u32 pp_mask(u64 window, u64 first, u64 end)
{
	u64 start = window * PP_WINDOW;

	return GENMASK(min(end, start + PP_WINDOW) - start - 1,
		       max(first, start) - start);
}

/* marks.c; all but the first two need the lock */
int pp_marks_create(struct pp_cache *cache, sector_t sectors);
void pp_marks_destroy(struct pp_cache *cache);
struct pp_marks *pp_marks_find(struct pp_cache *cache, u64 window);
struct pp_marks pp_marks_note_read(struct pp_cache *cache, u64 window, u32 mask);
void pp_marks_note_change(struct pp_cache *cache, u64 first, u64 end,
			  bool is_discard);

/* fill.c */
void pp_copy_to_bio(struct bio *bio, struct bvec_iter *iter, void *block);
bool pp_fill(struct pp_cache *cache, struct bio *bio, const struct pp_miss *miss);
void pp_fills_spoil(struct pp_cache *cache, u64 first, u64 end);
void pp_fills_offer(struct work_struct *work);

#endif
