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

/* A real-time kernel's locks sleep, so a poller could not keep its CPU. */
#define PP_POLLS		(!IS_ENABLED(CONFIG_PREEMPT_RT))
/* A header, some data and a status. */
#define PP_MIN_DESCRIPTORS	3
/* What other requests leave free in a ring, so that faults need not wait for room. */
#define PP_SPARE_DESCRIPTORS	(4 * PP_MIN_DESCRIPTORS)
/* The host looks at 64 requests of a ring, and a fault must be among them. */
#define PP_MAX_AHEAD		48
#define PP_PATIENCE		(30UL * HZ)

struct pp_request {
	struct virtio_blk_outhdr header;
	u8 status;
	bool is_readahead;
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

/*
 * Fails with -ENOSPC while the ring lacks room for the command. A ring that is
 * asked for more than it has would notify the host each time.
 */
static struct pp_request *pp_add(struct pp_queue *q,
				 const struct pp_command *cmd, bool is_fault)
{
	unsigned int needed = 2 + sg_nents(cmd->out) + sg_nents(cmd->in);
	struct scatterlist header, status, *sgs[4];
	unsigned int nr = 0, nr_out;
	struct pp_request *req;
	int err;

	lockdep_assert_held(&q->lock);
	req = list_first_entry_or_null(&q->idle, struct pp_request, link);
	if (!req || q->vq->num_free < needed)
		return ERR_PTR(-ENOSPC);
	if (!is_fault && (q->vq->num_free < needed + PP_SPARE_DESCRIPTORS ||
			  q->in_ring >= PP_MAX_AHEAD))
		return ERR_PTR(-ENOSPC);
	req->header.type = cpu_to_virtio32(q->vq->vdev, cmd->type);
	req->header.sector = cpu_to_virtio64(q->vq->vdev, cmd->sector);
	req->status = PAGEPRESS_S_PENDING;
	bio_list_init(&req->bios);
	req->waiter = NULL;
	req->is_readahead = false;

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
	q->in_ring++;
	return req;
}

/*
 * Describes the first bios of @list, as many as are one request: they go the
 * same way, and their slots follow each other. Returns how many that is.
 */
static unsigned int pp_map_run(struct bio_list *list, struct scatterlist *sg)
{
	unsigned int nr = 0, segments = 0;
	struct bio *bio = list->head, *last;
	struct bvec_iter iter;
	struct bio_vec bv;

	sg_init_table(sg, PP_MAX_SEGMENTS);
	do {
		bio_for_each_bvec(bv, bio, iter)
			sg_set_page(&sg[segments++], bv.bv_page, bv.bv_len,
				    bv.bv_offset);
		nr++;
		last = bio;
		bio = bio->bi_next;
	} while (bio && bio_op(bio) == bio_op(last) &&
		 pp_disk_of(bio) == pp_disk_of(last) &&
		 !((bio->bi_opf | last->bi_opf) & REQ_NOMERGE) &&
		 bio->bi_iter.bi_sector == bio_end_sector(last) &&
		 segments + pp_buffers(bio) <= PP_MAX_SEGMENTS);
	sg_mark_end(&sg[segments - 1]);
	return nr;
}

/*
 * Moves the backlog into the ring as far as there is room. Bios that can never
 * be sent go to @ended. Returns whether the host needs a kick.
 */
static bool pp_send_backlog(struct pp_queue *q, struct bio_list *ended)
{
	struct scatterlist sg[PP_MAX_SEGMENTS];
	struct pp_command cmd;
	struct pp_request *req;
	bool added = false;
	unsigned int nr;
	struct bio *bio;

	/* Whoever sleeps for room goes first, and sends these when it reaps. */
	while ((bio = q->backlog.head) && !q->starved) {
		nr = pp_map_run(&q->backlog, sg);
		cmd = pp_transfer_command(bio, sg);
		req = pp_add(q, &cmd, false);
		if (req == ERR_PTR(-ENOSPC))
			break;
		while (nr--) {
			bio = bio_list_pop(&q->backlog);
			if (IS_ERR(req))
				bio->bi_status = BLK_STS_IOERR;
			bio_list_add(IS_ERR(req) ? ended : &req->bios, bio);
		}
		if (!IS_ERR(req) && cmd.in) {
			req->is_readahead = true;
			q->awaited++;
		}
		added = true;
	}
	return added && virtqueue_kick_prepare(q->vq);
}

static blk_status_t pp_status(struct pp_queue *q, struct pp_request *req)
{
	if (req->status == VIRTIO_BLK_S_OK)
		return BLK_STS_OK;
	if (req->status == VIRTIO_BLK_S_UNSUPP)
		return BLK_STS_NOTSUPP;
	pp_count(pp_of(q), PP_FAILED_REQUESTS, 1);
	return BLK_STS_IOERR;
}

static void pp_wake(struct pp_queue *q, struct pp_request *req)
{
	req->waiter->status = pp_status(q, req);
	req->waiter->urgent = NULL;
	complete(&req->waiter->done);
	req->waiter = NULL;
	q->awaited--;
}

static void pp_finish(struct pp_queue *q, struct pp_request *req,
		      struct bio_list *ended)
{
	blk_status_t status;
	struct bio *bio;

