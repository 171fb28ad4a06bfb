// SPDX-License-Identifier: GPL-2.0
/*
 * The virtqueues, one for each CPU.
 *
 * Nothing here needs memory once they exist: requests come from a fixed pool,
 * and indirect descriptors are not negotiated. So swap-out makes progress
 * with none free.
 */
#include <linux/module.h>
#include <linux/sched/clock.h>

#include "compat.h"

static unsigned int poll_us = 100;
module_param(poll_us, uint, 0644);
MODULE_PARM_DESC(poll_us, "Microseconds to poll for a reply before sleeping (at most 1000)");

/* A header, some data and a status. */
#define PP_MIN_DESCRIPTORS	3
/* As many full requests as QEMU's default ring of 128 holds. */
#define PP_PLUG_PAGES		(3 * PP_MAX_SEGMENTS)

struct pp_waiter {
	struct completion done;
	blk_status_t status;
	bool starved;
};

struct pp_request {
	struct virtio_blk_outhdr header;
	u8 status;
	struct bio_list bios;		/* to end, or else */
	struct pp_waiter *waiter;	/* to wake */
	struct list_head link;
};

static struct pp_device *pp_of(struct pp_queue *q)
{
	return q->vq->vdev->priv;
}

/* Any queue is right; this CPU's is fastest. */
static struct pp_queue *pp_local_queue(struct pp_device *pp)
{
	return &pp->queues[raw_smp_processor_id() % pp->nr_queues];
}

/* Puts a command in the ring. Fails with -ENOSPC while that is full. */
static struct pp_request *pp_add(struct pp_queue *q,
				 const struct pp_command *cmd)
{
	struct scatterlist header, status, *sgs[4];
	unsigned int nr = 0, nr_out;
	struct pp_request *req;
	int err;

	lockdep_assert_held(&q->lock);
	req = list_first_entry_or_null(&q->idle, struct pp_request, link);
	if (!req)
		return ERR_PTR(-ENOSPC);
	req->header.type = cpu_to_virtio32(q->vq->vdev, cmd->type);
	req->header.sector = cpu_to_virtio64(q->vq->vdev, cmd->sector);
	req->status = VIRTIO_BLK_S_IOERR;
	bio_list_init(&req->bios);
	req->waiter = NULL;

	sg_init_one(&header, &req->header, sizeof(req->header));
	sg_init_one(&status, &req->status, sizeof(req->status));
	sgs[nr++] = &header;
	if (cmd->out)
		sgs[nr++] = cmd->out;
	nr_out = nr;
	if (cmd->in)
		sgs[nr++] = cmd->in;
	sgs[nr++] = &status;

	err = virtqueue_add_sgs(q->vq, sgs, nr_out, nr - nr_out, req,
				GFP_ATOMIC);
	if (err)
		return ERR_PTR(err);
	list_del(&req->link);
	return req;
}

/*
 * Moves the backlog into the ring as far as there is room, neighbouring slots
 * as one request. Bios that can never be sent go to @ended. Returns whether
 * the host needs a kick.
 */
static bool pp_send_backlog(struct pp_queue *q, struct bio_list *ended)
{
	struct scatterlist sg[PP_MAX_SEGMENTS];
	struct pp_command cmd = { .type = VIRTIO_BLK_T_OUT, .out = sg };
	struct pp_request *req;
	bool added = false;
	struct bio_vec bv;
	unsigned int nr;
	struct bio *bio;
	sector_t next;

	/* Whoever sleeps for room goes first, and sends these when it reaps. */
	while ((bio = q->backlog.head) && !q->starved) {
		sg_init_table(sg, PP_MAX_SEGMENTS);
		cmd.sector = bio->bi_iter.bi_sector;
		nr = 0;
		do {
			bv = mp_bvec_iter_bvec(bio->bi_io_vec, bio->bi_iter);
			sg_set_page(&sg[nr++], bv.bv_page, bv.bv_len,
				    bv.bv_offset);
			next = bio_end_sector(bio);
			bio = bio->bi_next;
		} while (bio && nr < PP_MAX_SEGMENTS &&
			 bio->bi_iter.bi_sector == next);
		sg_mark_end(&sg[nr - 1]);

		req = pp_add(q, &cmd);
		if (req == ERR_PTR(-ENOSPC))
			break;
		while (nr--) {
			bio = bio_list_pop(&q->backlog);
			if (IS_ERR(req))
				bio->bi_status = BLK_STS_IOERR;
			bio_list_add(IS_ERR(req) ? ended : &req->bios, bio);
		}
		added = true;
	}
	return added && virtqueue_kick_prepare(q->vq);
}

static void pp_finish(struct pp_queue *q, struct pp_request *req,
		      struct bio_list *ended)
{
	blk_status_t status = BLK_STS_OK;
	struct bio *bio;

