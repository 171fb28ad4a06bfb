//! Moving records a segment at a time: from the pool to the spill, within the spill,
//! and back. The spiller says which is due.

use std::cmp::Reverse;
use std::sync::Arc;

use memmap2::MmapMut;

use super::batch::Batch;
use super::file::io_buffer;
use super::segment_reader::SegmentReader;
use super::segments::Spill;
use super::space::Space;
use crate::store::activity::Activity;
use crate::store::error::Error;
use crate::store::format::entry::{Entry, Tier};
use crate::store::pack::repacker::Repacker;
use crate::store::pool::live_records::LiveRecord;
use crate::store::pool::shortlist::shortlist;
use crate::store::pool::zone_state::{Stream, ZoneView};
use crate::store::pool::zones::{Appender, Pool};
use crate::store::table::index::Index;
use crate::store::units::{Birth, ZONE_SIZE, ZoneId};

/// Which zones are spilled, after the incompressible ones.
#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Order {
    Oldest,
    /// For a loop that the pool cannot hold.
    Newest,
}

pub struct SpillMover {
    index: Arc<Index>,
    pool: Arc<Pool>,
    spill: Arc<Spill>,
    activity: Arc<Activity>,
    pub space: Space,
    reader: SegmentReader,
    repacker: Repacker,
    buffer: Option<MmapMut>,
    /// Zones to spill in each [`Order`], the first to go last.
    queues: [Vec<ZoneView>; 2],
    /// Segments to bring back, the first to go last.
    returning: Vec<ZoneId>,
    /// The age that they get.
    returning_birth: Birth,
    /// Segments spilled so far.
    spilled: u64,
}

impl SpillMover {
    pub fn new(
        name: String,
        index: Arc<Index>,
        pool: Arc<Pool>,
        spill: Arc<Spill>,
        activity: Arc<Activity>,
        repacker: Repacker,
    ) -> Self {
        Self {
            space: Space::new(name, spill.clone(), activity.clone()),
            reader: SegmentReader {
                index: index.clone(),
                spill: spill.clone(),
                activity: activity.clone(),
            },
            index,
            pool,
            spill,
            activity,
            repacker,
            buffer: None,
            queues: Default::default(),
            returning: Vec::new(),
            returning_birth: Birth(0),
            spilled: 0,
        }
    }

    /// The zones that were next to spill may not be by the time that spilling starts again.
    pub fn forget_queues(&mut self) {
        self.queues = Default::default();
    }

    pub fn release_memory(&mut self) {
        self.buffer = None;
        self.repacker.release_memory();
    }

