//! What a guest and the pagepress daemon say to each other.
//!
//! The device is a virtio-blk device. All fields are little-endian.

#![no_std]
#![forbid(unsafe_code)]

pub mod extension;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The unit that the host compresses.
pub const PAGE_SIZE: usize = 4096;
/// The unit of virtio-blk addresses.
pub const SECTOR_SIZE: u64 = 512;
/// The device's serial (`GET_ID`) begins with this.
pub const SERIAL_PREFIX: &str = "pagepress";
/// The length of a serial, padded with zeroes.
pub const SERIAL_LEN: usize = 20;

/// Queues on offer. QEMU asks for one per vCPU and will not start on fewer.
pub const MAX_QUEUES: usize = 64;
/// Entries in the largest ring; QEMU's own limit.
pub const MAX_QUEUE_SIZE: usize = 1024;
/// Data buffers that a driver is told to keep to: with header and status they
/// fill QEMU's default ring of 128.
pub const MAX_SEGMENTS: u32 = 126;
/// The buffer length that a driver is told to keep to: one huge page.
pub const MAX_SEGMENT_BYTES: u32 = 2 << 20;
/// Descriptors in the longest chain that is served.
pub const MAX_CHAIN: usize = 256;
/// Data in the largest read or write that is served. A driver that keeps to
/// [`MAX_SEGMENTS`] and [`MAX_SEGMENT_BYTES`] stays under it.
pub const MAX_REQUEST_BYTES: u64 = 256 << 20;
/// Ranges in one discard, write-zeroes or free request.
pub const MAX_RANGES: usize = 256;

/// The start of every request.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct RequestHeader {
    pub kind: U32,
    pub reserved: U32,
    pub sector: U64,
}

/// One range of a discard or write-zeroes request.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct SectorRange {
    pub sector: U64,
    pub sectors: U32,
    pub flags: U32,
}

/// The virtio-blk configuration space, as far as QEMU passes it on.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct ConfigSpace {
    pub capacity: U64,
    pub size_max: U32,
    pub seg_max: U32,
    pub geometry: [u8; 4],
    pub blk_size: U32,
    pub physical_block_exp: u8,
    pub alignment_offset: u8,
    pub min_io_size: U16,
    pub opt_io_size: U32,
    pub writeback: u8,
    pub unused: u8,
    pub num_queues: U16,
    pub max_discard_sectors: U32,
    pub max_discard_seg: U32,
    pub discard_sector_alignment: U32,
    pub max_write_zeroes_sectors: U32,
    pub max_write_zeroes_seg: U32,
    pub write_zeroes_may_unmap: u8,
}

const _: () = assert!(size_of::<ConfigSpace>() == 57);
