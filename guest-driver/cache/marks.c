// SPDX-License-Identifier: GPL-2.0
/*
 * What is known of a disk's blocks, in a table of fixed size. It is always safe
 * to forget a line, whose blocks then count as never read.
 */
#include "cache.h"

#define PP_LINE_WINDOWS	16
#define PP_LINE_BLOCKS	(PP_LINE_WINDOWS * PP_WINDOW)
#define PP_WAYS		4
/* The table takes at most this part of RAM, which covers 39 times as much disk. */
#define PP_RAM_PART	256
/* A scan takes no line whose copies have been used within this time. */
#define PP_PROTECTED	(600UL * HZ)

struct pp_line {
	u64 tag;			/* its number plus one, or 0 */
	unsigned long used_at;
	struct pp_marks windows[PP_LINE_WINDOWS];
};

int pp_marks_create(struct pp_cache *cache, sector_t sectors)
{
	u64 all = (sectors >> PP_BLOCK_SECTORS_SHIFT) / (PP_LINE_BLOCKS * PP_WAYS);
	unsigned long most = totalram_pages() / PP_RAM_PART * PAGE_SIZE;

	most = min_t(unsigned long, most, SZ_256M) / (PP_WAYS * sizeof(struct pp_line));
	cache->nr_sets = min_t(u64, all, most) + 1;
	cache->lines = kvcalloc(cache->nr_sets * PP_WAYS, sizeof(struct pp_line),
				GFP_KERNEL);
	return cache->lines ? 0 : -ENOMEM;
}

void pp_marks_destroy(struct pp_cache *cache)
{
	kvfree(cache->lines);
}

static struct pp_line *pp_set_of(struct pp_cache *cache, u64 number)
{
	return &cache->lines[do_div(number, cache->nr_sets) * PP_WAYS];
}

static struct pp_line *pp_line_find(struct pp_cache *cache, u64 number)
{
	struct pp_line *set = pp_set_of(cache, number), *line;

	lockdep_assert_held(&cache->lock);
	for (line = set; line < set + PP_WAYS; line++)
		if (line->tag == number + 1)
			return line;
	return NULL;
}

static bool pp_is_protected(struct pp_line *line)
{
	unsigned int i;

	for (i = 0; i < PP_LINE_WINDOWS; i++)
		if (line->windows[i].held)
			return jiffies - line->used_at < PP_PROTECTED;
	return false;
}

/* Takes an empty line of the set, or the oldest that is not protected. */
static struct pp_line *pp_line_add(struct pp_cache *cache, u64 number)
{
	struct pp_line *set = pp_set_of(cache, number), *line, *best = NULL;

	for (line = set; line < set + PP_WAYS && (!best || best->tag); line++)
		if (!pp_is_protected(line) &&
		    (!best || !line->tag || time_before(line->used_at, best->used_at)))
			best = line;
	if (best) {
		memset(best, 0, sizeof(*best));
		best->tag = number + 1;
	}
	return best;
}

struct pp_marks *pp_marks_find(struct pp_cache *cache, u64 window)
{
	struct pp_line *line = pp_line_find(cache, window / PP_LINE_WINDOWS);

	return line ? &line->windows[window % PP_LINE_WINDOWS] : NULL;
}

/* Returns the marks that those blocks had before. */
struct pp_marks pp_marks_note_read(struct pp_cache *cache, u64 window, u32 mask)
{
	u64 number = window / PP_LINE_WINDOWS;
	struct pp_line *line = pp_line_find(cache, number) ?: pp_line_add(cache, number);
	struct pp_marks before = {}, *marks;

	if (line) {
		line->used_at = jiffies;
		marks = &line->windows[window % PP_LINE_WINDOWS];
		before.seen = marks->seen & mask;
		before.held = marks->held & mask;
		before.unfit = marks->unfit & mask;
		marks->seen |= mask;
	}
	return before;
}

static void pp_line_change(struct pp_line *line, u64 first, u64 end,
			   bool is_discard)
{
	u64 start = (line->tag - 1) * PP_LINE_BLOCKS, window;
	struct pp_marks *marks;
	u32 kept;

	first = max(first, start);
	end = min(end, start + PP_LINE_BLOCKS);
	for (window = first / PP_WINDOW; first < end && window * PP_WINDOW < end; window++) {
		marks = &line->windows[window % PP_LINE_WINDOWS];
		kept = ~pp_mask(window, first, end);
		marks->held &= kept;
		marks->unfit &= kept;
		if (is_discard)
			marks->seen &= kept;
	}
}

void pp_marks_note_change(struct pp_cache *cache, u64 first, u64 end,
			  bool is_discard)
{
	unsigned int nr_lines = cache->nr_sets * PP_WAYS;
	struct pp_line *line;
	u64 number;

	if ((end - first) / PP_LINE_BLOCKS > nr_lines) {
		for (line = cache->lines; line < cache->lines + nr_lines; line++)
			if (line->tag)
				pp_line_change(line, first, end, is_discard);
		return;
	}
	for (number = first / PP_LINE_BLOCKS; number * PP_LINE_BLOCKS < end; number++) {
		line = pp_line_find(cache, number);
		if (line)
			pp_line_change(line, first, end, is_discard);
	}
}
