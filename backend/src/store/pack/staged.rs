//! Records that are made and not yet in the pool.

use std::ops::Range;

use crate::store::pool::live_records::LiveRecord;
use crate::store::units::ZONE_SIZE;

/// What a zone's records become. Short-lived threads make them, each perhaps with another
/// of the allocator's heaps, which would all stay as large as that. So they share one
/// buffer, which is large enough to be mapped by itself.
pub struct Staged {
    bytes: Vec<u8>,
    records: Vec<(Vec<LiveRecord>, Option<Range<usize>>)>,
}

impl Default for Staged {
    fn default() -> Self {
        Self {
            bytes: Vec::with_capacity(ZONE_SIZE),
            records: Vec::new(),
        }
    }
}

impl Staged {
    /// Notes the record that replaces `sources`.
    pub fn replace(&mut self, sources: Vec<LiveRecord>, record: &[u8]) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(record);
        self.records.push((sources, Some(start..self.bytes.len())));
    }

    /// Notes a record that stays as it is.
    pub fn keep(&mut self, source: LiveRecord) {
        self.records.push((vec![source], None));
    }

    /// The bytes of all the records.
    pub fn len(&self) -> usize {
        let kept = self.records.iter().filter(|record| record.1.is_none());
        self.bytes.len() + kept.map(|record| record.0[0].extent.len()).sum::<usize>()
    }

    /// The sources of each record, and its bytes if they are new.
    pub fn iter(&self) -> impl Iterator<Item = (&[LiveRecord], Option<&[u8]>)> {
        (self.records.iter())
            .map(|(sources, place)| (&sources[..], place.clone().map(|place| &self.bytes[place])))
    }
}
