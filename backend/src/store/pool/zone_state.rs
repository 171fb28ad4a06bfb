//! What the pool knows of one zone.
//!
//! A zone goes free → spare → open → sealed ⇄ claimed → free; a spare is still free
//! here. The state changes under the pool's lock on the open zones, or at the hands of
//! whoever holds the claim.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};

use zerocopy::FromZeros;

use crate::codec::PAGE_SIZE;
use crate::codec::dense::MAX_GROUP;
use crate::store::format::entry::Packing;
use crate::store::units::{Birth, ZONE_SIZE, ZoneId};

/// Where a zone's records start.
pub const ZONE_HEADER: usize = 16;

const FREE: u8 = 0;
const OPEN: u8 = 1;
const SEALED: u8 = 2;
const CLAIMED: u8 = 3;

/// Records of one kind share zones. The numbers are stored.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Stream {
    /// Newly written.
    Fresh = 0,
    /// Incompressible: these zones spill first.
    Raw = 1,
    /// Moved by the cleaner. Kept apart from fresh ones, they keep their age.
    Moved = 2,
    /// Recompressed.
    Packed = 3,
    /// Recompressed again, in large groups.
    Deep = 4,
}

impl Stream {
    pub const ALL: [Self; 5] = [
        Self::Fresh,
        Self::Raw,
        Self::Moved,
        Self::Packed,
        Self::Deep,
    ];

    /// Where a packed record goes. A long one would leave so much of a zone's end unused
    /// that the cleaner would keep moving it, except among the deep ones.
    pub fn of_packed(pages: u8, len: usize) -> Self {
        match usize::from(pages) > MAX_GROUP || len > ZONE_SIZE / 32 {
            true => Self::Deep,
            false => Self::Packed,
        }
    }

    /// Where a record with this page count and packing goes that comes from outside the pool.
    pub fn of_moved(shape: (u8, Packing), len: usize) -> Self {
        match shape {
            (1, _) if len > PAGE_SIZE => Self::Raw,
            (_, Packing::NONE) => Self::Moved,
            (pages, _) => Self::of_packed(pages, len),
        }
    }

    pub fn from_id(id: u64) -> Self {
        Self::ALL.get(id as usize).copied().unwrap_or(Self::Fresh)
    }
}

/// A zone in use, as it was a moment ago.
#[derive(Clone, Copy, Debug)]
pub struct ZoneView {
    pub id: ZoneId,
    pub live: u32,
    pub dead: u32,
    pub birth: Birth,
    pub stream: Stream,
    pub open: bool,
    /// There is no fresh page in it to pack.
    pub packed: bool,
}

#[derive(FromZeros)]
pub struct ZoneState {
    /// The mean over the zone's bytes.
    birth: AtomicU64,
    /// Bytes that can no longer be appended to: all of a sealed zone.
    used: AtomicU32,
    /// Appends that are not yet published. While there are any, it cannot be claimed.
    writers: AtomicU32,
    state: AtomicU8,
    stream: AtomicU8,
    /// The packer has been through it, and left what it could not shorten. Its
    /// entries say as much, but only to someone who reads every record.
    packed: AtomicBool,
}

impl ZoneState {
    pub fn open(&self, stream: Stream, birth: Birth) {
        self.used.store(ZONE_HEADER as u32, Relaxed);
        self.birth.store(birth.0, Relaxed);
        self.stream.store(stream as u8, Relaxed);
        self.packed.store(false, Relaxed);
        self.state.store(OPEN, Release);
    }

    /// Bytes that can still be appended.
    pub fn unused(&self) -> usize {
        ZONE_SIZE - self.used.load(Relaxed) as usize
    }

    /// Takes the next `len` bytes, which must fit, until [`Self::end_append`]. Returns
    /// their offset, and the zone's birth with them.
    pub fn begin_append(&self, len: usize, birth: Birth) -> (usize, Birth) {
        let offset = self.used.load(Relaxed) as usize;
        self.used.store((offset + len) as u32, Relaxed);
        self.writers.fetch_add(1, AcqRel);
        let mean = self.birth.load(Relaxed) as f64;
        let mean = (mean + (birth.0 as f64 - mean) * len as f64 / (offset + len) as f64) as u64;
        self.birth.store(mean, Relaxed);
        (offset, Birth(mean))
    }

    pub fn end_append(&self) {
        self.writers.fetch_sub(1, AcqRel);
    }

    /// Ends appending, or a claim that leaves records in the zone.
    pub fn seal(&self) {
        self.used.store(ZONE_SIZE as u32, Relaxed);
        self.state.store(SEALED, Release);
    }

    /// Claims a sealed zone, unless an append to it is not yet published.
    pub fn try_claim(&self) -> bool {
        let is_settled = self.writers.load(Acquire) == 0;
        if is_settled {
            self.state.store(CLAIMED, Release);
        }
        is_settled
    }

    pub fn mark_packed(&self) {
        self.packed.store(true, Relaxed);
    }

    pub fn free(&self) {
        self.state.store(FREE, Release);
    }

    pub fn is_free(&self) -> bool {
        self.state.load(Acquire) == FREE
    }

    /// `None` if the zone is free or claimed.
    pub fn view(&self, id: ZoneId, live: u32) -> Option<ZoneView> {
        let state = self.state.load(Acquire);
        let stream = Stream::from_id(self.stream.load(Relaxed).into());
        matches!(state, OPEN | SEALED).then(|| ZoneView {
            id,
            live,
            dead: self.used.load(Relaxed).saturating_sub(live),
            birth: Birth(self.birth.load(Relaxed)),
            stream,
            open: state == OPEN,
            packed: matches!(stream, Stream::Packed | Stream::Deep) || self.packed.load(Relaxed),
        })
    }
}
