// SPDX-License-Identifier: GPL-2.0
/*
 * Requests to the host's cache, for pagepress_cache.ko. Unlike swap, a cached
 * disk can do without the host, so nothing here waits for it for long.
 */
#include <linux/module.h>
#include <linux/rwsem.h>

#include "../compat.h"
#include "link.h"

#define PP_MAX_SHUTTLES		16
/* Longer than the host makes a queue wait for its balloon. */
#define PP_CACHE_PATIENCE	HZ
/* How long a host that has no cache, or takes no requests, is left alone. */
#define PP_CACHE_PAUSE		(10 * HZ)

struct pp_berth {
	struct pp_shuttle shuttle;
	struct pp_waiter waiter;
	struct scatterlist head, data[PAGEPRESS_CACHE_WINDOW + 1];
	bool is_overdue;
	struct list_head link;
};

/* Whoever has a shuttle holds this for reading. It guards pp_host. */
static DECLARE_RWSEM(pp_link_sem);
static struct pp_device *pp_host;

/* Guards the rest. */
static DEFINE_SPINLOCK(pp_link_lock);
static LIST_HEAD(pp_idle);
/* While there are any, nothing is sent, so nothing can overtake them. */
static LIST_HEAD(pp_overdue);
static unsigned int pp_nr_berths;
static u64 pp_paused_until;

static void pp_berth_free(struct pp_berth *berth)
{
	unsigned int i;

	for (i = 0; i < ARRAY_SIZE(berth->shuttle.pages); i++)
		if (berth->shuttle.pages[i])
			__free_page(berth->shuttle.pages[i]);
	kfree(berth);
}

static struct pp_berth *pp_berth_alloc(void)
{
	struct pp_berth *berth = kzalloc(sizeof(*berth), PP_OPTIONAL_GFP);
	unsigned int i;

	for (i = 0; berth && i < ARRAY_SIZE(berth->shuttle.pages); i++) {
		berth->shuttle.pages[i] = alloc_page(PP_OPTIONAL_GFP);
		if (!berth->shuttle.pages[i]) {
			pp_berth_free(berth);
			return NULL;
		}
	}
	return berth;
}

/* They are made as needed, so a guest that caches nothing has none. */
static struct pp_berth *pp_berth_take(void)
{
	struct pp_berth *berth, *next;
	bool may_add = false;

	spin_lock(&pp_link_lock);
	list_for_each_entry_safe(berth, next, &pp_overdue, link)
		if (completion_done(&berth->waiter.done))
			list_move(&berth->link, &pp_idle);
	berth = NULL;
	if (list_empty(&pp_overdue) && get_jiffies_64() >= pp_paused_until) {
		berth = list_first_entry_or_null(&pp_idle, struct pp_berth, link);
		if (berth)
			list_del(&berth->link);
		may_add = !berth && pp_nr_berths < PP_MAX_SHUTTLES;
		pp_nr_berths += may_add;
	}
	spin_unlock(&pp_link_lock);
	if (!may_add)
		return berth;
	berth = pp_berth_alloc();
	spin_lock(&pp_link_lock);
	pp_nr_berths -= !berth;
	spin_unlock(&pp_link_lock);
	return berth;
}

static void pp_pause_until(u64 time)
{
	spin_lock(&pp_link_lock);
	pp_paused_until = time;
	spin_unlock(&pp_link_lock);
}

/* NULL if the host is not to be asked now. The same task must return it. */
struct pp_shuttle *pagepress_take_shuttle(void)
{
	struct pp_berth *berth = NULL;

	if (!down_read_trylock(&pp_link_sem))
		return NULL;
	if (pp_host)
		berth = pp_berth_take();
	if (!berth) {
		up_read(&pp_link_sem);
		return NULL;
	}
	berth->is_overdue = false;
	berth->shuttle.request = (struct pagepress_cache_request){};
	return &berth->shuttle;
}
EXPORT_SYMBOL_GPL(pagepress_take_shuttle);

