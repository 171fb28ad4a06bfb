//! From a record back to a page.

use std::sync::{Arc, Weak};

use super::dictionaries::Dictionaries;
use crate::codec::deep::MAX_GROUP;
use crate::codec::dense::Dictionary;
use crate::codec::{CodecId, Coder, PAGE_SIZE, Page};
use crate::store::error::Error;
use crate::store::format::entry::{MAX_EXTENT, Packing};
use crate::store::format::record::Record;
use crate::store::units::Slot;

/// One thread's means to decode records. It keeps the last group that it decoded,
/// since a guest often faults on neighbours in turn.
#[derive(Default)]
pub struct Decoder {
    pub coder: Coder,
    pages: Vec<Page>,
    /// The record that `pages` came from, and its dictionary.
    source: Vec<u8>,
    dictionary: Weak<Dictionary>,
}

impl Decoder {
    pub fn page(
        &mut self,
        bytes: &[u8],
        packing: Packing,
        dictionaries: &Dictionaries,
        slot: Slot,
        page: &mut Page,
    ) -> Result<(), Error> {
        let record = Record::parse(bytes).ok_or(Error::Damaged)?;
        let index = record
            .slots()
            .position(|named| named == slot)
            .ok_or(Error::Damaged)?;
        let dictionary = dictionaries.get_if_any(packing)?;
        if record.slots().len() == 1 {
            let (codec, payload) = record.verified().ok_or(Error::Damaged)?;
            let decoded = match codec {
                CodecId::Zstd => self.coder.unpack(payload, dictionary.as_deref(), page),
                _ => self.coder.decompress(codec, payload, page),
            };
            return decoded.map_err(|_| Error::Damaged);
        }

        let weak = dictionary.as_ref().map_or_else(Weak::new, Arc::downgrade);
        if self.source != record.bytes || !self.dictionary.ptr_eq(&weak) {
            self.source.clear();
            self.source.reserve(MAX_EXTENT);
            // All is allocated at once, but takes RAM only as it is needed.
            self.pages.reserve(MAX_GROUP - self.pages.len());
            self.pages
                .resize(self.pages.len().max(record.slots().len()), [0; PAGE_SIZE]);
            let Some((CodecId::Zstd, payload)) = record.verified() else {
                return Err(Error::Damaged);
            };
            let pages = &mut self.pages[..record.slots().len()];
            self.coder
                .unpack_group(payload, dictionary.as_deref(), pages)
                .map_err(|_| Error::Damaged)?;
            self.source.extend_from_slice(record.bytes);
            self.dictionary = weak;
        }
        *page = self.pages[index];
        Ok(())
    }
}
