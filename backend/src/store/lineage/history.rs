//! The generations that a store's pages can serve. It travels with them.
//!
//! ```text
//! count (1) | generation × count | (first slot (4) | end (4)) × changes
//! ```

use std::ops::Range;

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, TryFromBytes};

use super::mark::{Mark, Places, Proof};

pub const MAX_GENERATIONS: usize = 4;
/// More than the rings of a busy guest hold.
pub const MAX_CHANGES: usize = 4096;
/// Going back takes a table entry for each.
const MAX_CHANGED_SLOTS: u64 = 1 << 20;

/// Whether a saved guest may be waiting for a generation.
#[derive(Clone, Copy, Debug, Eq, Immutable, IntoBytes, PartialEq, TryFromBytes)]
#[repr(u8)]
pub enum Standing {
    /// QEMU had no chance to save it.
    Private = 0,
    Exposed = 1,
    /// It was exposed, and the guest has resumed on another daemon.
    Moved = 2,
}

#[derive(Clone, Copy, Debug, Eq, Immutable, IntoBytes, PartialEq, TryFromBytes)]
#[repr(C)]
pub struct Generation {
    pub(super) mark: Mark,
    pub(super) standing: Standing,
    /// The guest had stored pages that were gone before it began.
    pub is_lost: bool,
    /// The daemon went away in the middle of a migration.
    pub is_torn: bool,
    /// The first change that came after it. Past the end if none has.
    pub(super) changes_from: U32,
    pub(super) places: Places,
}

impl Generation {
    pub(super) fn is_exposed(&self) -> bool {
        self.standing == Standing::Exposed
    }
}

#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct History {
    /// The oldest first.
    pub(super) generations: Vec<Generation>,
    /// Runs of slots.
    pub(super) changes: Vec<Range<u32>>,
}

impl History {
    pub(super) fn position(&self, proof: &Proof) -> Option<usize> {
        (self.generations.iter()).rposition(|it| proof.fits(&it.mark, &it.places))
    }

    pub fn is_proved_by(&self, proof: &Proof) -> bool {
        self.position(proof).is_some()
    }

    /// Whether a saved guest may want a later generation than the one that `proof` is for.
    pub fn is_exposed_after(&self, proof: &Proof) -> bool {
        (self.position(proof)).is_some_and(|index| {
            self.generations[index + 1..]
                .iter()
                .any(Generation::is_exposed)
        })
    }

    pub fn is_exposed(&self) -> bool {
        self.generations.iter().any(Generation::is_exposed)
    }

    pub fn is_empty(&self) -> bool {
        self.generations.is_empty()
    }

    /// Whether the guest has resumed elsewhere, and not here.
    pub fn has_left(&self) -> bool {
        (self.generations.last()).is_some_and(|last| last.standing == Standing::Moved)
    }

    /// For pages of which some, not known which, are missing.
    pub fn lose(&mut self) {
        self.generations.iter_mut().for_each(|it| it.is_lost = true);
    }

    pub(super) fn changes_after(&self, generation: &Generation) -> &[Range<u32>] {
        let from = generation.changes_from.get() as usize;
        self.changes.get(from..).unwrap_or_default()
    }

    pub(super) fn is_within_limits(&self) -> bool {
        let slots: u64 = self.changes.iter().map(|run| run.len() as u64).sum();
        self.generations.len() <= MAX_GENERATIONS
            && self.changes.len() <= MAX_CHANGES
            && slots <= MAX_CHANGED_SLOTS
    }

    pub fn encode(&self) -> Vec<u8> {
        let changes: Vec<_> = self.changes.iter().map(encode_run).collect();
        let count = [self.generations.len() as u8];
        [&count, self.generations.as_bytes(), changes.as_bytes()].concat()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (&count, rest) = bytes.split_first()?;
        let (generations, changes) =
            rest.split_at_checked(usize::from(count) * size_of::<Generation>())?;
        let generations = (generations.chunks(size_of::<Generation>()))
            .map(|bytes| Generation::try_read_from_bytes(bytes).ok());
        let history = Self {
            generations: generations.collect::<Option<_>>()?,
            changes: decode_runs(changes)?,
        };
        Some(history).filter(Self::is_within_limits)
    }
}

pub fn encode_run(run: &Range<u32>) -> [U32; 2] {
    [run.start.into(), run.end.into()]
}

pub fn decode_runs(bytes: &[u8]) -> Option<Vec<Range<u32>>> {
    let runs = <[[U32; 2]]>::ref_from_bytes(bytes).ok()?;
    Some(
        runs.iter()
            .map(|[start, end]| start.get()..end.get())
            .collect(),
    )
}
