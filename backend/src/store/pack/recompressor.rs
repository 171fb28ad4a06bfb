//! Packing one zone: compressing its records anew, then publishing the results.

use std::sync::Arc;

use super::repacker::Repacker;
use crate::codec::dense::group_len;
use crate::store::activity::Activity;
use crate::store::format::entry::{Entry, Extent, Packing};
use crate::store::pool::live_records::LiveRecord;
use crate::store::pool::waiters::Waiters;
use crate::store::pool::zone_state::Stream;
use crate::store::pool::zones::{Appender, Claim, NoRoom, Pool};
use crate::store::table::index::Index;

/// What some neighbouring records become.
pub struct Packed {
    sources: Vec<LiveRecord>,
    /// `None` leaves the one source as it is.
    record: Option<Vec<u8>>,
}

pub struct Recompressor {
    index: Arc<Index>,
    pool: Arc<Pool>,
    waiters: Arc<Waiters>,
    activity: Arc<Activity>,
    repacker: Repacker,
}

impl Recompressor {
    pub fn new(
        index: Arc<Index>,
        pool: Arc<Pool>,
        waiters: Arc<Waiters>,
        activity: Arc<Activity>,
        repacker: Repacker,
    ) -> Self {
        Self {
            index,
            pool,
            waiters,
            activity,
            repacker,
        }
    }

    pub fn release_memory(&mut self) {
        self.repacker.release_memory();
    }

    /// Packs the live records of a zone in groups, and changes nothing in the store.
    /// It takes no lock that a writer waits for. `None` if it was told to give up.
    pub fn compress(
        &mut self,
        claim: &Claim<'_>,
        mut records: &[LiveRecord],
        packing: Packing,
        give_up: impl Fn() -> bool,
    ) -> Option<Vec<Packed>> {
        let mut all = Vec::new();
        while !records.is_empty() {
            if give_up() {
                return None;
            }
            let fresh = records.iter().take_while(|live| live.extent.pages == 1);
            let (group, rest) = records.split_at(group_len(fresh.map(|live| live.extent.len())));
            let sources: Vec<_> = group
                .iter()
                .map(|live| (*live, live.bytes(claim)))
                .collect();
            let before: usize = group.iter().map(|live| live.extent.len()).sum();
            let packed = self.repacker.pack(&sources, packing);
            match packed.filter(|record| record.len() < before - before / 32) {
                Some(record) => all.push(Packed {
                    sources: group.to_vec(),
                    record: Some(record.to_vec()),
                }),
                None => all.extend(group.iter().map(|&live| Packed {
                    sources: vec![live],
                    record: None,
                })),
            }
            records = rest;
        }
        Some(all)
    }

    /// Puts what [`Self::compress`] made in the pool, and points the slots there.
    pub fn publish(
        &self,
        claim: Claim<'_>,
        all: &[Packed],
        packing: Packing,
    ) -> Result<(), NoRoom> {
        let (index, pool) = (&*self.index, &*self.pool);
        let is_unchanged = |packed: &Packed| packed.record.is_none();
        // What stays incompressible stays in its zone, which is then still the first to spill.
        let stays = claim.view.stream == Stream::Raw && all.iter().any(is_unchanged)
            // With no room beside it, the zone must be emptied if it is to gain anything.
            && (pool.headroom() > 0 || all.iter().all(is_unchanged));
        let _reserve = pool.lock_reserve();
        let who = if stays {
            Appender::Background
        } else if self.is_last_resort() {
            Appender::LastResort
        } else {
            Appender::Mover
        };
        for Packed { sources, record } in all {
            let first = &sources[0];
            let unchanged = first.extent.packing.max(Packing::PLAIN);
            let (record, shape) = match record {
                Some(record) => (
                    &record[..],
                    (sources.iter().map(LiveRecord::pages).sum(), packing),
                ),
                None if stays => {
                    let in_place = Extent {
                        packing: unchanged,
                        ..first.extent
                    };
                    pool.allocator.add(in_place.zone(), first.live_bytes());
                    first.point_to(index, Entry::Pool(in_place));
                    continue;
                }
                None => (first.bytes(&claim), (first.extent.pages, unchanged)),
            };
            let copy = pool.append(record, shape, (Stream::Packed, claim.view.birth), who)?;
            let entry = Entry::Pool(copy.extent);
            let moved: usize = sources
                .iter()
                .map(|source| source.point_to(index, entry))
                .sum();
            (moved..shape.0.into()).for_each(|_| index.retire(entry));
            self.activity.packed_pages.add(moved as u64);
        }
        claim.mark_packed();
        // The zone goes back before the next mover may count on the reserve.
        drop(claim);
        Ok(())
    }

    /// Whether a write waits for room that spilling cannot make.
    fn is_last_resort(&self) -> bool {
        let waiting = self.waiters.waiting();
        self.pool.headroom() == 0
            && waiting.is_some_and(|last| self.waiters.beyond_spilling(last).is_some())
    }
}
