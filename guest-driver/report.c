// SPDX-License-Identifier: GPL-2.0
/* The periodic report of memory pressure, which the host cannot see itself. */
#include <linux/mm.h>
#include <linux/slab.h>
#include <linux/vmstat.h>

#include "pagepress.h"

static void pp_fill_report(struct pagepress_report *report)
{
	unsigned long events[NR_VM_EVENT_ITEMS] = {};

	all_vm_events(events);
	report->total_bytes = cpu_to_le64((u64)totalram_pages() << PAGE_SHIFT);
	report->available_bytes =
		cpu_to_le64((u64)si_mem_available() << PAGE_SHIFT);
	report->major_faults = cpu_to_le64(events[PGMAJFAULT]);
	report->file_refaults =
		cpu_to_le64(global_node_page_state(WORKINGSET_REFAULT_FILE));
	report->direct_scans = cpu_to_le64(events[PGSCAN_DIRECT]);
	report->oom_kills = cpu_to_le64(events[OOM_KILL]);
}

static void pp_report_work(struct work_struct *work)
{
	struct pp_device *pp = container_of(work, struct pp_device,
					    report_work.work);
	struct scatterlist sg;
	struct pp_command cmd = { .type = PAGEPRESS_T_REPORT, .out = &sg };

	pp_fill_report(pp->report);
	sg_init_one(&sg, pp->report, sizeof(*pp->report));
	/* The next report makes up for one that fails. */
	pp_execute(pp, &cmd);
	queue_delayed_work(pp->wq, &pp->report_work, pp->report_interval);
}

int pp_reports_start(struct pp_device *pp)
{
	pp->report = kzalloc(sizeof(*pp->report), GFP_KERNEL);
	if (!pp->report)
		return -ENOMEM;
	INIT_DELAYED_WORK(&pp->report_work, pp_report_work);
	if (pp->report_interval)
		queue_delayed_work(pp->wq, &pp->report_work, 0);
	return 0;
}

void pp_reports_stop(struct pp_device *pp)
{
	cancel_delayed_work_sync(&pp->report_work);
	kfree(pp->report);
}
