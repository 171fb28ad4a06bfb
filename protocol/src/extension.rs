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

pub const F_FREE: u32 = 1;
pub const F_REPORT: u32 = 2;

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
