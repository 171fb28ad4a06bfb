//! Which slot each block has, and when the guest last read it.
//!
//! It also remembers blocks that are not held. A full cache makes room for one only at the cost of
//! blocks that have gone unread for much longer than it did. So a loop that is too large keeps
//! a stable part, and blocks that are no longer read give way to those that are.

use std::collections::HashMap;

use crate::sizing::Reuses;
use crate::store::{ByteCount, Slot};

/// Neighbours in one entry. They get neighbouring slots, and so are packed together.
const RUN: usize = 8;
/// A run with its place in the map.
const RUN_BYTES: u64 = 96;
const PLACE_BYTES: usize = size_of::<(Key, u32)>() + 1;
/// The runs that one search looks at: for idle blocks, for a run to reuse, and for a disk's.
const IDLE_SEARCH: usize = 8;
const REUSE_SEARCH: usize = 32;
const FORGET_SEARCH: usize = 64;
/// Most of a run is idle after this many times the interval that it is compared with.
const IDLE_AFTER: u32 = 3;
/// Of blocks that are read at random, one in twenty waits so long by chance, and replacing it only
/// leaves dead space. So a block whose neighbours are in use has this many times as long.
const GRACE: u32 = 2;
/// The interval of a block that is not remembered, as a multiple of those that are.
const UNKNOWN_INTERVAL: u64 = 8;
/// The usual interval is a mean over about this many reads.
const USUAL_OVER: f64 = 4096.0;

/// 4 KiB of one of the guest's disks.
#[derive(Clone, Copy)]
pub struct Block {
    pub disk: u64,
    pub number: u64,
}

/// A disk, and the number of a run on it.
type Key = (u64, u64);

impl Block {
    fn key(self) -> Key {
        (self.disk, self.number / RUN as u64)
    }

    fn index(self) -> usize {
        (self.number % RUN as u64) as usize
    }
}

#[derive(Default)]
struct Run {
    key: Key,
    read_at: [u32; RUN],
    /// A bit for each block that has a time, and for each that the store has.
    known: u8,
    held: u8,
}

#[derive(Default)]
pub struct Reading {
    /// The block has a slot.
    pub is_tracked: bool,
    /// Its copy is out of date, and no longer counts as held.
    pub rewritten: Option<Slot>,
    /// A copy would have been a hit, after this many other reads.
    pub missed_after: Option<u32>,
}

#[derive(Default)]
pub struct Directory {
    /// Each has the slots from [`RUN`] times its place.
    runs: Vec<Run>,
    places: HashMap<Key, u32>,
    most_blocks: u64,
    most_runs: usize,
    /// The runs that it may have beyond those that hold a block.
    history: usize,
    held_blocks: u64,
    held_runs: usize,
    known_blocks: u64,
    /// Counts reads, and wraps.
    clock: u32,
    usual_interval: f64,
    idle_hand: usize,
    reuse_hand: usize,
    reuses: Reuses,
}

fn slot_at(place: usize, index: usize) -> Slot {
    Slot((place * RUN + index) as u32)
}

fn advance(hand: &mut usize, len: usize) -> usize {
    *hand = (*hand + 1) % len;
    *hand
}

impl Directory {
    pub fn new(most_blocks: u64, slots: u32) -> Self {
        Self {
            most_blocks,
            most_runs: slots as usize / RUN,
            ..Self::default()
        }
    }

    pub fn slot(&self, block: Block) -> Option<Slot> {
        let place = *self.places.get(&block.key())?;
        Some(slot_at(place as usize, block.index()))
    }

    pub fn held(&self, block: Block) -> Option<Slot> {
        let is_held = |slot: &Slot| self.runs[slot.0 as usize / RUN].held >> block.index() & 1 == 1;
        self.slot(block).filter(is_held)
    }

    pub fn hold(&mut self, slot: Slot) {
        self.set_held(slot, true);
    }

    /// The slot may be any at all.
    pub fn release(&mut self, slot: Slot) {
        self.set_held(slot, false);
    }

    fn set_held(&mut self, slot: Slot, is_held: bool) {
        let Some(run) = self.runs.get_mut(slot.0 as usize / RUN) else {
            return;
        };
        let (before, bit) = (run.held, 1 << (slot.0 as usize % RUN));
        run.held = if is_held { before | bit } else { before & !bit };
        self.held_blocks += u64::from(run.held.count_ones());
        self.held_blocks -= u64::from(before.count_ones());
        self.held_runs = self.held_runs + usize::from(run.held != 0) - usize::from(before != 0);
    }

