//! Keeping a generation's mark in a used ring, where it is saved and moved with the guest.
//!
//! The tag goes in the ring's flags, of which drivers test only the lowest bit. The words go in
//! the lengths of *spent* entries: those that the driver has read, or that were never used. A
//! driver reads the entries in order, and reuses a descriptor only after it has read that one's
//! entry. So each request shows some entries to be spent.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};

use virtio_bindings::virtio_ring::VRING_USED_F_NO_NOTIFY;
use virtio_queue::{Queue, QueueT};
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};
use zerocopy::FromZeros;

use crate::store::lineage::{Lineage, Mark, Place, STAMP_BIT, WORDS};

const NO_NOTIFY: u16 = VRING_USED_F_NO_NOTIFY as u16;
/// Positions count from here, so that a lap before them is not negative.
const ORIGIN: u64 = 1 << 16;

/// A used ring's place in guest memory. What lies outside that reads as zero, and is not written.
#[derive(Clone, Copy)]
pub struct UsedRing {
    pub start: GuestAddress,
    size: u64,
}

impl UsedRing {
    pub fn of(queue: &Queue) -> Self {
        Self {
            start: GuestAddress(queue.used_ring()),
            size: queue.size().into(),
        }
    }

    pub fn bytes(self) -> u64 {
        6 + 8 * self.size
    }

    /// The head of the entry at `position` is field 0, and its length field 1.
    fn field(self, position: u64, field: u64) -> GuestAddress {
        GuestAddress(
            self.start
                .0
                .wrapping_add(4 + 8 * (position % self.size) + 4 * field),
        )
    }

    fn read(self, memory: &GuestMemoryMmap, position: u64, field: u64) -> u32 {
        memory
            .load(self.field(position, field), Acquire)
            .map_or(0, u32::from_le)
    }

    fn flags(self, memory: &GuestMemoryMmap) -> u16 {
        memory.load(self.start, Acquire).map_or(0, u16::from_le)
    }

    fn set_flags(self, memory: &GuestMemoryMmap, flags: u16) {
        let _ = memory.store(flags.to_le(), self.start, Release);
    }

    pub fn want_kicks(self, memory: &GuestMemoryMmap, is_wanted: bool) {
        let bit = if is_wanted { 0 } else { NO_NOTIFY };
        self.set_flags(memory, self.flags(memory) & !NO_NOTIFY | bit);
    }

    /// Whether a request has been completed in the last entry, and is not known to be spent.
    pub fn is_last_in_use(self, memory: &GuestMemoryMmap) -> bool {
        (1..STAMP_BIT).contains(&self.read(memory, self.size - 1, 1))
    }

    pub fn mark(self, memory: &GuestMemoryMmap) -> Option<Mark> {
        let mut mark = Mark::new_zeroed();
        mark.tag = Some(self.flags(memory) & !NO_NOTIFY)
            .filter(|&tag| tag != 0)?
            .into();
        for entry in 0..self.size {
            if let word @ STAMP_BIT.. = self.read(memory, entry, 1) {
                mark.words[entry as usize % WORDS] = word.into();
            }
        }
        Some(mark)
    }
}

/// Keeps one ring's stamps, and the store's note of them, up with its completions.
pub struct Stamper {
    lineage: Arc<Lineage>,
    queue: usize,
    ring: UsedRing,
    mark: Mark,
    /// That of the next completion.
    position: u64,
    /// The entries before this one are spent, and stamped.
    spent: u64,
    /// For each descriptor, the position after its last completion.
    ends: Box<[u64]>,
}

impl Stamper {
    /// Replaces whatever mark the ring has.
    pub fn begin(
        lineage: &Arc<Lineage>,
        index: usize,
        queue: &Queue,
        mark: &Mark,
        memory: &GuestMemoryMmap,
    ) -> Self {
        let (ring, position) = (UsedRing::of(queue), ORIGIN + u64::from(queue.next_used()));
        let mut stamper = Self {
            lineage: Arc::clone(lineage),
            queue: index,
            ring,
            mark: *mark,
            position,
            spent: 0,
            ends: vec![0; ring.size as usize].into(),
        };
        let is_first_lap =
            position - ORIGIN < ring.size && ring.read(memory, ring.size - 1, 1) == 0;
        let mut spent = if is_first_lap { ORIGIN } else { 0 };
        for at in spent.max(position - ring.size)..position {
            spent = spent.max(match ring.read(memory, at, 1) {
                STAMP_BIT.. => at + 1,
                _ => stamper.reuse(ring.read(memory, at, 0) as usize, at),
            });
        }
        // At each step, the ring has at least what the store says.
        stamper.note_place();
        ring.set_flags(memory, mark.tag.get() | ring.flags(memory) & NO_NOTIFY);
        stamper.stamp(spent, memory);
        stamper
    }

    /// Returns the position after the descriptor's completion before this one.
    fn reuse(&mut self, head: usize, position: u64) -> u64 {
        (self.ends.get_mut(head)).map_or(0, |end| std::mem::replace(end, position + 1))
    }

    /// Before `head` is put in the ring.
    pub fn complete(&mut self, head: u16, memory: &GuestMemoryMmap) {
        let spent = self.reuse(head.into(), self.position);
        self.position += 1;
        self.stamp(spent, memory);
    }

    fn stamp(&mut self, spent: u64, memory: &GuestMemoryMmap) {
        for at in self.spent.max(self.position - self.ring.size)..spent {
            let word = self.mark.words[(at % self.ring.size) as usize % WORDS];
            let _ = memory.store(word.get().to_le(), self.ring.field(at, 1), Release);
        }
        self.spent = self.spent.max(spent);
        self.note_place();
    }

    fn note_place(&self) {
        let words = self.spent.saturating_sub(self.position - self.ring.size);
        (self.lineage).set_place(self.queue, Place::new(self.position as u16, words as usize));
    }
}
