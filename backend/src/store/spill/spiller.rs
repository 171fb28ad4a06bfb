//! The thread that writes the spill: it moves the oldest records out of the pool
//! ahead of need, and packs segments that are mostly dead.

use std::collections::BTreeSet;
use std::io;
use std::sync::atomic::Ordering::Acquire;
use std::time::{Duration, Instant};

use super::batch::{Batch, Tools};
use super::file::io_buffer;
use super::{Spill, envelope};
use crate::store::entry::{Entry, Tier};
use crate::store::error::Error;
use crate::store::ledger::{runs, shortlist};
use crate::store::marks::spill_mark;
use crate::store::pool::{Stream, ZoneView};
use crate::store::record::Record;
use crate::store::shared::Shared;
use crate::store::units::{ZONE_SIZE, ZoneId};

const TICK: Duration = Duration::from_secs(1);
/// Freed segments that may keep their disk space for reuse while spilling goes on.
const MAX_UNRETURNED: usize = 64;

pub struct Spiller<'a> {
    store: &'a Shared,
    spill: &'a Spill,
    tools: Tools,
    /// Zones to spill, the first to go last.
    queue: Vec<ZoneView>,
    /// Between falling under the spill mark and reaching twice that.
    spilling: bool,
    wrote_at: Instant,
    /// Whether the file has its ballast; `None` if that is not known.
    ballast: Option<bool>,
    /// The last write found the filesystem full.
    disk_full: bool,
    /// Free segments that still hold disk space.
    unreturned: BTreeSet<ZoneId>,
    /// Segments with live records that cannot be read, and so cannot be cleaned.
    stuck: BTreeSet<ZoneId>,
}

impl<'a> Spiller<'a> {
    pub fn new(store: &'a Shared, spill: &'a Spill) -> Self {
        Self {
            store,
            spill,
            tools: Tools::default(),
            queue: Vec::new(),
            spilling: false,
            wrote_at: Instant::now(),
            ballast: None,
            disk_full: false,
            unreturned: BTreeSet::new(),
            stuck: BTreeSet::new(),
        }
    }

    pub fn run(mut self) {
        let store = self.store;
        while !store.closing.load(Acquire) {
            match store.room.watch_spill(|| self.step()) {
                Ok(true) => continue,
                // The keeper decides what this means for the writes that wait.
                Err(_) if store.room.waiting().is_some() => store.pool.changed.ring(),
                _ => {}
            }
            store.room.spiller.wait(TICK);
        }
    }

    /// Returns whether there may be more to do.
    fn step(&mut self) -> Result<bool, Error> {
        self.free_emptied();
        let pool = &self.store.pool;
        let mark = spill_mark(pool.limit());
        // The smallest pools cannot spare twice the mark.
        let stop_at = (2 * mark).min(pool.limit() / 4).max(mark);
        self.spilling = pool.headroom() < if self.spilling { stop_at } else { mark };
        if !self.spilling {
            self.queue = Vec::new();
        }

        // Disk is cheap, so half may be dead, unless the spill is full. One segment
        // is kept back to clean into.
        let full =
            self.spill.ledger.taken() + 1 >= self.spill.max.min(self.spill.ledger.capacity());
        let tight = self.spilling && (full || self.disk_full);
        let cleaned = self.clean(if tight { ZONE_SIZE / 16 } else { ZONE_SIZE / 2 });
        if self.spilling && !full && !(tight && cleaned == Ok(true)) {
            // A disk that has just turned out full is cleaned before any write is refused.
            let outcome = self.spill_oldest();
            return if self.disk_full && !tight {
                Ok(true)
            } else {
                outcome
            };
        }
        if cleaned? {
            return Ok(true);
        }
        if self.wrote_at.elapsed() >= TICK {
            self.tools = Tools::default();
            self.return_space();
            if self.spill.ledger.taken() == 0 {
                self.drop_ballast();
            }
        }
        if self.spilling {
            Err(Error::SpillFull)
        } else {
            Ok(false)
        }
    }

    pub fn free_emptied(&mut self) {
        for segment in self.spill.ledger.take_emptied() {
            if self.spill.generation(segment).is_some() && self.spill.ledger.live(segment) == 0 {
                self.spill.free(segment);
                self.stuck.remove(&segment);
                self.unreturned.insert(segment);
            }
        }
        if self.unreturned.len() > MAX_UNRETURNED {
            self.return_space();
        }
    }

    fn return_space(&mut self) {
        let segments: Vec<ZoneId> = std::mem::take(&mut self.unreturned).into_iter().collect();
        for run in runs(&segments) {
            self.spill.file.release(run);
        }
    }