	if (req->waiter) {
		pp_wake(q, req);
	} else if (req->bios.head) {
		status = pp_status(q, req);
		if (status && req->is_readahead && req->bios.head->bi_next) {
			/* One damaged slot must not fail its neighbours. */
			bio_list_for_each(bio, &req->bios)
				bio->bi_opf |= REQ_NOMERGE;
			bio_list_merge_head(&q->backlog, &req->bios);
		} else {
			bio_list_for_each(bio, &req->bios)
				bio->bi_status = status;
			bio_list_merge(ended, &req->bios);
		}
		q->awaited -= req->is_readahead;
	}
	list_add(&req->link, &q->idle);
	q->in_ring--;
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
	while ((bio = bio_list_pop(&ended)))
		pp_end_held(bio);
}

static void pp_interrupt(struct virtqueue *vq)
{
	struct pp_device *pp = vq->vdev->priv;

	pp_reap(&pp->queues[vq->index]);
}

/* Sends held bios that nobody waits for here, and empties @bios. Does not sleep. */
void pp_send(struct pp_area *area, struct bio_list *bios)
{
	struct request_queue *queue = area->disk->queue;
	struct pp_queue *q = pp_local_queue(area->pp);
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

/*
 * Ends the wait for an urgent read that has its answer. The request stays in
 * the ring behind those before it, but the host is done with its buffers.
 */
static void pp_collect(struct pp_queue *q, struct pp_waiter *waiter)
{
	unsigned long flags;

	if (!READ_ONCE(waiter->urgent))
		return;
	spin_lock_irqsave(&q->lock, flags);
	if (waiter->urgent &&
	    READ_ONCE(waiter->urgent->status) != PAGEPRESS_S_PENDING) {
		/* The host wrote the page before the status. */
		virt_rmb();
		pp_wake(q, waiter->urgent);
	}
	spin_unlock_irqrestore(&q->lock, flags);
}

/*
 * On success the caller has become a poller, if there are any, and preemption
 * is off so that it cannot be held up while the queue's interrupts are.
 */
static int pp_try_start(struct pp_queue *q, const struct pp_command *cmd,
			struct pp_waiter *waiter)
{
	bool is_fault = cmd->type == VIRTIO_BLK_T_IN, kick = false;
	struct pp_command sent = *cmd;
	struct pp_request *req;
	unsigned long flags;

	spin_lock_irqsave(&q->lock, flags);
	if (is_fault && q->in_ring && READ_ONCE(pp_of(q)->has_urgent_reads))
		sent.type = PAGEPRESS_T_URGENT_READ;
	req = pp_add(q, &sent, is_fault);
	q->starved -= waiter->starved;
	waiter->starved = req == ERR_PTR(-ENOSPC);
	q->starved += waiter->starved;
	if (!IS_ERR(req)) {
		req->waiter = waiter;
		if (sent.type == PAGEPRESS_T_URGENT_READ) {
			waiter->urgent = req;
			waiter->was_urgent = true;
		}
		q->awaited++;
		if (PP_POLLS) {
			preempt_disable();
			if (!q->pollers++)
				virtqueue_disable_cb(q->vq);
		}
		kick = virtqueue_kick_prepare(q->vq);
	}
	spin_unlock_irqrestore(&q->lock, flags);
	if (kick)
		virtqueue_notify(q->vq);
	return PTR_ERR_OR_ZERO(req);
}

/* Polls for a while, and then stops being a poller. */
static void pp_poll(struct pp_queue *q, struct pp_waiter *waiter)
{
	u64 deadline = local_clock() +
		       min(READ_ONCE(poll_us), 1000U) * NSEC_PER_USEC;
	unsigned long flags;
	bool missed;

	do {
		pp_reap(q);
		pp_collect(q, waiter);
	} while (!completion_done(&waiter->done) && local_clock() < deadline);

	spin_lock_irqsave(&q->lock, flags);
	q->pollers--;
	missed = !pp_arm(q);
	spin_unlock_irqrestore(&q->lock, flags);
	if (missed)
		pp_reap(q);
	preempt_enable();
}

/*
 * No interrupt tells of an urgent read's answer until the requests before it
 * are done, so that is looked for, less and less often. Waking now and then
 * also keeps the hung-task check from blaming us.
 */
static void pp_sleep(struct pp_queue *q, struct pp_waiter *waiter)
{
	unsigned long timeout = waiter->was_urgent ? 1 : PP_PATIENCE;

	while (!wait_for_completion_io_timeout(&waiter->done, timeout)) {
		if (timeout == PP_PATIENCE)
			dev_warn_ratelimited(&q->vq->vdev->dev,
					     "waiting for the host\n");
		timeout = min(2 * timeout, PP_PATIENCE);
		pp_collect(q, waiter);
	}
}

/*
 * Sends a command and waits for it: the host answers a fault sooner than an
 * interrupt could be taken. If the back end is away, this sleeps until it
 * returns.
 */
blk_status_t pp_execute(struct pp_device *pp, const struct pp_command *cmd)
{
	struct pp_queue *q = pp_local_queue(pp);
	struct pp_waiter waiter;
	int err;

again:
	waiter = (struct pp_waiter){};
	init_completion(&waiter.done);
	wait_event_idle(q->room,
			(err = pp_try_start(q, cmd, &waiter)) != -ENOSPC);
	if (err) {
		pp_count(pp, PP_FAILED_REQUESTS, 1);
		pp_reap(q);
		return BLK_STS_IOERR;
	}
	if (PP_POLLS)
		pp_poll(q, &waiter);
	else
		pp_reap(q);
	if (completion_done(&waiter.done)) {
		pp_count(pp, PP_POLLED_REQUESTS, 1);
	} else {
		pp_count(pp, PP_SLEPT_REQUESTS, 1);
		pp_sleep(q, &waiter);
	}
	if (waiter.was_urgent && waiter.status == BLK_STS_NOTSUPP) {
		/* An older back end has taken the place of the one that we met. */
		WRITE_ONCE(pp->has_urgent_reads, false);
		goto again;
	}
	pp_count(pp, PP_URGENT_READS, waiter.was_urgent);
	return waiter.status;
}

/*
 * The same with a limit. After BLK_STS_TIMEOUT the command is still in the ring:
 * its buffers and @waiter must stay until that is done, or the queues are gone.
 */
blk_status_t pp_execute_within(struct pp_device *pp, const struct pp_command *cmd,
			       struct pp_waiter *waiter, unsigned long timeout)
{
	struct pp_queue *q = pp_local_queue(pp);
	int err;

	*waiter = (struct pp_waiter){};
	init_completion(&waiter->done);
	wait_event_idle_timeout(q->room,
				(err = pp_try_start(q, cmd, waiter)) != -ENOSPC,
				timeout);
	if (err) {
		spin_lock_irq(&q->lock);
		q->starved -= waiter->starved;
		spin_unlock_irq(&q->lock);
		pp_reap(q);
		return BLK_STS_IOERR;
	}
	if (PP_POLLS)
		pp_poll(q, waiter);
	else
		pp_reap(q);
	if (!wait_for_completion_io_timeout(&waiter->done, timeout))
		return BLK_STS_TIMEOUT;
	return waiter->status;
}

static int pp_queue_fill(struct pp_queue *q)
{
	unsigned int size = virtqueue_get_vring_size(q->vq);
	unsigned int i, nr = size / PP_MIN_DESCRIPTORS;

	if (size < PP_MAX_SEGMENTS + 2 + PP_SPARE_DESCRIPTORS) {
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

/* Fails every request, now and from now on. */
void pp_queues_abandon(struct pp_device *pp)
{
	struct bio_list ended = BIO_EMPTY_LIST;
	struct pp_request *req;
	struct pp_queue *q;
	struct bio *bio;

	virtio_break_device(pp->vdev);
	/* A back end that returns must not find the rings. */
	virtio_reset_device(pp->vdev);
	for (q = pp->queues; q < pp->queues + pp->nr_queues; q++) {
		spin_lock_irq(&q->lock);
		while ((req = virtqueue_detach_unused_buf(q->vq)))
			pp_finish(q, req, &ended);
		spin_unlock_irq(&q->lock);
		pp_reap(q);
	}
	while ((bio = bio_list_pop(&ended)))
		pp_end_held(bio);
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
