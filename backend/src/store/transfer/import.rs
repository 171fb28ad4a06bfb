//! The receiving side. It trusts nothing in a batch.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::frames::Frame;
use crate::codec::dense::{DICTIONARY_SIZE, Dictionary};
use crate::codec::{self, PAGE_SIZE};
use crate::store::access::scratch::Scratch;
use crate::store::api::Store;
use crate::store::error::Error;
use crate::store::format::entry::{MAX_DEEP_RECORD, Packing};
use crate::store::format::record::Record;
use crate::store::lineage::History;
use crate::store::pack::dictionaries::Pin;
use crate::store::units::{ByteCount, Slot};

/// A page that zstd could not shorten, with its framing.
const MAX_SINGLE_RECORD: usize = PAGE_SIZE + 128;
/// The store answers far sooner.
const ROOM_TIME: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    #[error("{0}")]
    Malformed(&'static str),
    #[error("there is no room for the pages: {0}")]
    NoRoom(Error),
    #[error("they are from a device of size {0}, and size is smaller here")]
    TooLarge(ByteCount),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Fills a store that no guest is using. The pages serve no guest until [`Self::complete`].
pub struct Import<'a> {
    store: &'a Store,
    scratch: Box<Scratch>,
    is_complete: bool,
    dictionaries: Pin<'a>,
}

impl<'a> Import<'a> {
    /// Frees all that the store holds, for the pages of a device with so many `slots`. Its
    /// owner stays.
    pub fn begin(store: &'a Store, slots: u32) -> Result<Self, ImportError> {
        if slots > store.slots() {
            return Err(ImportError::TooLarge(ByteCount::of_pages(slots.into())));
        } else if !store.lineage.is_lasting {
            // After a restart, half a copy would pass for the guest's pages.
            return Err(ImportError::NoRoom(Error::StateFull));
        }
        store.empty()?;
        store.set_tenancy(store.tenancy())?;
        let dictionaries = store.dictionaries.pin();
        Packing::dictionaries().try_for_each(|packing| store.dictionaries.remove(packing))?;
        Ok(Self {
            store,
            scratch: Box::default(),
            is_complete: false,
            dictionaries,
        })
    }

    /// It waits for room as a guest's write would.
    pub fn apply(&mut self, mut batch: &[u8]) -> Result<(), ImportError> {
        if std::mem::take(&mut self.is_complete) {
            self.store.lineage.clear(true);
        }
        while !batch.is_empty() {
            let frame;
            (frame, batch) =
                Frame::parse(batch).ok_or(ImportError::Malformed("a frame is malformed"))?;
            self.store.signals.stir();
            self.apply_frame(frame)?;
        }
        Ok(())
    }

    /// The store holds all the pages of these generations, until the next batch.
    pub fn complete(&mut self, history: &History) -> Result<(), ImportError> {
        self.is_complete = true;
        Ok(self.store.lineage.install(history)?)
    }

    fn apply_frame(&mut self, frame: Frame<'_>) -> Result<(), ImportError> {
        let (store, writes) = (self.store, &self.store.writes);
        let check_end = |end: u64| match end <= store.slots().into() {
            true => Ok(()),
            false => Err(ImportError::Malformed(
                "a page lies past the end of the device",
            )),
        };
        match frame {
            Frame::Dictionary(packing, bytes) => self.add_dictionary(packing, bytes),
            Frame::Record(packing, record, live) => {
                record
                    .slots()
                    .try_for_each(|slot| check_end(u64::from(slot.0) + 1))?;
                self.add_record(packing, record, live)
            }
            Frame::Fills(slots, words) => {
                check_end(slots.end.into())?;
                let mut page = [0; PAGE_SIZE];
                slots.zip(words).try_for_each(|(slot, word)| {
                    codec::fill(&mut page, word.get());
                    with_room(store, || writes.write(Slot(slot), &page, &mut self.scratch))
                })
            }
            Frame::Free(slots) => check_end(slots.end.into()).map(|()| store.free(slots)),
            Frame::Damaged(slot) => {
                check_end(u64::from(slot.0) + 1)?;
                with_room(store, || writes.spoil(slot))
            }
        }
    }

