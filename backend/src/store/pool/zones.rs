//! The pool: equal, self-contained zones of RAM that records are appended to.
//!
//! A zone's bytes are written once, each range by the one thread that was given it, and
//! stay until the zone is released. Only the holder of a [`Claim`] releases a zone, and
//! only when no entry points into it.
//!
//! A zone starts with its birth (8 bytes) and its stream (8 bytes). They steer the
//! order of cleaning and spilling and nothing else, so they carry no checksum.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use zerocopy::IntoBytes;

use super::limit::Limit;
use super::watermarks::spill_mark;
use super::zone_state::{Stream, ZONE_HEADER, ZoneState, ZoneView};
use crate::store::activity::Counter;
use crate::store::allocator::Allocator;
use crate::store::format::entry::{Extent, Packing};
use crate::store::format::mapping::Mapping;
use crate::store::table::slots::SlotLock;
use crate::store::units::{Birth, ZONE_SIZE, ZoneId};
use crate::sys::files::read_up_to;
use crate::sys::heap::lazy_array;
use crate::sys::sync::{Bell, Mutex, MutexGuard};

/// Zones that the guest may not take, so that cleaning stays within the cap.
const RESERVE: usize = 1;
/// 64 MiB, in zones.
const SMALL_BELOW: usize = 256;

/// Who asks for room.
#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Appender {
    Guest,
    /// Background work that frees no zone at once, and so keeps to the cap.
    Background,
    /// Work that frees a zone for the one it takes, and so may take the reserve.
    Mover,
    /// A mover that a write waits for, when spilling cannot help. If the reserve is
    /// gone, it may pass the limit by the zone that it frees.
    LastResort,
}

impl Appender {
    fn frees_a_zone(self) -> bool {
        matches!(self, Self::Mover | Self::LastResort)
    }
}

#[derive(Default)]
struct OpenZones {
    by_stream: [Option<ZoneId>; Stream::ALL.len()],
    /// Backed by RAM and not yet opened.
    spares: Vec<ZoneId>,
}

pub struct Pool {
    map: Mapping,
    pub allocator: Arc<Allocator>,
    zones: Box<[ZoneState]>,
    /// Never held across a copy or a system call.
    open: Mutex<OpenZones>,
    reserve: Mutex<()>,
    /// Zones that are open, sealed or claimed.
    in_use: AtomicUsize,
    pub limit: Limit,
    /// Rung when a zone is opened, released or refused.
    pub changed: Arc<Bell>,
    pub opened_by_guest: Counter,
}

/// The pool cannot take a record now.
#[derive(Debug)]
pub struct NoRoom;

/// A record that is written and counted as live. Publish it before dropping this.
pub struct Appended<'a> {
    pub extent: Extent,
    zone: &'a ZoneState,
}

/// The sole right to move records out of a zone. Dropping it releases the zone
/// if that has become empty.
pub struct Claim<'a> {
    pool: &'a Pool,
    pub view: ZoneView,
    vacant: bool,
}

impl Pool {
    /// Takes up the zones that `allocator` has found live, and gives back all others.
    pub fn open(file: File, mut allocator: Allocator, max: usize) -> io::Result<Self> {
        let map = Mapping::with_room(
            file,
            allocator.capacity() * ZONE_SIZE,
            allocator.room() * ZONE_SIZE,
        )?;
        for run in allocator.settle() {
            map.release(
                run.start.address() as usize,
                (run.end.address() - run.start.address()) as usize,
            )?;
        }
        let zones: Box<[ZoneState]> = lazy_array(allocator.room())?;
        let now = Birth::now();
        for id in allocator.ids().filter(|&id| allocator.live(id) > 0) {
            let mut header = [0u64; 2];
            read_up_to(map.file(), header.as_mut_bytes(), id.address())?;
            let zone = &zones[id.index()];
            zone.open(Stream::from_id(header[1]), Birth(header[0]).min(now));
            zone.seal();
        }
        Ok(Self {
            map,
            zones,
            open: Mutex::default(),
            reserve: Mutex::default(),
            in_use: AtomicUsize::new(allocator.taken()),
            limit: Limit::new(max, allocator.capacity()),
            changed: Arc::default(),
            opened_by_guest: Counter::default(),
            allocator: Arc::new(allocator),
        })
    }

    pub fn grow(&self, zones: usize) -> io::Result<()> {
        self.map.extend(zones * ZONE_SIZE)?;
        self.allocator.grow(zones);
        self.limit.grow(zones);
        Ok(())
    }

    pub fn file(&self) -> &File {
        self.map.file()
    }

    pub fn in_use(&self) -> usize {
        self.in_use.load(Acquire)
    }