	if (req->status != VIRTIO_BLK_S_OK) {
		status = BLK_STS_IOERR;
		pp_count(pp_of(q), PP_FAILED_REQUESTS, 1);
	}
	bio_list_for_each(bio, &req->bios)
		bio->bi_status = status;
	bio_list_merge(ended, &req->bios);
	if (req->waiter) {
		req->waiter->status = status;
		complete(&req->waiter->done);
		q->awaited--;
	}
	list_add(&req->link, &q->idle);
	if (q->starved)
		wake_up_all(&q->room);
}

/*
 * Asks for an interrupt, unless someone polls; for writes alone, only when most
 * are done. Returns false if the answers that it is for have come already.
 */
static bool pp_arm(struct pp_queue *q)
{
	if (q->pollers || virtqueue_is_broken(q->vq))
		return true;
	if (q->awaited || q->starved)
		return virtqueue_enable_cb(q->vq);
	return virtqueue_enable_cb_delayed(q->vq);
}

/* Ends what the host has answered, and sends what waits. Does not sleep. */
static void pp_reap(struct pp_queue *q)
{
	struct bio_list ended = BIO_EMPTY_LIST;
	struct request_queue *queue;
	struct pp_request *req;
	unsigned long flags;
	unsigned int len;
	bool kick = false;
	struct bio *bio;

	spin_lock_irqsave(&q->lock, flags);
	do {
		while ((req = virtqueue_get_buf(q->vq, &len)))
			pp_finish(q, req, &ended);
		if (q->backlog.head)
			kick |= pp_send_backlog(q, &ended);
	} while (!pp_arm(q));
	spin_unlock_irqrestore(&q->lock, flags);

	if (kick)
		virtqueue_notify(q->vq);
	while ((bio = bio_list_pop(&ended))) {
		queue = bdev_get_queue(bio->bi_bdev);
		bio_endio(bio);
		percpu_ref_put(&queue->q_usage_counter);
	}
}

static void pp_interrupt(struct virtqueue *vq)
{
	struct pp_device *pp = vq->vdev->priv;

	pp_reap(&pp->queues[vq->index]);
}

/* A task's writes, gathered while it holds a plug. */
struct pp_plug {
	struct blk_plug_cb cb;
	struct bio_list bios;
	unsigned int nr;
};

static void pp_send_writes(struct pp_device *pp, struct bio_list *bios)
{
	struct request_queue *queue = pp->disk->queue;
	struct pp_queue *q = pp_local_queue(pp);
	unsigned long flags;

	/* Another CPU may end the bios, and the disk go, before we are done. */
	percpu_ref_get(&queue->q_usage_counter);
	spin_lock_irqsave(&q->lock, flags);
	bio_list_merge(&q->backlog, bios);
	spin_unlock_irqrestore(&q->lock, flags);
	bio_list_init(bios);
	pp_reap(q);
	percpu_ref_put(&queue->q_usage_counter);
}

static void pp_unplug(struct blk_plug_cb *cb, bool from_schedule)
{
	struct pp_plug *plug = container_of(cb, struct pp_plug, cb);

	if (plug->nr)
		pp_send_writes(cb->data, &plug->bios);
	kfree(plug);
}

/*
 * Writes a bio of one buffer, without waiting. Reclaim submits many under one
 * plug, and they share a kick and an interrupt.
 */
void pp_write_later(struct pp_device *pp, struct bio *bio)
{
	struct blk_plug_cb *cb;
	struct pp_plug *plug, alone = {};

	/* The disk cannot be removed until the bio has ended. */
	percpu_ref_get(&pp->disk->queue->q_usage_counter);
	/* With no plug, or no memory for our part of it, the bio goes at once. */
	cb = blk_check_plugged(pp_unplug, pp, sizeof(*plug));
	plug = cb ? container_of(cb, struct pp_plug, cb) : &alone;
	bio_list_add(&plug->bios, bio);
	plug->nr += bio->bi_iter.bi_size >> PAGE_SHIFT;
	if (!cb || plug->nr >= PP_PLUG_PAGES) {
		plug->nr = 0;
		pp_send_writes(pp, &plug->bios);
	}
}

/*
 * On success the caller has become a poller, and preemption is off so that it
 * cannot be held up while the queue's interrupts are.
 */
static int pp_try_start(struct pp_queue *q, const struct pp_command *cmd,
			struct pp_waiter *waiter)
{
	struct pp_request *req;
	unsigned long flags;
	bool kick = false;