    /// Fills one segment from the pool. Returns whether there may be more to do.
    pub fn spill(&mut self, order: Order) -> Result<bool, Error> {
        let (pool, space) = (&*self.pool, &mut self.space);
        let mut batch = Batch::new(
            &self.index,
            &self.spill,
            &mut self.buffer,
            &mut self.repacker,
        )
        .map_err(|error| space.failed("write", &error))?;
        let mut queue = std::mem::take(&mut self.queues[order as usize]);
        let mut claims = Vec::new();
        let mut rescanned = false;
        'filling: loop {
            if queue.is_empty() && !std::mem::replace(&mut rescanned, true) {
                queue = shortlist(pool.views(), |zone| {
                    let is_compressed = zone.stream != Stream::Raw;
                    match order {
                        Order::Oldest => (is_compressed, false, zone.birth.0),
                        Order::Newest => (is_compressed, zone.open, !zone.birth.0),
                    }
                });
                queue.reverse();
            }
            let Some(next) = queue.pop() else { break };
            // A zone that was released and opened anew is no longer old.
            let Some(mut claim) = pool.claim(next.id, |zone| zone.birth == next.birth) else {
                continue;
            };
            let records = LiveRecord::in_zone(self.index.table(), &mut claim);
            claims.push(claim);
            let claim = &claims[claims.len() - 1];
            for live in records {
                if !batch.push(&live, live.bytes(claim)) {
                    queue.push(next);
                    break 'filling;
                }
            }
        }
        let worked = if !batch.is_empty() {
            space.write_spilled(batch)?;
            true
        } else if pool.in_use() == 0 {
            // Only a full filesystem leaves an empty pool without headroom.
            return Err(Error::StateFull);
        } else {
            // The zones are in others' hands, who ring when they are done.
            !claims.is_empty()
        };
        self.queues[order as usize] = queue;
        // While the pool is drained, the guest may refill half of what is freed.
        self.spilled += u64::from(worked);
        if worked && self.spilled.is_multiple_of(2) {
            pool.limit.tighten();
        }
        Ok(worked)
    }

    /// Fills one segment from those with over `tolerated` dead bytes, if the spill as
    /// a whole is that dead and a segment can be gained. Returns whether it did.
    pub fn clean(&mut self, tolerated: usize) -> Result<bool, Error> {
        let (allocator, space) = (&*self.spill.allocator, &mut self.space);
        let live = self.index.table().usage().bytes(Tier::Spill) as usize;
        if (allocator.taken() * ZONE_SIZE).saturating_sub(live) <= allocator.taken() * tolerated {
            return Ok(false);
        }
        let candidates = allocator
            .ids()
            .filter(|&segment| space.is_movable(segment))
            .map(|segment| {
                (
                    segment,
                    ZONE_SIZE.saturating_sub(allocator.live(segment) as usize),
                )
            })
            .filter(|&(_, dead)| dead > tolerated);
        let victims = shortlist(candidates, |&(_, dead)| Reverse(dead));
        if victims.len() < 2 || victims.iter().map(|&(_, dead)| dead).sum::<usize>() < ZONE_SIZE {
            return Ok(false);
        }

        let mut batch = Batch::new(
            &self.index,
            &self.spill,
            &mut self.buffer,
            &mut self.repacker,
        )
        .map_err(|error| space.failed("write", &error))?;
        let mut source = io_buffer(ZONE_SIZE).map_err(|error| space.failed("read", &error))?;
        let mut drained = Vec::new();
        for (segment, _) in victims {
            match self
                .reader
                .offer(segment, &mut source, |live, bytes| batch.push(&live, bytes))
            {
                Ok(true) => {}
                Ok(false) => break,
                Err(error) => drop(space.failed("read", &error)),
            }
            drained.push(segment);
        }
        if !batch.is_empty() {
            space.write_cleaned(batch)?;
        }
        for segment in drained {
            if space.note_drained(segment) {
                self.activity.cleaned_segments.add(1);
            }
        }
        space.free_emptied();
        Ok(true)
    }

    /// Moves the segment that was written last back to the pool. Returns whether there
    /// may be more to do.
    pub fn refill(&mut self) -> bool {
        let (pool, spill) = (&*self.pool, &*self.spill);
        if self.returning.is_empty() {
            let segments = spill
                .allocator
                .ids()
                .filter(|&id| self.space.is_movable(id));
            self.returning =
                shortlist(segments, |&id| Reverse(spill.generation(id).map(|it| it.0)));
            self.returning.reverse();
            // They left the pool as its oldest, and come back as such.
            let oldest = pool.views().map(|zone| zone.birth).min();
            self.returning_birth = oldest.unwrap_or_else(Birth::now);
        }
        let (Some(id), Ok(mut buffer)) = (self.returning.pop(), io_buffer(ZONE_SIZE)) else {
            return false;
        };
        let mut put = |live: &LiveRecord, record: &[u8]| {
            let shape = (live.pages(), live.extent.packing);
            let kind = (Stream::of_moved(shape, record.len()), self.returning_birth);
            let Ok(copy) = pool.append(record, shape, kind, Appender::Background) else {
                return false;
            };
            let pages = live.point_to(&self.index, Entry::Pool(copy.extent));
            self.activity.refilled_pages.add(pages as u64);
            true
        };
        let had_room = self.reader.offer(id, &mut buffer, |live, bytes| {
            self.repacker.trim(&live, bytes, &mut put)
        });
        match had_room {
            Ok(true) => {}
            Ok(false) => return false,
            Err(error) => drop(self.space.failed("read", &error)),
        }
        self.space.note_drained(id);
        true
    }
}
