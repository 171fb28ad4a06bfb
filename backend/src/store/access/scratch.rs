//! The memory that a thread reads and writes pages with, so that neither allocates.

use std::sync::Arc;

use memmap2::MmapMut;

use super::fetched::Origin;
use crate::codec::{Cascade, Chooser, CodecId, Output, Page};
use crate::store::format::record;
use crate::store::pack::decoder::Decoder;
use crate::store::pool::zone_state::Stream;
use crate::store::units::{ALIGN, Slot};
use crate::sys::sync::{Mutex, MutexGuard};

/// One thread's working memory.
#[derive(Default)]
pub struct Scratch {
    pub(super) decoder: Decoder,
    chooser: Chooser,
    encoded: Encoded,
}

/// Many threads wait for the disk, but few decode at once, and a deep group takes much
/// memory to decode. So they share these.
pub type SharedScratches = [Mutex<Scratch>; 3];

/// The working memory of a thread that reads the spill.
#[derive(Default)]
pub struct FetchMemory {
    pub(super) disk: Option<MmapMut>,
    pub(super) shared: Arc<SharedScratches>,
}

/// The same for every page of a record, so that a group is decoded once.
pub(super) fn scratch_for(
    shared: &SharedScratches,
    origin: Option<Origin>,
) -> MutexGuard<'_, Scratch> {
    let address = origin.map_or(0, |origin| origin.extent.address as usize / ALIGN);
    shared[address % shared.len()].lock()
}

impl Scratch {
    /// Makes the record of `page` in `out`, or else in its own memory.
    pub(super) fn encode<'a>(
        &'a mut self,
        cascade: Cascade,
        slot: Slot,
        page: &Page,
        out: Option<&'a mut Encoded>,
    ) -> &'a Encoded {
        let out = out.unwrap_or(&mut self.encoded);
        let payload = out
            .bytes
            .last_chunk_mut()
            .expect("there is room for a payload");
        let (codec, len) = self
            .chooser
            .compress(cascade, &mut self.decoder.coder, page, payload);
        out.len = record::frame(&mut out.bytes, &[slot], codec, len).len();
        out.stream = if codec == CodecId::Raw {
            Stream::Raw
        } else {
            Stream::Fresh
        };
        out.slot = slot;
        out
    }
}

/// A page's record, not yet in the pool.
pub struct Encoded {
    pub(super) slot: Slot,
    pub(super) stream: Stream,
    len: usize,
    bytes: [u8; record::payload_offset(1) + size_of::<Output>()],
}

impl Default for Encoded {
    fn default() -> Self {
        Self {
            slot: Slot(0),
            stream: Stream::Fresh,
            len: 0,
            bytes: [0; _],
        }
    }
}

impl Encoded {
    pub(crate) fn record_len(&self) -> usize {
        self.len
    }

    pub(in crate::store) fn record(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}
