//! Making packed records: from fresh ones, and from groups that have lost pages.

use super::decoder::Decoder;
use crate::codec::dense::Press;
use crate::codec::{Codec, PAGE_SIZE, Page};
use crate::store::format::entry::{Entry, Packing};
use crate::store::format::record;
use crate::store::pool::live_records::LiveRecord;
use crate::store::shared::Shared;
use crate::store::units::Slot;

/// A mover's working memory. It is large once used, so movers drop it when they rest.
#[derive(Default)]
pub struct Repacker {
    pub press: Press,
    decoder: Decoder,
    pages: Vec<Page>,
    record: Vec<u8>,
}

impl Repacker {
    /// The pages of `sources` that are still live, in order. `None` if one is damaged.
    pub fn decode(&mut self, store: &Shared, sources: &[(LiveRecord, &[u8])]) -> Option<&[Page]> {
        self.pages.clear();
        for (live, bytes) in sources {
            for slot in live.slots() {
                let mut page = [0; PAGE_SIZE];
                self.decoder
                    .page(
                        bytes,
                        (live.extent.packing, &store.dictionaries),
                        slot,
                        &mut page,
                    )
                    .ok()?;
                self.pages.push(page);
            }
        }
        Some(&self.pages)
    }

    /// One record with the live pages of `sources`, of which there are at most four.
    /// It takes no lock but a dictionary's, to look it up.
    pub fn pack(
        &mut self,
        store: &Shared,
        sources: &[(LiveRecord, &[u8])],
        packing: Packing,
    ) -> Option<&[u8]> {
        self.decode(store, sources)?;
        let dictionary = store.dictionaries.get_if_any(packing).ok()?;
        let payload = self
            .press
            .pack(self.pages.as_flattened(), dictionary.as_ref())?;
        let slots: Vec<Slot> = sources.iter().flat_map(|(live, _)| live.slots()).collect();
        self.record.clear();
        self.record.resize(record::payload_offset(slots.len()), 0);
        self.record.extend_from_slice(payload);
        self.record
            .resize(record::len(slots.len(), payload.len()), 0);
        Some(record::frame(
            &mut self.record,
            &slots,
            Codec::Zstd,
            payload.len(),
        ))
    }

    /// What to write when moving a record: itself, or a new one without its dead
    /// pages. `None` if it is damaged, which its entries then say, or memory ran out.
    pub fn trim<'a>(
        &'a mut self,
        store: &Shared,
        live: &LiveRecord,
        bytes: &'a [u8],
    ) -> Option<&'a [u8]> {
        if live.pages() == live.extent.pages {
            return Some(bytes);
        }
        let sources = [(*live, bytes)];
        if self.decode(store, &sources).is_none() {
            live.point_to(&store.index, Entry::Damaged);
        }
        self.pack(store, &sources, live.extent.packing)
    }
}
