//! What a batch consists of. A later frame for a slot overrides an earlier one.
//!
//! ```text
//! dictionary  1 | packing (1) | length (4) | its bytes
//! record      2 | packing (1) | the record | a bit for each of its slots that it is live for
//! fills       3 | first slot (4) | count (4) | the word that each page repeats (8) × count
//! free        4 | first slot (4) | count (4)
//! damaged     5 | slot (4)
//! ```

use std::ops::Range;

use zerocopy::FromBytes;
use zerocopy::little_endian::{U32, U64};

use crate::store::format::entry::Packing;
use crate::store::format::record::Record;
use crate::store::units::{Slot, ZONE_SIZE};

/// With a length and a tag, it fills a block of a sealed image.
pub const MAX_BATCH: usize = ZONE_SIZE - 20;

const DICTIONARY: u8 = 1;
const RECORD: u8 = 2;
const FILLS: u8 = 3;
const FREE: u8 = 4;
const DAMAGED: u8 = 5;
const RUN_HEADER: usize = 9;

pub enum Frame<'a> {
    Dictionary(Packing, &'a [u8]),
    /// With a bit for each of its slots that it is live for.
    Record(Packing, Record<'a>, u32),
    Fills(Range<u32>, &'a [U64]),
    Free(Range<u32>),
    Damaged(Slot),
}

impl<'a> Frame<'a> {
    /// The frame at the start of `bytes`, and the rest. Only its framing is checked.
    pub fn parse(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let number = |bytes: &'a [u8]| {
            let (number, rest) = U32::read_from_prefix(bytes).ok()?;
            Some((number.get(), rest))
        };
        let run = |bytes: &'a [u8]| {
            let (first, rest) = number(bytes)?;
            let (count, rest) = number(rest)?;
            Some((first..first.checked_add(count)?, rest))
        };
        Some(match bytes {
            [DICTIONARY, packing, rest @ ..] => {
                let (len, rest) = number(rest)?;
                let (dictionary, rest) = rest.split_at_checked(len as usize)?;
                (Self::Dictionary(Packing(*packing), dictionary), rest)
            }
            [RECORD, packing, rest @ ..] => {
                let record = Record::parse(rest)?;
                let len = record.slots().len().div_ceil(8);
                let (bits, rest) = rest[record.bytes.len()..].split_at_checked(len)?;
                let mut live = [0; 4];
                live[..len].copy_from_slice(bits);
                (
                    Self::Record(Packing(*packing), record, u32::from_le_bytes(live)),
                    rest,
                )
            }
            [FILLS, rest @ ..] => {
                let (slots, rest) = run(rest)?;
                let (words, rest) = <[U64]>::ref_from_prefix_with_elems(rest, slots.len()).ok()?;
                (Self::Fills(slots, words), rest)
            }
            [FREE, rest @ ..] => run(rest).map(|(slots, rest)| (Self::Free(slots), rest))?,
            [DAMAGED, rest @ ..] => {
                number(rest).map(|(slot, rest)| (Self::Damaged(Slot(slot)), rest))?
            }
            _ => return None,
        })
    }
}

/// Frames, cut into batches.
#[derive(Default)]
pub struct Batches {
    full: Vec<Vec<u8>>,
    open: Vec<u8>,
    /// If the last frame is a run: where it starts, and its slots.
    run: Option<(usize, Range<u32>)>,
}

impl Batches {
    fn push(&mut self, parts: &[&[u8]]) {
        if self.open.len() + parts.iter().map(|part| part.len()).sum::<usize>() > MAX_BATCH {
            self.close();
        }
        if self.open.is_empty() {
            self.open.reserve(MAX_BATCH);
        }
        parts
            .iter()
            .for_each(|part| self.open.extend_from_slice(part));
        self.run = None;
    }

    fn extend_run(&mut self, kind: u8, slot: Slot, item: &[u8]) {
        match &mut self.run {
            Some((at, slots))
                if (self.open[*at], slots.end) == (kind, slot.0)
                    && self.open.len() + item.len() <= MAX_BATCH =>
            {
                slots.end += 1;
                self.open[*at + 5..][..4].copy_from_slice(&(slots.len() as u32).to_le_bytes());
                self.open.extend_from_slice(item);
            }
            _ => {
                self.push(&[&[kind], &slot.0.to_le_bytes(), &1u32.to_le_bytes(), item]);
                self.run = Some((
                    self.open.len() - RUN_HEADER - item.len(),
                    slot.0..slot.0 + 1,
                ));
            }
        }
    }

    pub fn dictionary(&mut self, packing: Packing, bytes: &[u8]) {
        self.push(&[
            &[DICTIONARY, packing.0],
            &(bytes.len() as u32).to_le_bytes(),
            bytes,
        ]);
    }

    pub fn record(&mut self, packing: Packing, record: Record<'_>, live: u32) {
        let bits = &live.to_le_bytes()[..record.slots().len().div_ceil(8)];
        self.push(&[&[RECORD, packing.0], record.bytes, bits]);
    }

    pub fn fill(&mut self, slot: Slot, word: u64) {
        self.extend_run(FILLS, slot, &word.to_le_bytes());
    }

    pub fn free(&mut self, slot: Slot) {
        self.extend_run(FREE, slot, &[]);
    }

    pub fn damaged(&mut self, slot: Slot) {
        self.push(&[&[DAMAGED], &slot.0.to_le_bytes()]);
    }

    /// Makes a batch of what there is.
    pub fn close(&mut self) {
        if !self.open.is_empty() {
            self.full.push(std::mem::take(&mut self.open));
        }
        self.run = None;
    }

    pub fn take_full(&mut self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.full)
    }
}

/// Gives each record of a batch the checksum of what it holds now.
#[cfg(any(test, fuzzing))]
pub fn mend_checksums(batch: &mut [u8]) {
    let mut at = 0;
    while let Some((frame, rest)) = Frame::parse(&batch[at..]) {
        let next = batch.len() - rest.len();
        if let Frame::Record(_, record, _) = frame {
            let checksum = record.checksum().to_le_bytes();
            batch[at + 2..][..4].copy_from_slice(&checksum);
        }
        at = next;
    }
}
