//! One segment in the making.

use std::io;

use memmap2::MmapMut;

use super::envelope::Generation;
use super::file::kept_buffer;
use super::segments::Spill;
use crate::store::format::entry::{Entry, Extent};
use crate::store::pack::repacker::Repacker;
use crate::store::pool::live_records::LiveRecord;
use crate::store::table::index::Index;
use crate::store::units::{ENVELOPE, ZONE_SIZE, ZoneId};

pub struct Batch<'a> {
    index: &'a Index,
    spill: &'a Spill,
    generation: Generation,
    buffer: &'a mut [u8],
    repacker: &'a mut Repacker,
    len: usize,
    /// Each record with its offset here.
    moves: Vec<(LiveRecord, usize)>,
}

impl<'a> Batch<'a> {
    /// `buffer` is made on first use, and may be kept for the next batch.
    pub fn new(
        index: &'a Index,
        spill: &'a Spill,
        buffer: &'a mut Option<MmapMut>,
        repacker: &'a mut Repacker,
    ) -> io::Result<Self> {
        Ok(Self {
            index,
            spill,
            buffer: kept_buffer(buffer, ZONE_SIZE)?,
            generation: spill.next_generation(),
            repacker,
            len: 0,
            moves: Vec::new(),
        })
    }

    pub fn is_empty(&self) -> bool {
        self.moves.is_empty()
    }

    /// Adds a record; returns `false` if not all of it fits.
    pub fn push(&mut self, live: &LiveRecord, record: &[u8]) -> bool {
        self.repacker.trim(live, record, &mut |live, record| {
            let end = self.len + record.len() + ENVELOPE;
            let Some(envelope) = self.buffer.get_mut(self.len..end) else {
                return false;
            };
            self.spill
                .cipher()
                .seal(record, self.generation, self.len, envelope);
            self.moves.push((live.clone(), self.len));
            self.len = end;
            true
        })
    }

    /// Writes the batch as `segment`, then points its slots there.
    pub fn commit(self, segment: ZoneId) -> io::Result<()> {
        // Even a short batch takes a whole segment of disk. Otherwise freeing a segment
        // might not make room for the next, and cleaning a full disk could get stuck.
        self.buffer[self.len..].fill(0);
        self.spill.write(segment, self.generation, self.buffer)?;
        let ends = self
            .moves
            .iter()
            .skip(1)
            .map(|next| next.1)
            .chain([self.len]);
        for ((live, offset), end) in self.moves.iter().zip(ends) {
            let address = segment.address() + *offset as u64;
            let copy = Extent {
                address,
                len: (end - offset) as u16,
                pages: live.pages(),
                ..live.extent
            };
            self.spill
                .allocator
                .add(segment, copy.share() * u32::from(copy.pages));
            live.point_to(self.index, Entry::Spill(copy));
        }
        Ok(())
    }
}