void pagepress_return_shuttle(struct pp_shuttle *shuttle)
{
	struct pp_berth *berth = container_of(shuttle, struct pp_berth, shuttle);

	spin_lock(&pp_link_lock);
	list_add(&berth->link, berth->is_overdue ? &pp_overdue : &pp_idle);
	spin_unlock(&pp_link_lock);
	up_read(&pp_link_sem);
}
EXPORT_SYMBOL_GPL(pagepress_return_shuttle);

/* Describes @len bytes at @head, and then the shuttle's first @blocks. */
static struct scatterlist *pp_berth_map(struct pp_berth *berth, void *head,
					unsigned int len, unsigned int blocks)
{
	unsigned long left = blocks * PP_BLOCK_SIZE;
	unsigned int i;

	sg_init_table(berth->data, 1 + PP_PAGES_FOR(blocks));
	sg_set_buf(berth->data, head, len);
	for (i = 0; left; left -= berth->data[++i].length)
		sg_set_page(&berth->data[i + 1], berth->shuttle.pages[i],
			    min(left, PAGE_SIZE), 0);
	return berth->data;
}

/*
 * Sends the request with, or with room for, @blocks. Returns whether there is
 * a reply. If not, the shuttle may only be returned.
 */
bool pagepress_send_shuttle(struct pp_shuttle *shuttle, u32 type,
			    unsigned int blocks)
{
	struct pp_berth *berth = container_of(shuttle, struct pp_berth, shuttle);
	struct pagepress_cache_request *request = &shuttle->request;
	struct pagepress_cache_reply *reply = &shuttle->reply;
	struct pp_command cmd = { type, 0, &berth->head, &berth->head };
	blk_status_t status;

	if (type == PAGEPRESS_T_CACHE_WRITE) {
		cmd.out = pp_berth_map(berth, request, sizeof(*request), blocks);
		sg_init_one(cmd.in, reply, sizeof(*reply));
	} else {
		sg_init_one(cmd.out, request, sizeof(*request));
		cmd.in = pp_berth_map(berth, reply, sizeof(*reply), blocks);
	}
	*reply = (struct pagepress_cache_reply){};
	status = pp_execute_within(pp_host, &cmd, &berth->waiter,
				   PP_CACHE_PATIENCE);
	berth->is_overdue = status == BLK_STS_TIMEOUT;
	if (!status && reply->flags & cpu_to_le32(PAGEPRESS_C_PRESENT))
		return true;
	if (!berth->is_overdue)
		pp_pause_until(get_jiffies_64() + PP_CACHE_PAUSE);
	return false;
}
EXPORT_SYMBOL_GPL(pagepress_send_shuttle);

/* Asks the host, since it may have been restarted with other settings. */
bool pp_link_has_cache(void)
{
	struct pp_shuttle *shuttle;
	bool has_cache;

	pp_pause_until(0);
	shuttle = pagepress_take_shuttle();
	if (!shuttle)
		return false;
	has_cache = pagepress_send_shuttle(shuttle, PAGEPRESS_T_CACHE_READ, 0);
	pagepress_return_shuttle(shuttle);
	return has_cache;
}

/* The first device carries the requests of all cached disks. */
void pp_link_offer(struct pp_device *pp)
{
	down_write(&pp_link_sem);
	if (!pp_host)
		pp_host = pp;
	up_write(&pp_link_sem);
}

/* Its shuttles go to @berths, as the host may write to some until a reset. */
void pp_link_withdraw(struct pp_device *pp, struct list_head *berths)
{
	down_write(&pp_link_sem);
	if (pp_host == pp) {
		pp_host = NULL;
		list_splice_init(&pp_idle, berths);
		list_splice_init(&pp_overdue, berths);
		pp_nr_berths = 0;
		pp_pause_until(0);
	}
	up_write(&pp_link_sem);
}

void pp_link_free(struct list_head *berths)
{
	struct pp_berth *berth, *next;

	list_for_each_entry_safe(berth, next, berths, link)
		pp_berth_free(berth);
}
