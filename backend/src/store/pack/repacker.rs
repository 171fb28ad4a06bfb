//! Making packed records: from fresh ones, and from groups that have lost pages.

use std::sync::Arc;

use super::decoder::Decoder;
use super::dictionaries::Dictionaries;
use crate::codec::dense::{Effort, Press};
use crate::codec::{CodecId, PAGE_SIZE, Page};
use crate::store::format::entry::{Entry, MAX_DEEP_RECORD, Packing};
use crate::store::format::record;
use crate::store::pool::live_records::LiveRecord;
use crate::store::pool::zones::{Claim, Pool};
use crate::store::table::index::Index;
use crate::store::units::Slot;

#[derive(Default)]
struct Buffers {
    press: Press,
    decoder: Decoder,
    /// The pages last decoded, and their slots.
    pages: Vec<Page>,
    slots: Vec<Slot>,
    record: Vec<u8>,
}

/// Each worker that moves records has its own.
pub struct Repacker {
    index: Arc<Index>,
    /// Only for its size.
    pool: Arc<Pool>,
    dictionaries: Arc<Dictionaries>,
    buffers: Buffers,
}

impl Repacker {
    pub fn new(index: Arc<Index>, pool: Arc<Pool>, dictionaries: Arc<Dictionaries>) -> Self {
        Self {
            index,
            pool,
            dictionaries,
            buffers: Buffers::default(),
        }
    }

    /// The buffers are large once used, so a worker calls this when it rests.
    pub fn release_memory(&mut self) {
        self.buffers = Buffers::default();
    }

    /// One record with the live pages of `sources`, which may be too long for an entry.
    /// It takes no lock but a dictionary's, to look it up.
    pub fn pack(
        &mut self,
        sources: &[LiveRecord],
        claim: &Claim<'_>,
        packing: Packing,
        effort: Effort,
    ) -> Option<&[u8]> {
        self.decode(sources.iter().map(|live| (live, live.bytes(claim))))?;
        self.encode(packing, effort)?;
        Some(&self.buffers.record)
    }

    /// The live pages of a record. `None` if it is damaged.
    pub fn unpack(&mut self, live: &LiveRecord, claim: &Claim<'_>) -> Option<&[Page]> {
        self.decode([(live, live.bytes(claim))])?;
        Some(&self.buffers.pages)
    }

    /// Gives `put` what to write when moving a record: itself, or new ones without its dead
    /// pages. Nothing if it is damaged, which its entries then say, or memory ran out.
    /// Returns `false` as soon as `put` does.
    pub fn trim(
        &mut self,
        live: &LiveRecord,
        bytes: &[u8],
        put: &mut dyn FnMut(&LiveRecord, &[u8]) -> bool,
    ) -> bool {
        if live.pages() == live.extent.pages {
            return put(live, bytes);
        }
        if self.decode([(live, bytes)]).is_none() {
            live.point_to(&self.index, Entry::Damaged);
            return true;
        }
        match self.encode(live.extent.packing, Effort::PACKED) {
            None => true,
            Some(..=MAX_DEEP_RECORD) => put(live, &self.buffers.record),
            // Its pages had leaned on the dead ones, or on the deep level's filter.
            Some(_) => live.halves().iter().all(|half| self.trim(half, bytes, put)),
        }
    }

    /// Fills the buffers with the live pages of `sources`. `None` if one is damaged.
    fn decode<'a>(
        &mut self,
        sources: impl IntoIterator<Item = (&'a LiveRecord, &'a [u8])>,
    ) -> Option<()> {
        let Buffers {
            decoder,
            pages,
            slots,
            ..
        } = &mut self.buffers;
        pages.clear();
        slots.clear();
        for (live, bytes) in sources {
            for slot in live.slots() {
                let mut page = [0; PAGE_SIZE];
                decoder
                    .page(
                        bytes,
                        live.extent.packing,
                        &self.dictionaries,
                        slot,
                        &mut page,
                    )
                    .ok()?;
                pages.push(page);
                slots.push(slot);
            }
        }
        Some(())
    }

    /// Makes one record of the pages last decoded, and returns its length.
    fn encode(&mut self, packing: Packing, effort: Effort) -> Option<usize> {
        let Buffers {
            press,
            pages,
            slots,
            record,
            ..
        } = &mut self.buffers;
        let dictionary = self.dictionaries.get_if_any(packing).ok()?;
        let effort = if self.pool.is_small() {
            effort.in_less_memory()
        } else {
            effort
        };
        let payload = press.pack_group(effort, pages, dictionary.as_ref())?;
        record.clear();
        record.resize(record::payload_offset(slots.len()), 0);
        record.extend_from_slice(payload);
        record.resize(record::len(slots.len(), payload.len()), 0);
        Some(record::frame(record, slots, CodecId::Zstd, payload.len()).len())
    }
}