    fn add_dictionary(&self, packing: Packing, bytes: &[u8]) -> Result<(), ImportError> {
        let dictionaries = self.dictionaries.0;
        // Records that are in the store already would decode to other pages.
        let is_new = Packing::dictionaries().any(|known| known == packing)
            && dictionaries.get_if_any(packing).is_err();
        let dictionary = (is_new && (1..=DICTIONARY_SIZE).contains(&bytes.len()))
            .then(|| Dictionary::new(bytes.to_vec()))
            .flatten()
            .ok_or(ImportError::Malformed(
                "a dictionary is malformed, or comes twice",
            ))?;
        Ok(dictionaries.insert(packing, Arc::new(dictionary))?)
    }

    fn add_record(
        &self,
        packing: Packing,
        record: Record<'_>,
        live: u32,
    ) -> Result<(), ImportError> {
        let (store, writes) = (self.store, &self.store.writes);
        if !is_sound(packing, record) {
            return Err(ImportError::Malformed("a record is malformed"));
        }
        let is_live = |index: usize| live >> index & 1 == 1;
        if store.dictionaries.get_if_any(packing).is_ok() {
            return with_room(store, || writes.write_record(record, packing, is_live));
        }
        // Its dictionary was in a damaged part of a sealed image.
        (record.slots().enumerate())
            .filter(|&(index, _)| is_live(index))
            .try_for_each(|(_, slot)| with_room(store, || writes.spoil(slot)))
    }
}

/// Whether a store could have made it. The workers count on that.
fn is_sound(packing: Packing, record: Record<'_>) -> bool {
    let (pages, slots) = (record.slots().len(), || record.slots().enumerate());
    let longest = if pages == 1 {
        MAX_SINGLE_RECORD
    } else {
        MAX_DEEP_RECORD
    };
    usize::from(packing.0) < Packing::COUNT
        && (packing != Packing::NONE || pages == 1)
        && record.bytes.len() <= longest
        && slots().all(|(index, slot)| record.slots().take(index).all(|earlier| earlier != slot))
        && record.verified().is_some()
}

fn with_room<T>(
    store: &Store,
    mut write: impl FnMut() -> Result<T, Error>,
) -> Result<(), ImportError> {
    let mut refusal = None;
    loop {
        match (write(), refusal) {
            (Ok(_), _) => return Ok(()),
            (Err(Error::NoRoom), None) => {}
            (Err(Error::NoRoom), Some(error)) | (Err(error), _) => {
                return Err(ImportError::NoRoom(error));
            }
        }
        let (tell, hear) = mpsc::channel();
        store.wait_for_room(move |outcome| {
            // The import may have given up.
            let _ = tell.send(outcome);
        });
        refusal = hear
            .recv_timeout(ROOM_TIME)
            .unwrap_or(Err(Error::NoRoom))
            .err();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::CodecId;
    use crate::store::format::record;

    #[test]
    fn a_record_that_no_store_would_make_is_refused() {
        for (packing, slots, len, is_taken) in [
            (0, &[1][..], PAGE_SIZE, true),
            (1, &[1, 2, 3, 4, 5], 9000, true),
            (1, &[1], 9000, false),
            (0, &[1, 2], 100, false),
            (1, &[1, 2, 1], 100, false),
            (1, &[1, 2], 16_300, false),
            (16, &[1], 100, false),
        ] {
            let (mut buffer, slots) = ([0; 20_000], slots.iter().map(|&slot| Slot(slot)));
            let bytes = record::frame(&mut buffer, &slots.collect::<Vec<_>>(), CodecId::Zstd, len);
            assert_eq!(
                is_sound(Packing(packing), Record::parse(bytes).unwrap()),
                is_taken,
                "{packing}, {len}"
            );
        }
    }
}
