//! Reading a whole segment, in order to move its live records.

use std::io;
use std::sync::Arc;

use super::envelope;
use super::segments::Spill;
use crate::store::activity::Activity;
use crate::store::format::entry::Entry;
use crate::store::format::record::Record;
use crate::store::pool::live_records::LiveRecord;
use crate::store::table::index::Index;
use crate::store::units::ZoneId;

/// The spiller alone frees segments. Anyone else must check afterwards that the segment has
/// kept its generation.
pub struct SegmentReader {
    pub index: Arc<Index>,
    pub spill: Arc<Spill>,
    pub activity: Arc<Activity>,
}

impl SegmentReader {
    /// Offers each live record to `take`, until that declines; returns whether it took all.
    pub fn offer(
        &self,
        id: ZoneId,
        buffer: &mut [u8],
        mut take: impl FnMut(LiveRecord, &[u8]) -> bool,
    ) -> io::Result<bool> {
        let spill = &*self.spill;
        let Some(generation) = spill.generation(id) else {
            return Ok(true);
        };
        spill.file.read(buffer, id.address())?;
        self.activity.read_spill(buffer.len());
        let mut offset = 0;
        while let Some(len) = envelope::peek_len(&buffer[offset..]) {
            let address = id.address() + offset as u64;
            let opened = spill
                .cipher()
                .open(&mut buffer[offset..][..len], generation, offset);
            if let Some((bytes, record)) = opened.zip(opened.and_then(Record::parse)) {
                let live = LiveRecord::find(self.index.table(), record, |entry| match entry {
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
}
