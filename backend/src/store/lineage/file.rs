//! The state's `marks` file.
//!
//! ```text
//! page 0   for each ring, 64 bytes: its place (4) | the same, inverted (4)
//!          and at byte 8: the count of changes (4) | their CRC-32 (4)
//! page 1   twice, 2 KiB each: CRC-32 (4) | length (2) | is a copy (1) | is known (1) | key (32) | history
//! then     the changes, 8 bytes each
//! ```
//!
//! The last generation's places are those of page 0, and the history's changes come last.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use rustix::fs::{MemfdFlags, memfd_create};
use zerocopy::little_endian::U16;
use zerocopy::{FromZeros, Immutable, IntoBytes, TryFromBytes};

use super::history::{History, MAX_CHANGES, decode_runs, encode_run};
use super::mark::{Place, Places};
use crate::store::format::mapping::Mapping;

const PAGE: usize = 4096;
/// So that two queue threads share no cache line.
const PLACE_SIZE: usize = 64;
const TALLY_AT: usize = 8;
const COPY_SIZE: usize = PAGE / 2;
const COPIES_AT: [usize; 2] = [PAGE, PAGE + COPY_SIZE];
const CHANGES_AT: usize = 2 * PAGE;
const LEN: usize = CHANGES_AT + 8 * MAX_CHANGES;

#[derive(Clone, Copy, Immutable, IntoBytes, TryFromBytes)]
#[repr(C)]
pub struct Fields {
    /// The pages have come from elsewhere, and no guest has proved that they are its own.
    pub is_copy: bool,
    /// If not, the pages are from before there were marks, or this file was damaged.
    pub is_known: bool,
    /// What pages are sealed with, unless the operator gives a key.
    pub seal_key: [u8; 32],
}

pub struct MarksFile(Mapping);

impl MarksFile {
    pub fn open(file: File) -> io::Result<Self> {
        let map = Mapping::new(file, LEN)?;
        map.reserve(0, CHANGES_AT)?;
        Ok(Self(map))
    }

    /// One that ends with the process.
    pub fn stand_in() -> io::Result<Self> {
        Self::open(memfd_create("marks", MemfdFlags::CLOEXEC)?.into())
    }

    pub fn allocated(&self) -> u64 {
        self.0.allocated()
    }

    fn word(&self, at: usize) -> &AtomicU64 {
        &self.0.words(at, 1)[0]
    }

    fn bytes(&self, at: usize, len: usize) -> Vec<u8> {
        let words = self.0.words(at, len / 8).iter();
        words
            .flat_map(|word| word.load(Acquire).to_ne_bytes())
            .collect()
    }

    pub fn set_place(&self, queue: usize, place: Place) {
        let bits: u32 = zerocopy::transmute!(place);
        (self.word(queue * PLACE_SIZE)).store(zerocopy::transmute!([bits, !bits]), Release);
    }

    pub fn set_places(&self, places: &Places) {
        (places.iter().enumerate()).for_each(|(queue, &place)| self.set_place(queue, place));
    }

    /// One that is damaged is not known.
    pub fn places(&self) -> Places {
        std::array::from_fn(|queue| {
            let [bits, check]: [u32; 2] =
                zerocopy::transmute!(self.word(queue * PLACE_SIZE).load(Acquire));
            match bits == !check {
                true => zerocopy::transmute!(bits),
                false => Place::new_zeroed(),
            }
        })
    }

    /// All but the changes and the last generation's places.
    pub fn write(&self, fields: &Fields, history: &History) {
        let generations = History {
            generations: history.generations.clone(),
            changes: Vec::new(),
        };
        let body = [fields.as_bytes(), &generations.encode()].concat();
        let mut copy = [&[0; 4], U16::new(body.len() as u16).as_bytes(), &body].concat();
        copy.resize(COPY_SIZE, 0);
        let checksum = crc32fast::hash(&copy[4..]);
        copy[..4].copy_from_slice(&checksum.to_le_bytes());
        for at in COPIES_AT {
            for (word, bytes) in self
                .0
                .words(at, COPY_SIZE / 8)
                .iter()
                .zip(copy.as_chunks().0)
            {
                word.store(u64::from_ne_bytes(*bytes), Release);
            }
        }
    }

    /// `None` if neither copy is sound.
    pub fn read(&self) -> Option<(Fields, History)> {
        let (fields, mut history) = COPIES_AT.iter().find_map(|&at| {
            let copy = self.bytes(at, COPY_SIZE);
            let (checksum, rest) = copy.split_first_chunk()?;
            let (len, body) = rest.split_first_chunk()?;
            let body = body.get(..u16::from_le_bytes(*len).into())?;
            let (fields, history) = Fields::try_read_from_prefix(body).ok()?;
            (crc32fast::hash(rest).to_le_bytes() == *checksum).then_some(())?;
            Some((fields, History::decode(history)?))
        })?;
        match self.changes() {
            Some(changes) => history.changes = changes,
            None => {
                history.generations.retain(|it| it.changes_from == u32::MAX);
                self.write(&fields, &history);
                self.clear_changes();
            }
        }
        Some((fields, history))
    }

    fn tally(&self) -> (usize, u32) {
        let bits = u64::from_le(self.word(TALLY_AT).load(Acquire));
        (bits as u32 as usize, (bits >> 32) as u32)
    }

    fn changes(&self) -> Option<Vec<Range<u32>>> {
        let (count, checksum) = Some(self.tally()).filter(|tally| tally.0 <= MAX_CHANGES)?;
        if count > 0 {
            self.0.reserve(CHANGES_AT, 8 * count).ok()?;
        }
        let bytes = self.bytes(CHANGES_AT, 8 * count);
        decode_runs(&bytes).filter(|_| crc32fast::hash(&bytes) == checksum)
    }

    /// Fails if the file, or its filesystem, is full.
    pub fn push_change(&self, run: &Range<u32>) -> io::Result<()> {
        let (count, checksum) = self.tally();
        let at = CHANGES_AT + 8 * count;
        if count >= MAX_CHANGES {
            return Err(io::ErrorKind::StorageFull.into());
        } else if at.is_multiple_of(PAGE) {
            self.0.reserve(at, PAGE)?;
        }
        let run = encode_run(run);
        self.word(at).store(zerocopy::transmute!(run), Release);
        let mut hasher = crc32fast::Hasher::new_with_initial(checksum);
        hasher.update(run.as_bytes());
        let tally = u64::from(hasher.finalize()) << 32 | (count as u64 + 1);
        self.word(TALLY_AT).store(tally.to_le(), Release);
        Ok(())
    }

    pub fn clear_changes(&self) {
        if self.word(TALLY_AT).swap(0, Release) != 0 {
            // Where holes cannot be punched, the space is still reused.
            let _ = self.0.release(CHANGES_AT, LEN - CHANGES_AT);
        }
    }
}