    /// Fills one segment from the zones that go first: incompressible, then oldest.
    pub fn spill_oldest(&mut self) -> Result<bool, Error> {
        let (store, pool) = (self.store, &self.store.pool);
        let mut tools = std::mem::take(&mut self.tools);
        let mut batch = Batch::new(self.store, self.spill, &mut tools)
            .map_err(|error| self.failed("write", &error))?;
        let mut claims = Vec::new();
        let mut rescanned = false;
        'filling: loop {
            if self.queue.is_empty() && !std::mem::replace(&mut rescanned, true) {
                self.queue = shortlist(pool.views(), |zone| {
                    (zone.stream != Stream::Raw, zone.birth)
                });
                self.queue.reverse();
            }
            let Some(next) = self.queue.pop() else { break };
            // A zone that was released and opened anew is no longer old.
            let Some(mut claim) = pool.claim(next.id, |zone| zone.birth == next.birth) else {
                continue;
            };
            let survivors = store.survey(&mut claim);
            claims.push(claim);
            let claim = &claims[claims.len() - 1];
            for survivor in survivors {
                if !batch.push(survivor, survivor.bytes(claim)) {
                    self.queue.push(next);
                    break 'filling;
                }
            }
        }
        let outcome = if !batch.is_empty() {
            self.take_ballast()
                .and_then(|()| self.commit(batch))
                .map(|()| true)
        } else if pool.in_use() == 0 {
            // Only a full filesystem leaves an empty pool without headroom.
            Err(Error::StateFull)
        } else {
            // The zones are in others' hands, who ring when they are done.
            Ok(!claims.is_empty())
        };
        if outcome.is_err() {
            self.queue.clear();
        }
        self.tools = tools;
        outcome
    }

    /// Fills one segment from those with over `tolerated` dead bytes, if the spill as
    /// a whole is that dead and a segment can be gained.
    pub fn clean(&mut self, tolerated: usize) -> Result<bool, Error> {
        let ledger = &self.spill.ledger;
        let dead = |segment: &ZoneId| ZONE_SIZE.saturating_sub(ledger.live(*segment) as usize);
        let live = self.store.table.usage().bytes(Tier::Spill) as usize;
        if (ledger.taken() * ZONE_SIZE).saturating_sub(live) <= ledger.taken() * tolerated {
            return Ok(false);
        }
        let usable = |segment: &ZoneId| {
            self.spill.generation(*segment).is_some() && !self.stuck.contains(segment)
        };
        let candidates = ledger
            .ids()
            .filter(usable)
            .map(|segment| (segment, dead(&segment)));
        let victims = shortlist(candidates.filter(|victim| victim.1 > tolerated), |victim| {
            ZONE_SIZE - victim.1
        });
        if victims.len() < 2 || victims.iter().map(|victim| victim.1).sum::<usize>() < ZONE_SIZE {
            return Ok(false);
        }

        let mut tools = std::mem::take(&mut self.tools);
        let mut batch = Batch::new(self.store, self.spill, &mut tools)
            .map_err(|error| self.failed("write", &error))?;
        let mut source = io_buffer(ZONE_SIZE).map_err(|error| self.failed("read", &error))?;
        let mut drained = Vec::new();
        for (segment, _) in victims {
            match self.gather(segment, &mut source, &mut batch) {
                Ok(true) => {}
                Ok(false) => break,
                Err(error) => drop(self.failed("read", &error)),
            }
            drained.push(segment);
        }
        if !batch.is_empty() {
            if self.disk_full {
                self.return_space();
                self.drop_ballast();
            }
            self.commit(batch)?;
        }
        self.tools = tools;
        for segment in drained {
            if ledger.live(segment) == 0 {
                self.store.activity.cleaned_segments.add(1);
            } else {
                self.stuck.insert(segment);
            }
        }
        self.free_emptied();
        Ok(true)
    }

    /// Adds a segment's live records to `batch`; returns whether all of them fitted.
    fn gather(
        &self,
        segment: ZoneId,
        source: &mut [u8],
        batch: &mut Batch<'_>,
    ) -> io::Result<bool> {
        let Some(generation) = self.spill.generation(segment) else {
            return Ok(true);
        };
        self.spill.file.read(source, segment.address())?;
        self.store
            .activity
            .spill_read_bytes
            .add(source.len() as u64);
        let mut offset = 0;
        while let Some(len) = envelope::peek_len(&source[offset..]) {
            let address = segment.address() + offset as u64;
            let opened =
                self.spill
                    .cipher
                    .read()
                    .open(&mut source[offset..][..len], generation, offset);
            if let Some((bytes, record)) = opened.zip(opened.and_then(Record::parse)) {
                let survivor = self.store.survivor(record, |entry| match entry {
                    Entry::Spill(extent) if extent.address == address => Some(extent),
                    _ => None,
                });
                if survivor.is_some_and(|survivor| !batch.push(survivor, bytes)) {
                    return Ok(false);
                }
            }
            offset += len;
        }
        Ok(true)
    }

    fn take_ballast(&mut self) -> Result<(), Error> {
        if self.ballast != Some(true) {
            self.return_space();
            self.spill
                .file
                .take_ballast()
                .map_err(|error| self.failed("write", &error))?;
        }
        (self.ballast, self.disk_full) = (Some(true), false);
        Ok(())
    }

    fn drop_ballast(&mut self) {
        if self.ballast.replace(false) != Some(false) {
            self.spill.file.drop_ballast();
        }
    }

    fn commit(&mut self, batch: Batch<'_>) -> Result<(), Error> {
        let segment = self
            .spill
            .ledger
            .take(self.spill.max)
            .ok_or(Error::SpillFull)?;
        self.unreturned.remove(&segment);
        self.wrote_at = Instant::now();
        batch.commit(segment).map_err(|error| {
            self.spill.free(segment);
            self.unreturned.insert(segment);
            self.return_space();
            self.failed("write", &error)
        })
    }

    fn failed(&mut self, action: &str, error: &io::Error) -> Error {
        self.store.activity.spill_errors.add(1);
        log::error!("{}: cannot {action} the spill: {error}", self.store.name);
        match error.kind() {
            io::ErrorKind::StorageFull
            | io::ErrorKind::QuotaExceeded
            | io::ErrorKind::FileTooLarge => {
                self.disk_full = true;
                Error::SpillFull
            }
            _ => Error::SpillFailed,
        }
    }
}
