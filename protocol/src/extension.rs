//! What pagepress adds to virtio-blk, as private request types: QEMU passes those
//! on, and no vendor feature bits. `docs/protocol.md` is the specification.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub const MAGIC: u64 = u64::from_le_bytes(*b"pagepres");
/// The highest version that this side speaks.
pub const VERSION: u32 = 1;

// The low four bits are clear, since some back ends test them as flags.
pub const T_HELLO: u32 = 0x7070_0010;
pub const T_FREE: u32 = 0x7070_0020;
pub const T_REPORT: u32 = 0x7070_0030;
/// A read that is served before the requests ahead of it, and whose status is written at once.
pub const T_URGENT_READ: u32 = 0x7070_0040;
/// These three carry a [`CacheRequest`], and get a [`CacheReply`].
pub const T_CACHE_READ: u32 = 0x7070_0050;
pub const T_CACHE_WRITE: u32 = 0x7070_0060;
pub const T_CACHE_FORGET: u32 = 0x7070_0070;

pub const F_FREE: u32 = 1;
pub const F_REPORT: u32 = 2;
pub const F_URGENT_READ: u32 = 4;

/// In an [`Advice`]: free each slot once its page has been read.
pub const A_RELEASE: u32 = 1;
/// The same: leave out up to [`DOZE_INTERVALS`] reports that have no news.
pub const A_DOZE: u32 = 2;
pub const DOZE_INTERVALS: u32 = 30;

/// What a driver puts in the status byte of an urgent read. With any other value there,
/// the read has been answered.
pub const S_PENDING: u8 = 0xff;

/// The blocks of 4 KiB in a window of a disk. A mask has a bit for each.
pub const CACHE_WINDOW: u32 = 32;
/// In a [`CacheReply`]: the host has a cache for this guest.
pub const C_PRESENT: u32 = 1;

/// Sent by the driver, and answered in kind.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Hello {
    pub magic: U64,
    pub version: U32,
    pub features: U32,
    /// In the reply: how often the host would like a [`Report`].
    pub report_interval_ms: U32,
    pub reserved: U32,
}

/// Slots that the guest no longer needs. A request has up to
/// [`MAX_RANGES`](crate::MAX_RANGES) of them.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Run {
    pub first: U32,
    pub count: U32,
}

/// The guest's own view of its memory. The counts are since it booted.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Report {
    pub total_bytes: U64,
    pub available_bytes: U64,
    pub major_faults: U64,
    /// File pages read again soon after they were evicted.
    pub file_refaults: U64,
    /// Pages scanned by tasks that had to reclaim memory before they could go on.
    pub direct_scans: U64,
    pub oom_kills: U64,
}

/// More of what the host cannot see. It may follow a [`Report`].
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
#[non_exhaustive]
pub struct Details {
    /// In which some task waited for memory.
    pub stall_us: U64,
    /// That tasks spent in the driver, waiting for reads.
    pub read_wait_us: U64,
    /// Pages in its RAM that it could swap out.
    pub anon_bytes: U64,
    /// File pages that it has dropped to make room.
    pub file_evictions: U64,
    /// What it can allocate before it must reclaim.
    pub room_bytes: U64,
    /// What it has reclaimed on the host's [`Advice`].
    pub reclaimed_bytes: U64,
}

/// The reply to a [`Report`], for a driver that leaves room for one.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
#[non_exhaustive]
pub struct Advice {
    pub flags: U32,
    /// Memory that the guest should keep free for the balloon, in units of 4 KiB.
    pub spare_slots: U32,
}

/// In a write, the `blocks` follow it.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
#[non_exhaustive]
pub struct CacheRequest {
    /// Any number by which the driver tells its disks apart.
    pub disk: U64,
    pub window: U64,
    /// A mask.
    pub blocks: U32,
    /// In a read: those of the `blocks` that have not changed since the host took them.
    pub held: U32,
    /// In a read: what a block has lately taken to read from the disk.
    pub disk_ns: U32,
    pub reserved: U32,
}

/// In a read, room for the [`CacheRequest::held`] blocks follows it.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
#[non_exhaustive]
pub struct CacheReply {
    pub flags: U32,
    /// Masks of the blocks that were read or stored, that the host would take, and that do not compress.
    pub done: U32,
    pub wanted: U32,
    pub unfit: U32,
    /// How many of the next reads the driver should leave out, if they have no held block.
    pub rest: U32,
}
