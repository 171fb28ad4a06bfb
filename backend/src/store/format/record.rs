//! A record: the compressed form of a page, or of a group of pages.
//!
//! ```text
//! checksum (4) | payload length (2) | codec (1) | pages (1) | slot (4) × pages | payload | zeroes
//! ```
//!
//! The checksum is a CRC-32 of all that follows it up to the padding, so it binds
//! the payload to its slots.

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::codec::{CodecId, deep, dense};
use crate::store::units::{ALIGN, DEEP_ALIGN, Slot};

#[derive(FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
struct Header {
    checksum: U32,
    payload_len: U16,
    codec: u8,
    pages: u8,
}

/// A record whose framing is sound. Its contents are not yet checked.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    header: &'a Header,
    slots: &'a [U32],
    payload: &'a [u8],
    /// The whole record, with its padding.
    pub bytes: &'a [u8],
}

impl<'a> Record<'a> {
    /// The record at the start of `bytes`.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (header, rest) = Header::ref_from_prefix(bytes).ok()?;
        let pages = Some(usize::from(header.pages))
            .filter(|pages| (1..=deep::MAX_GROUP).contains(pages))?;
        let (slots, rest) = <[U32]>::ref_from_prefix_with_elems(rest, pages).ok()?;
        let payload = rest.get(..usize::from(header.payload_len.get()))?;
        let bytes = bytes.get(..len(pages, payload.len()))?;
        Some(Self {
            header,
            slots,
            payload,
            bytes,
        })
    }

    pub fn slots(self) -> impl ExactSizeIterator<Item = Slot> + use<'a> {
        self.slots.iter().map(|slot| Slot(slot.get()))
    }

    /// That of what it holds.
    pub fn checksum(self) -> u32 {
        checksum(&self.bytes[..payload_offset(self.slots.len()) + self.payload.len()])
    }

    /// The codec and the payload, if the checksum holds.
    pub fn verified(self) -> Option<(CodecId, &'a [u8])> {
        let sound = self.checksum() == self.header.checksum.get();
        Some((
            CodecId::from_id(self.header.codec).filter(|_| sound)?,
            self.payload,
        ))
    }
}

pub const fn payload_offset(pages: usize) -> usize {
    size_of::<Header>() + 4 * pages
}

/// The length of a whole record.
pub fn len(pages: usize, payload_len: usize) -> usize {
    let unit = if pages > dense::MAX_GROUP {
        DEEP_ALIGN
    } else {
        ALIGN
    };
    (payload_offset(pages) + payload_len).next_multiple_of(unit)
}

/// The RAM that a record costs, its table entries included.
pub fn footprint(pages: usize, payload_len: usize) -> usize {
    len(pages, payload_len) + pages * size_of::<u64>()
}

/// Completes a record around the payload that `buffer` holds at [`payload_offset`].
pub fn frame<'a>(
    buffer: &'a mut [u8],
    slots: &[Slot],
    codec: CodecId,
    payload_len: usize,
) -> &'a [u8] {
    let end = payload_offset(slots.len()) + payload_len;
    let record = &mut buffer[..len(slots.len(), payload_len)];
    let header = Header {
        checksum: U32::ZERO,
        payload_len: U16::new(payload_len as u16),
        codec: codec as u8,
        pages: slots.len() as u8,
    };
    record[..size_of::<Header>()].copy_from_slice(header.as_bytes());
    for (cell, slot) in record[size_of::<Header>()..]
        .as_chunks_mut()
        .0
        .iter_mut()
        .zip(slots)
    {
        *cell = slot.0.to_le_bytes();
    }
    record[end..].fill(0);
    let checksum = checksum(&record[..end]);
    record[..4].copy_from_slice(&checksum.to_le_bytes());
    record
}

fn checksum(record: &[u8]) -> u32 {
    if cfg!(feature = "no-checksums") {
        0
    } else {
        crc32fast::hash(&record[4..])
    }
}
