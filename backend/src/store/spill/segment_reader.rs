//! Reading a whole segment, in order to move its live records.

use std::io;

use super::envelope;
use super::segments::Spill;
use crate::codec::PAGE_SIZE;
use crate::store::format::entry::{Entry, Packing};
use crate::store::format::record::Record;
use crate::store::pack::repacker::Repacker;
use crate::store::pool::live_records::LiveRecord;
use crate::store::pool::zones::{Appender, Stream};
use crate::store::shared::Shared;
use crate::store::units::{Birth, ZoneId};

/// Only the spiller thread may use this, since it alone frees segments.
pub struct Segment<'a> {
    pub store: &'a Shared,
    pub spill: &'a Spill,
    pub id: ZoneId,
}

impl Segment<'_> {
    /// Offers each live record to `take`, until that declines; returns whether it took all.
    pub fn offer(
        &self,
        buffer: &mut [u8],
        mut take: impl FnMut(LiveRecord, &[u8]) -> bool,
    ) -> io::Result<bool> {
        let Self { store, spill, id } = *self;
        let Some(generation) = spill.generation(id) else {
            return Ok(true);
        };
        spill.file.read(buffer, id.address())?;
        store.activity.read_spill(buffer.len());
        let mut offset = 0;
        while let Some(len) = envelope::peek_len(&buffer[offset..]) {
            let address = id.address() + offset as u64;
            let opened = spill
                .cipher()
                .open(&mut buffer[offset..][..len], generation, offset);
            if let Some((bytes, record)) = opened.zip(opened.and_then(Record::parse)) {
                let live = LiveRecord::find(store.index.table(), record, |entry| match entry {
                    Entry::Spill(extent) if extent.address == address => Some(extent),
                    _ => None,
                });
                if live.is_some_and(|live| !take(live, bytes)) {
                    return Ok(false);
                }
            }
            offset += len;
        }
        Ok(true)
    }

    /// Moves the live records back to the pool; returns whether there was room for all.
    pub fn refill(
        &self,
        buffer: &mut [u8],
        repacker: &mut Repacker,
        birth: Birth,
    ) -> io::Result<bool> {
        let store = self.store;
        self.offer(buffer, |live, bytes| {
            let Some(record) = repacker.trim(&live, bytes) else {
                return true;
            };
            let shape = (live.pages(), live.extent.packing);
            let stream = match shape {
                (1, _) if record.len() > PAGE_SIZE => Stream::Raw,
                (_, Packing::NONE) => Stream::Moved,
                _ => Stream::Packed,
            };
            let Ok(copy) = store
                .pool
                .append(record, shape, (stream, birth), Appender::Background)
            else {
                return false;
            };
            let pages = live.point_to(&store.index, Entry::Pool(copy.extent));
            store.activity.refilled_pages.add(pages as u64);
            true
        })
    }
}
