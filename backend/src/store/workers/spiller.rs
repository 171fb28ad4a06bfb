//! The thread that writes the spill: it moves the oldest records out of the pool
//! ahead of need, packs segments that are mostly dead, and brings records back when
//! the pool has room to spare.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::io;
use std::time::{Duration, Instant};

use crate::store::allocator::runs;
use crate::store::error::Error;
use crate::store::format::entry::Tier;
use crate::store::pool::live_records::LiveRecord;
use crate::store::pool::shortlist::shortlist;
use crate::store::pool::watermarks::spill_mark;
use crate::store::pool::zones::{Stream, ZoneView};
use crate::store::shared::Shared;
use crate::store::spill::batch::{Batch, Tools};
use crate::store::spill::file::io_buffer;
use crate::store::spill::segment_reader::Segment;
use crate::store::spill::segments::Spill;
use crate::store::units::{Birth, ZONE_SIZE, ZoneId};

const TICK: Duration = Duration::from_secs(1);
/// Freed segments that may keep their disk space for reuse while spilling goes on.
const MAX_UNRETURNED: usize = 64;

pub struct Spiller<'a> {
    store: &'a Shared,
    spill: &'a Spill,
    tools: Tools,
    /// Zones to spill, the first to go last: the oldest, and the newest.
    queues: [Vec<ZoneView>; 2],
    /// Segments to bring back, the first to go last, and the age that they get.
    returning: (Vec<ZoneId>, Birth),
    /// Segments spilled so far.
    spilled: u64,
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
            tools: Tools::new(store),
            queues: Default::default(),
            returning: (Vec::new(), Birth(0)),
            spilled: 0,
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
        while !store.signals.is_closing() {
            match store.waiters.track_spilling(|| self.step()) {
                Ok(true) => continue,
                // The cleaner decides what this means for the writes that wait.
                Err(_) if store.waiters.waiting().is_some() => store.signals.cleaner.ring(),
                _ => {}
            }
            store.signals.spiller.wait(TICK);
        }
    }

    /// Returns whether there may be more to do.
    fn step(&mut self) -> Result<bool, Error> {
        self.free_emptied();
        let pool = &self.store.pool;
        let mark = spill_mark(pool.limit.goal());
        // The smallest pools cannot spare twice the mark.
        let stop_at = (2 * mark).min(pool.limit.goal() / 4).max(mark);
        self.spilling = pool.room_under_cap() < if self.spilling { stop_at } else { mark };
        if !self.spilling {
            self.queues = Default::default();
        }

        // Disk is cheap, so half may be dead, unless the spill is full. One segment
        // is kept back to clean into.
        let full =
            self.spill.allocator.taken() + 1 >= self.spill.max.min(self.spill.allocator.capacity());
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
        // Stopping two zones short of the spiller's own mark, it undoes none of that work.
        if self.store.tuning.refills() && pool.room_under_cap() > 2 * mark + 2 && self.refill() {
            return Ok(true);
        }
        if self.wrote_at.elapsed() >= TICK {
            self.tools = Tools::new(self.store);
            self.return_space();
            if self.spill.allocator.taken() == 0 {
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
        for segment in self.spill.allocator.take_emptied() {
            if self.spill.generation(segment).is_some() && self.spill.allocator.live(segment) == 0 {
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
    /// In a loop that the pool cannot hold, the newest mostly go instead.
    pub fn spill_oldest(&mut self) -> Result<bool, Error> {
        let (store, pool) = (self.store, &self.store.pool);
        let mut tools = std::mem::replace(&mut self.tools, Tools::new(self.store));
        let mut batch = Batch::new(self.store, self.spill, &mut tools)
            .map_err(|error| self.failed("write", &error))?;
        let oldest = store.tuning.draw_turnover();
        let mut queue = std::mem::take(&mut self.queues[usize::from(!oldest)]);
        let mut claims = Vec::new();
        let mut rescanned = false;
        'filling: loop {
            if queue.is_empty() && !std::mem::replace(&mut rescanned, true) {
                queue = shortlist(pool.views(), |zone| {
                    let order = if oldest { zone.birth.0 } else { !zone.birth.0 };
                    (zone.stream != Stream::Raw, !oldest && zone.open, order)
                });
                queue.reverse();
            }
            let Some(next) = queue.pop() else { break };
            // A zone that was released and opened anew is no longer old.
            let Some(mut claim) = pool.claim(next.id, |zone| zone.birth == next.birth) else {
                continue;
            };
            let records = LiveRecord::in_zone(store.index.table(), &mut claim);
            claims.push(claim);
            let claim = &claims[claims.len() - 1];
            for live in records {
                if !batch.push(live, live.bytes(claim)) {
                    queue.push(next);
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
        if outcome.is_ok() {
            self.queues[usize::from(!oldest)] = queue;
        }
        // While the pool is drained, the guest may refill half of what is freed.
        self.spilled += u64::from(outcome == Ok(true));
        if outcome == Ok(true) && self.spilled.is_multiple_of(2) {
            pool.limit.tighten();
        }
        self.tools = tools;
        outcome
    }

    /// Fills one segment from those with over `tolerated` dead bytes, if the spill as
    /// a whole is that dead and a segment can be gained.
    pub fn clean(&mut self, tolerated: usize) -> Result<bool, Error> {
        let allocator = &self.spill.allocator;
        let dead = |segment: &ZoneId| ZONE_SIZE.saturating_sub(allocator.live(*segment) as usize);
        let live = self.store.index.table().usage().bytes(Tier::Spill) as usize;
        if (allocator.taken() * ZONE_SIZE).saturating_sub(live) <= allocator.taken() * tolerated {
            return Ok(false);
        }
        let candidates = allocator
            .ids()
            .filter(|&segment| self.is_movable(segment))
            .map(|segment| (segment, dead(&segment)));
        let victims = shortlist(candidates.filter(|victim| victim.1 > tolerated), |victim| {
            ZONE_SIZE - victim.1
        });
        if victims.len() < 2 || victims.iter().map(|victim| victim.1).sum::<usize>() < ZONE_SIZE {
            return Ok(false);
        }

        let mut tools = std::mem::replace(&mut self.tools, Tools::new(self.store));
        let mut batch = Batch::new(self.store, self.spill, &mut tools)
            .map_err(|error| self.failed("write", &error))?;
        let mut source = io_buffer(ZONE_SIZE).map_err(|error| self.failed("read", &error))?;
        let mut drained = Vec::new();
        for (segment, _) in victims {
            match self
                .segment(segment)
                .offer(&mut source, |live, bytes| batch.push(live, bytes))
            {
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
            if allocator.live(segment) == 0 {
                self.store.activity.cleaned_segments.add(1);
            } else {
                self.stuck.insert(segment);
            }
        }
        self.free_emptied();
        Ok(true)
    }

    fn segment(&self, id: ZoneId) -> Segment<'a> {
        Segment {
            store: self.store,
            spill: self.spill,
            id,
        }
    }

    fn is_movable(&self, segment: ZoneId) -> bool {
        self.spill.generation(segment).is_some() && !self.stuck.contains(&segment)
    }

    /// Moves the segment that was written last back to the pool. Returns whether there
    /// may be more to do.
    pub fn refill(&mut self) -> bool {
        let (pool, spill) = (&self.store.pool, self.spill);
        if self.returning.0.is_empty() {
            let segments = spill.allocator.ids().filter(|&id| self.is_movable(id));
            let newest = shortlist(segments, |&id| Reverse(spill.generation(id).map(|it| it.0)));
            // They left the pool as its oldest, and come back as such.
            let birth = pool.views().map(|zone| zone.birth).min();
            self.returning = (
                newest.into_iter().rev().collect(),
                birth.unwrap_or_else(Birth::now),
            );
        }
        let (Some(id), Ok(mut buffer)) = (self.returning.0.pop(), io_buffer(ZONE_SIZE)) else {
            return false;
        };
        let outcome =
            self.segment(id)
                .refill(&mut buffer, &mut self.tools.repacker, self.returning.1);
        match outcome {
            Ok(true) => {}
            Ok(false) => return false,
            Err(error) => drop(self.failed("read", &error)),
        }
        if spill.allocator.live(id) > 0 {
            self.stuck.insert(id);
        }
        true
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
            .allocator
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
