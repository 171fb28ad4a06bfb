/* SPDX-License-Identifier: GPL-2.0 */
/* What pagepress.ko lends to pagepress_cache.ko: a way to the host's cache. */
#ifndef PAGEPRESS_LINK_H
#define PAGEPRESS_LINK_H

#include <linux/mm.h>

#include "../protocol.h"

#define PP_BLOCK_SIZE		PAGEPRESS_SLOT_SIZE
#define PP_BLOCKS_PER_PAGE	(PAGE_SIZE / PP_BLOCK_SIZE)
#define PP_PAGES_FOR(blocks)	DIV_ROUND_UP(blocks, PP_BLOCKS_PER_PAGE)
/* For memory that a read can do without. */
#define PP_OPTIONAL_GFP		(GFP_NOIO | __GFP_NORETRY | __GFP_NOMEMALLOC | __GFP_NOWARN)

/*
 * The memory of one request. The host is never given a bio's own, so a bio can
 * go to its disk although a request that was made for it is still in the ring.
 */
struct pp_shuttle {
	struct pagepress_cache_request request;
	struct pagepress_cache_reply reply;
	struct page *pages[PP_PAGES_FOR(PAGEPRESS_CACHE_WINDOW)];
};

static inline void *pp_block_in(struct page **pages, unsigned int index)
{
	return page_address(pages[index / PP_BLOCKS_PER_PAGE]) +
	       index % PP_BLOCKS_PER_PAGE * PP_BLOCK_SIZE;
}

struct pp_shuttle *pagepress_take_shuttle(void);
bool pagepress_send_shuttle(struct pp_shuttle *shuttle, u32 type,
			    unsigned int blocks);
void pagepress_return_shuttle(struct pp_shuttle *shuttle);

#endif