    /// The read stands for so many `reads`, if the guest has left out the others.
    pub fn note_read(&mut self, block: Block, is_held: bool, reads: u32) -> Reading {
        self.clock = self.clock.wrapping_add(reads);
        let unknown = (self.known_blocks * UNKNOWN_INTERVAL).min(u32::MAX.into()) as u32;
        let Some(place) = self.place_for(block.key()) else {
            self.reuses.note(None, reads);
            return Reading::default();
        };
        let (run, index) = (&mut self.runs[place], block.index());
        let interval =
            (run.known >> index & 1 == 1).then(|| self.clock.wrapping_sub(run.read_at[index]));
        let has_copy = run.held >> index & 1 == 1;
        (run.read_at[index], run.known) = (self.clock, run.known | 1 << index);
        self.known_blocks += u64::from(interval.is_none());

        let rewritten = (has_copy && !is_held).then(|| slot_at(place, index));
        match rewritten {
            // No size of cache would have saved this read.
            Some(slot) => self.release(slot),
            None => self.reuses.note(interval, reads),
        }
        if let Some(interval) = interval {
            self.usual_interval += (f64::from(interval) - self.usual_interval) / USUAL_OVER;
        }
        Reading {
            is_tracked: true,
            rewritten,
            missed_after: (!has_copy).then_some(interval.unwrap_or(unknown)),
        }
    }

    fn place_for(&mut self, key: Key) -> Option<usize> {
        if let Some(&place) = self.places.get(&key) {
            return Some(place as usize);
        }
        let len = self.runs.len();
        let place = if len < self.most_runs.min(self.held_runs + self.history) {
            self.runs.push(Run::default());
            len
        } else {
            let mut places = (0..REUSE_SEARCH.min(len)).map(|_| advance(&mut self.reuse_hand, len));
            let place = places.find(|&place| self.runs[place].held == 0)?;
            self.places.remove(&self.runs[place].key);
            self.known_blocks -= u64::from(self.runs[place].known.count_ones());
            place
        };
        self.runs[place] = Run {
            key,
            ..Run::default()
        };
        self.places.insert(key, place as u32);
        Some(place)
    }

    /// Looks for blocks to give up for one that was read again after `interval`.
    pub fn evict_idle(&mut self, interval: u32, mut evicted: impl FnMut(Slot)) {
        let idle = interval
            .max(self.usual_interval as u32)
            .saturating_mul(IDLE_AFTER);
        let (len, before) = (self.runs.len(), self.held_blocks);
        for _ in 0..IDLE_SEARCH.min(len) {
            let place = advance(&mut self.idle_hand, len);
            let mut due = self.unread_for(place, idle);
            if due.count_ones() * 2 <= self.runs[place].held.count_ones() {
                due = self.unread_for(place, idle.saturating_mul(GRACE));
            }
            self.release_in(place, due, &mut evicted);
            if self.held_blocks < before {
                break;
            }
        }
    }

    /// The bits of the held blocks that have gone unread for more than `reads`.
    fn unread_for(&self, place: usize, reads: u32) -> u8 {
        let run = &self.runs[place];
        let unread = (0..RUN).filter(|&index| self.clock.wrapping_sub(run.read_at[index]) > reads);
        unread.fold(0, |bits, index| bits | 1 << index) & run.held
    }

    fn release_in(&mut self, place: usize, bits: u8, released: &mut impl FnMut(Slot)) {
        for index in (0..RUN).filter(|index| bits >> index & 1 == 1) {
            self.release(slot_at(place, index));
            released(slot_at(place, index));
        }
    }

    /// Releases the disk's blocks in some runs, and returns where to go on.
    pub fn forget(
        &mut self,
        disk: u64,
        from: usize,
        mut released: impl FnMut(Slot),
    ) -> Option<usize> {
        let end = self.runs.len().min(from + FORGET_SEARCH);
        for place in from..end {
            if self.runs[place].key.0 == disk {
                self.release_in(place, self.runs[place].held, &mut released);
            }
        }
        (end < self.runs.len()).then_some(end)
    }

    /// Leaves it empty, with the same limits.
    pub fn take(&mut self) -> Self {
        let empty = Self {
            most_blocks: self.most_blocks,
            most_runs: self.most_runs,
            history: self.history,
            ..Self::default()
        };
        std::mem::replace(self, empty)
    }

    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    /// Returns whether that is less than before.
    pub fn set_history(&mut self, bytes: ByteCount) -> bool {
        std::mem::replace(&mut self.history, (bytes.0 / RUN_BYTES) as usize) > self.history
    }

    pub fn is_full(&self) -> bool {
        self.held_blocks >= self.most_blocks
    }

    pub fn is_off(&self) -> bool {
        self.history == 0
    }

    /// Whether it holds nothing, and remembers far more than it may. It shrinks only by being cleared.
    pub fn is_outgrown(&self) -> bool {
        self.held_blocks == 0 && self.runs.len() > 2 * self.history
    }

    pub fn bytes(&self) -> u64 {
        (self.runs.len() * size_of::<Run>() + self.places.capacity() * PLACE_BYTES) as u64
    }

    pub fn take_reuses(&mut self) -> (Reuses, u64) {
        (std::mem::take(&mut self.reuses), self.known_blocks)
    }
}