    /// Zones that the guest's writes may still open.
    pub fn headroom(&self) -> usize {
        self.limit.current().saturating_sub(self.in_use() + RESERVE)
    }

    /// The same under the cap itself, which is less while the pool is being drained.
    pub fn room_under_cap(&self) -> usize {
        self.limit.goal().saturating_sub(self.in_use() + RESERVE)
    }

    /// Whether the last quarter has begun, in which every page is worth packing.
    pub fn is_near_cap(&self) -> bool {
        let is_soft = self.limit.is_soft.load(Relaxed);
        self.room_under_cap() <= if is_soft { 0 } else { self.limit.goal() / 4 }
    }

    /// Whether so little room is left that spilling is due.
    pub fn is_under_spill_mark(&self) -> bool {
        self.room_under_cap() < spill_mark(self.limit.goal())
    }

    /// Bytes in zones that can no longer be appended to.
    pub fn used_bytes(&self) -> u64 {
        let open = self.open.lock();
        let unused = |id: &ZoneId| self.zones[id.index()].unused();
        (self.in_use() * ZONE_SIZE - open.by_stream.iter().flatten().map(unused).sum::<usize>())
            as u64
    }

    /// Bytes that can be appended to `stream` before it needs another zone.
    pub fn room_in(&self, stream: Stream) -> usize {
        let open = self.open.lock().by_stream[stream as usize];
        open.map_or(0, |id| self.zones[id.index()].unused())
    }

    /// Whether the usual working memory of background work would be large beside the pool.
    pub fn is_small(&self) -> bool {
        self.limit.max() < SMALL_BELOW
    }

    /// RAM behind the zones and their bookkeeping.
    pub fn allocated(&self) -> u64 {
        self.map.allocated() + (self.allocator.ids().len() * (size_of::<ZoneState>() + 4)) as u64
    }

    /// Changes the cap. Nearing one that `is_soft` does not hurry the packer. Returns whether
    /// that takes the pool near its cap, or away from there.
    pub fn set_cap(&self, zones: usize, is_soft: bool) -> bool {
        let was_near = self.is_near_cap();
        self.limit.is_soft.store(is_soft, Release);
        if self.limit.set(zones, self.in_use()) {
            self.changed.ring();
        }
        self.is_near_cap() != was_near
    }

    /// Limits the pool to what it holds, since its filesystem is full.
    pub fn freeze(&self) {
        self.limit.freeze(self.in_use());
        self.changed.ring();
    }

