/* SPDX-License-Identifier: GPL-2.0 */
#ifndef PAGEPRESS_H
#define PAGEPRESS_H

#include <linux/blkdev.h>
#include <linux/completion.h>
#include <linux/kthread.h>
#include <linux/scatterlist.h>
#include <linux/virtio.h>
#include <linux/virtio_blk.h>
#include <linux/virtio_config.h>
#include <linux/workqueue.h>

#include "protocol.h"

/* Data buffers in one request: what reclaim writes in one go. */
#define PP_MAX_SEGMENTS	32
/* Linux has room for about 27 swap areas in all. */
#define PP_MAX_AREAS	16
/* No device has this vendor, except for a moment in pp_bind(). */
#define PP_CHOSEN_VENDOR	0x70707070

enum pp_stat {
	PP_READ_PAGES,
	PP_WRITTEN_PAGES,
	PP_FREED_PAGES,
	PP_CANCELLED_FREES,
	PP_DELAYED_WRITES,
	PP_POLLED_REQUESTS,
	PP_SLEPT_REQUESTS,
	PP_FAILED_REQUESTS,
	PP_URGENT_READS,
	PP_READAHEAD_PAGES,
	PP_RELEASED_PAGES,
	PP_RECLAIMED_PAGES,
	PP_READ_WAIT_NS,
	PP_NR_STATS
};

struct pp_stats {
	u64 count[PP_NR_STATS];
};

/* What to ask of the host. */
struct pp_command {
	u32 type;
	sector_t sector;
	struct scatterlist *out;	/* data for the host, or NULL */
	struct scatterlist *in;		/* room for its reply, or NULL */
};

struct pp_waiter {
	struct completion done;
	struct pp_request *urgent;	/* its request, if that is and has no answer */
	blk_status_t status;
	bool starved;
	bool was_urgent;
};

struct pp_queue {
	spinlock_t lock;		/* guards vq to pollers */
	struct virtqueue *vq;
	struct list_head idle;		/* requests that are not in the ring */
	struct bio_list backlog;	/* bios that are not in the ring */
	unsigned int in_ring;		/* requests */
	unsigned int starved;		/* tasks that sleep for room in the ring */
	unsigned int awaited;		/* requests that a task may wait for */
	unsigned int pollers;		/* while not 0, interrupts are off */
	wait_queue_head_t room;
	struct pp_request *requests;
	char name[16];
} ____cacheline_aligned_in_smp;

/* Slots that the guest has freed and the host still holds. */
struct pp_frees {
	spinlock_t lock;		/* guards all up to runs */
	unsigned long *pending;		/* a bit for each guest page */
	unsigned long *groups;		/* a bit for each group with pending bits */
	unsigned int sending;		/* runs in the batch on its way */
	wait_queue_head_t sent;
	struct pagepress_run *runs;	/* in order */
	struct delayed_work work;
};

/*
 * A part of the device, with a disk of its own. Linux cannot enlarge a swap
 * area that is in use, so each growth adds one.
 */
struct pp_area {
	struct pp_device *pp;
	struct gendisk *disk;
	unsigned long first, pages;	/* in guest pages */
	struct pp_frees frees;
};

struct pp_device {
	struct virtio_device *vdev;
	int index;
	unsigned int nr_areas;
	struct pp_area areas[PP_MAX_AREAS];
	struct work_struct grow_work;
	struct delayed_work give_up_work;
	unsigned int max_segment;	/* in bytes */
	bool has_urgent_reads;
	bool releases_reads;		/* the host's wish; see pp_release() */
	unsigned int nr_queues;
	struct pp_queue *queues;
	struct workqueue_struct *wq;
	struct pp_stats __percpu *stats;
	unsigned long report_interval;	/* in jiffies */
	struct delayed_work report_work;
	struct pp_report *report;
	struct file *pressure;		/* NULL if the kernel does not track stalls */
	unsigned long spare_pages;	/* the host's wish; see pp_make_room() */
	struct kthread_worker *reclaimer;
	struct kthread_work reclaim_work;
};

static inline void pp_count(struct pp_device *pp, enum pp_stat stat,
			    u64 amount)
{
	this_cpu_add(pp->stats->count[stat], amount);
}

static inline u64 pp_total(struct pp_device *pp, enum pp_stat stat)
{
	u64 sum = 0;
	int cpu;

	for_each_possible_cpu(cpu)
		sum += per_cpu_ptr(pp->stats, cpu)->count[stat];
	return sum;
}

/* A large folio is one. */
static inline unsigned int pp_buffers(struct bio *bio)
{
	struct bvec_iter iter;
	unsigned int nr = 0;
	struct bio_vec bv;

	bio_for_each_bvec(bv, bio, iter)
		nr++;
	return nr;
}

/* queue.c */
int pp_queues_create(struct pp_device *pp);
void pp_queues_abandon(struct pp_device *pp);
void pp_queues_destroy(struct pp_device *pp);
blk_status_t pp_execute(struct pp_device *pp, const struct pp_command *cmd);
blk_status_t pp_execute_within(struct pp_device *pp, const struct pp_command *cmd,
			       struct pp_waiter *waiter, unsigned long timeout);
void pp_send(struct pp_area *area, struct bio_list *bios);

/* transfer.c */
void pp_transfer(struct pp_area *area, struct bio *bio);
void pp_end_held(struct bio *bio);
struct pp_command pp_transfer_command(struct bio *bio, struct scatterlist *sg);

/* free.c */
int pp_frees_create(struct pp_area *area);
void pp_frees_destroy(struct pp_area *area);
void pp_free_all(struct pp_area *area);
void pp_free_later(struct pp_area *area, unsigned long page, unsigned long nr);
void pp_cancel_frees(struct pp_area *area, unsigned long page,
		     unsigned long nr);

/* leave.c */
void pp_await_swapoff(struct pp_device *pp);
void pp_begin_farewell(struct pp_device *pp);
bool pp_end_farewell(struct pp_device *pp);

/* reclaim.c */
int pp_reclaim_start(struct pp_device *pp);
void pp_reclaim_stop(struct pp_device *pp);
unsigned long pp_room(void);
void pp_make_room(struct pp_device *pp, unsigned long pages);

/* report.c */
int pp_reports_start(struct pp_device *pp);
void pp_reports_stop(struct pp_device *pp);

/* cache/link.c */
void pp_link_offer(struct pp_device *pp);
void pp_link_withdraw(struct pp_device *pp, struct list_head *berths);
void pp_link_free(struct list_head *berths);
bool pp_link_has_cache(void);

/* disk.c */
int pp_disks_create(struct pp_device *pp);
void pp_disks_destroy(struct pp_device *pp);
void pp_disks_grow(struct work_struct *work);

#endif
