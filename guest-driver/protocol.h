/* SPDX-License-Identifier: GPL-2.0 OR BSD-3-Clause */
/*
 * The pagepress extensions to virtio-blk; see docs/protocol.md.
 * A test in protocol/ holds this file to the daemon's definitions.
 */
#ifndef PAGEPRESS_PROTOCOL_H
#define PAGEPRESS_PROTOCOL_H

#include <linux/types.h>

#define PAGEPRESS_SLOT_SIZE	4096
#define PAGEPRESS_MAGIC		0x7365727065676170ULL	/* "pagepres" */
#define PAGEPRESS_VERSION	1
#define PAGEPRESS_MAX_RUNS	256

#define PAGEPRESS_T_HELLO	0x70700010
#define PAGEPRESS_T_FREE	0x70700020
#define PAGEPRESS_T_REPORT	0x70700030
#define PAGEPRESS_T_URGENT_READ	0x70700040
#define PAGEPRESS_T_CACHE_READ	0x70700050
#define PAGEPRESS_T_CACHE_WRITE	0x70700060
#define PAGEPRESS_T_CACHE_FORGET	0x70700070

#define PAGEPRESS_F_FREE	0x1
#define PAGEPRESS_F_REPORT	0x2
#define PAGEPRESS_F_URGENT_READ	0x4

#define PAGEPRESS_A_RELEASE	0x1
#define PAGEPRESS_A_DOZE	0x2

#define PAGEPRESS_DOZE_INTERVALS	30

#define PAGEPRESS_S_PENDING	0xff

#define PAGEPRESS_CACHE_WINDOW	32
#define PAGEPRESS_C_PRESENT	0x1

struct pagepress_hello {
	__le64 magic;
	__le32 version;
	__le32 features;
	__le32 report_interval_ms;
	__le32 reserved;
};

struct pagepress_run {
	__le32 first;
	__le32 count;
};

struct pagepress_report {
	__le64 total_bytes;
	__le64 available_bytes;
	__le64 major_faults;
	__le64 file_refaults;
	__le64 direct_scans;
	__le64 oom_kills;
};

struct pagepress_details {
	__le64 stall_us;
	__le64 read_wait_us;
	__le64 anon_bytes;
	__le64 file_evictions;
	__le64 room_bytes;
	__le64 reclaimed_bytes;
};

struct pagepress_advice {
	__le32 flags;
	__le32 spare_slots;
};

struct pagepress_cache_request {
	__le64 disk;
	__le64 window;
	__le32 blocks;
	__le32 held;
	__le32 disk_ns;
	__le32 reserved;
};

struct pagepress_cache_reply {
	__le32 flags;
	__le32 done;
	__le32 wanted;
	__le32 unfit;
	__le32 rest;
};

#endif