    /// Hold this while moving a zone within the pool, as there is one zone in reserve.
    pub fn lock_reserve(&self) -> MutexGuard<'_, ()> {
        self.reserve.lock()
    }

    /// Copies `record` into a zone. `shape` gives its page count and its packing.
    pub fn append(
        &self,
        record: &[u8],
        (pages, packing): (u8, Packing),
        (stream, birth): (Stream, Birth),
        who: Appender,
    ) -> Result<Appended<'_>, NoRoom> {
        let (id, offset) = loop {
            match self.place(record.len(), stream, birth, who)? {
                Some(place) => break place,
                None => self.add_spare(who)?,
            }
        };
        let extent = Extent {
            address: id.address() + offset as u64,
            len: record.len() as u16,
            pages,
            packing,
        };
        self.allocator.add(id, extent.share() * u32::from(pages));
        // SAFETY: `place` gave this range to us alone; no entry points to it yet,
        // and the zone cannot be claimed until our append ends.
        unsafe { self.map.write(extent.address as usize, record) };
        if offset == ZONE_HEADER {
            self.opened_by_guest.add((who == Appender::Guest).into());
            self.changed.ring();
        }
        Ok(Appended {
            extent,
            zone: &self.zones[id.index()],
        })
    }

    /// Finds a place for `len` bytes, or `None` if that needs a spare zone first.
    fn place(
        &self,
        len: usize,
        stream: Stream,
        birth: Birth,
        who: Appender,
    ) -> Result<Option<(ZoneId, usize)>, NoRoom> {
        let mut open = self.open.lock();
        let fits = |id: &ZoneId| len <= self.zones[id.index()].unused();
        let id = match open.by_stream[stream as usize].filter(fits) {
            Some(id) => id,
            None => {
                if !who.frees_a_zone() && self.headroom() == 0 {
                    return Err(NoRoom);
                }
                let Some(id) = open.spares.pop() else {
                    return Ok(None);
                };
                self.seal(&mut open, stream);
                self.zones[id.index()].open(stream, birth);
                self.header(id)[1].store(stream as u64, Relaxed);
                self.in_use.fetch_add(1, AcqRel);
                *open.by_stream[stream as usize].insert(id)
            }
        };
        let (offset, mean) = self.zones[id.index()].begin_append(len, birth);
        self.header(id)[0].store(mean.0, Relaxed);
        Ok(Some((id, offset)))
    }

    fn header(&self, id: ZoneId) -> &[AtomicU64] {
        self.map.words(id.address() as usize, 2)
    }

    fn seal(&self, open: &mut OpenZones, stream: Stream) {
        if let Some(id) = open.by_stream[stream as usize].take() {
            self.zones[id.index()].seal();
        }
    }

    pub fn spares(&self) -> usize {
        self.open.lock().spares.len()
    }

    /// Grows the pool by one zone, unless one is on its way for a mover.
    pub fn add_spare(&self, who: Appender) -> Result<(), NoRoom> {
        let is_full = self.in_use() >= self.limit.current();
        let exceeds = who == Appender::LastResort && is_full;
        let id = match self.allocator.take(if exceeds {
            usize::MAX
        } else {
            self.limit.current()
        }) {
            Some(id) => id,
            // The last zone under the cap is a spare that another thread is readying.
            None if who.frees_a_zone() && !is_full => {
                std::thread::yield_now();
                return Ok(());
            }
            None => return Err(NoRoom),
        };
        if self.map.reserve(id.address() as usize, ZONE_SIZE).is_err() {
            self.release(id);
            self.freeze();
            return Err(NoRoom);
        }
        self.open.lock().spares.push(id);
        Ok(())
    }

    pub fn drop_spares(&self) {
        // The list keeps its memory, or the write that next adds a spare would allocate.
        for _ in 0..self.spares() {
            let Some(id) = self.open.lock().spares.pop() else {
                break;
            };
            self.release(id);
        }
    }

    fn release(&self, id: ZoneId) {
        if let Err(error) = self.map.release(id.address() as usize, ZONE_SIZE) {
            log::error!("cannot return a zone's RAM: {error}");
        }
        self.allocator.give_back(id);
    }

    /// The bytes at `extent`, taken from an entry that `_lock` holds still.
    /// `None` if a damaged entry points outside what was written.
    pub fn record<'a>(&'a self, extent: Extent, _lock: &'a impl SlotLock) -> Option<&'a [u8]> {
        let zone = self.zones.get(extent.zone().index())?;
        let written = !zone.is_free() && extent.address as usize + extent.len() <= self.map.len();
        // SAFETY: a published record is never rewritten, and its zone stays while
        // the entry points into it, which the lock ensures.
        written.then(|| unsafe { self.map.bytes(extent.address as usize, extent.len()) })
    }

    pub fn prefetch(&self, extent: Extent) {
        self.map.prefetch(extent.address as usize, extent.len());
    }

    /// The zones in use that nobody has claimed.
    pub fn views(&self) -> impl Iterator<Item = ZoneView> {
        self.allocator.ids().filter_map(|id| self.view(id))
    }

    fn view(&self, id: ZoneId) -> Option<ZoneView> {
        self.zones[id.index()].view(id, self.allocator.live(id))
    }

    /// Seals the zone and claims it, if it is in use, unclaimed and still `wanted`.
    pub fn claim(&self, id: ZoneId, wanted: impl FnOnce(&ZoneView) -> bool) -> Option<Claim<'_>> {
        let mut open = self.open.lock();
        let view = self.view(id).filter(wanted)?;
        if open.by_stream[view.stream as usize] == Some(id) {
            self.seal(&mut open, view.stream);
        }
        // Lazily, since dropping a claim acts on the zone.
        self.zones[id.index()].try_claim().then(|| Claim {
            pool: self,
            view,
            vacant: false,
        })
    }
}

impl Drop for Appended<'_> {
    fn drop(&mut self) {
        self.zone.end_append();
    }
}

impl Claim<'_> {
    /// The whole zone.
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: a claimed zone has no writers, and only our drop can release it.
        unsafe {
            self.pool
                .map
                .bytes(self.view.id.address() as usize, ZONE_SIZE)
        }
    }

    /// The bytes that are live now.
    pub fn live(&self) -> u32 {
        self.pool.allocator.live(self.view.id)
    }

    pub fn mark_packed(&self) {
        self.pool.zones[self.view.id.index()].mark_packed();
    }

    /// Notes that a walk of the whole table found no entry pointing here. The live
    /// count can be wrong after damage to an entry; the table cannot.
    pub fn mark_vacant(&mut self) {
        self.vacant = true;
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let (pool, id) = (self.pool, self.view.id);
        let zone = &pool.zones[id.index()];
        if self.vacant || pool.allocator.live(id) == 0 {
            zone.free();
            pool.release(id);
            pool.in_use.fetch_sub(1, AcqRel);
            pool.changed.ring();
        } else {
            zone.seal();
        }
    }
}