	spin_lock_irqsave(&q->lock, flags);
	req = pp_add(q, cmd);
	q->starved -= waiter->starved;
	waiter->starved = req == ERR_PTR(-ENOSPC);
	q->starved += waiter->starved;
	if (!IS_ERR(req)) {
		req->waiter = waiter;
		q->awaited++;
		preempt_disable();
		if (!q->pollers++)
			virtqueue_disable_cb(q->vq);
		kick = virtqueue_kick_prepare(q->vq);
	}
	spin_unlock_irqrestore(&q->lock, flags);
	if (kick)
		virtqueue_notify(q->vq);
	return PTR_ERR_OR_ZERO(req);
}

/*
 * Sends a command and waits for it: the host answers a fault sooner than an
 * interrupt could be taken. If the back end is away, this sleeps until it
 * returns.
 */
blk_status_t pp_execute(struct pp_device *pp, const struct pp_command *cmd)
{
	struct pp_waiter waiter = {
		.done = COMPLETION_INITIALIZER_ONSTACK(waiter.done),
	};
	struct pp_queue *q = pp_local_queue(pp);
	unsigned long flags;
	u64 deadline;
	bool missed;
	int err;

	wait_event_idle(q->room,
			(err = pp_try_start(q, cmd, &waiter)) != -ENOSPC);
	if (err) {
		pp_count(pp, PP_FAILED_REQUESTS, 1);
		pp_reap(q);
		return BLK_STS_IOERR;
	}

	deadline = local_clock() + min(READ_ONCE(poll_us), 1000U) * NSEC_PER_USEC;
	do
		pp_reap(q);
	while (!completion_done(&waiter.done) && local_clock() < deadline);

	spin_lock_irqsave(&q->lock, flags);
	q->pollers--;
	missed = !pp_arm(q);
	spin_unlock_irqrestore(&q->lock, flags);
	if (missed)
		pp_reap(q);
	preempt_enable();

	if (completion_done(&waiter.done)) {
		pp_count(pp, PP_POLLED_REQUESTS, 1);
		return waiter.status;
	}
	pp_count(pp, PP_SLEPT_REQUESTS, 1);
	/* Waking now and then keeps the hung-task check from blaming us. */
	while (!wait_for_completion_io_timeout(&waiter.done, 30 * HZ))
		dev_warn_ratelimited(&pp->vdev->dev, "waiting for the host\n");
	return waiter.status;
}

static int pp_queue_fill(struct pp_queue *q)
{
	unsigned int size = virtqueue_get_vring_size(q->vq);
	unsigned int i, nr = size / PP_MIN_DESCRIPTORS;

	if (size < PP_MAX_SEGMENTS + 2) {
		dev_err(&q->vq->vdev->dev, "queue-size %u is too small\n", size);
		return -EINVAL;
	}
	q->requests = kcalloc(nr, sizeof(*q->requests), GFP_KERNEL);
	if (!q->requests)
		return -ENOMEM;
	for (i = 0; i < nr; i++)
		list_add(&q->requests[i].link, &q->idle);
	return 0;
}

int pp_queues_create(struct pp_device *pp)
{
	struct virtqueue **vqs;
	unsigned int i;
	u16 offered;
	int err;

	if (virtio_cread_feature(pp->vdev, VIRTIO_BLK_F_MQ,
				 struct virtio_blk_config, num_queues, &offered))
		offered = 1;
	pp->nr_queues = clamp_t(unsigned int, offered, 1, nr_cpu_ids);
	pp->queues = kcalloc(pp->nr_queues, sizeof(*pp->queues), GFP_KERNEL);
	vqs = kcalloc(pp->nr_queues, sizeof(*vqs), GFP_KERNEL);
	if (!pp->queues || !vqs) {
		err = -ENOMEM;
		goto free_queues;
	}
	for (i = 0; i < pp->nr_queues; i++) {
		struct pp_queue *q = &pp->queues[i];

		spin_lock_init(&q->lock);
		INIT_LIST_HEAD(&q->idle);
		init_waitqueue_head(&q->room);
		snprintf(q->name, sizeof(q->name), "swap.%u", i);
	}
	err = pp_find_vqs(pp, vqs, pp_interrupt);
	if (err)
		goto free_queues;

	for (i = 0; i < pp->nr_queues && !err; i++) {
		pp->queues[i].vq = vqs[i];
		virtqueue_set_affinity(vqs[i], cpumask_of(i));
		err = pp_queue_fill(&pp->queues[i]);
	}
	kfree(vqs);
	if (err)
		pp_queues_destroy(pp);
	return err;

free_queues:
	kfree(vqs);
	kfree(pp->queues);
	return err;
}

/* No request may be under way. */
void pp_queues_destroy(struct pp_device *pp)
{
	unsigned int i;

	virtio_reset_device(pp->vdev);
	pp->vdev->config->del_vqs(pp->vdev);
	for (i = 0; i < pp->nr_queues; i++)
		kfree(pp->queues[i].requests);
	kfree(pp->queues);
}
