//! Packing one zone: compressing its records anew, then publishing the results.

use std::sync::Arc;

use super::repacker::Repacker;
use super::staged::Staged;
use crate::codec::dense::{Effort, group_len};
use crate::store::activity::Activity;
use crate::store::format::entry::{Entry, Extent, Packing};
use crate::store::pool::live_records::LiveRecord;
use crate::store::pool::waiters::Waiters;
use crate::store::pool::zone_state::Stream;
use crate::store::pool::zones::{Appender, Claim, NoRoom, Pool};
use crate::store::table::index::Index;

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
    ) -> Option<Staged> {
        let mut all = Staged::default();
        while !records.is_empty() {
            if give_up() {
                return None;
            }
            let fresh = records.iter().take_while(|live| live.extent.pages == 1);
            let (group, rest) = records.split_at(group_len(fresh.map(|live| live.extent.len())));
            let before: usize = group.iter().map(|live| live.extent.len()).sum();
            let packed = self.repacker.pack(group, claim, packing, Effort::PACKED);
            match packed.filter(|record| record.len() < before - before / 32) {
                Some(record) => all.replace(group.to_vec(), record),
                None => group.iter().for_each(|live| all.keep(live.clone())),
            }
            records = rest;
        }
        Some(all)
    }

    /// Puts what [`Self::compress`] made in the pool, and points the slots there.
    pub fn publish(&self, claim: Claim<'_>, all: &Staged, packing: Packing) -> Result<(), NoRoom> {
        let (index, pool) = (&*self.index, &*self.pool);
        let is_unchanged = |(_, record): (_, Option<_>)| record.is_none();
        // What stays incompressible stays in its zone, which is then still the first to spill.
        let stays = claim.view.stream == Stream::Raw && all.iter().any(is_unchanged)
            // With no room beside it, the zone must be emptied if it is to gain anything.
            && (pool.headroom() > 0 || all.iter().all(is_unchanged));
        let _reserve = pool.lock_reserve();
        let who = if stays {
            Appender::Background
        } else if pool.headroom() == 0 && self.waiters.is_up_to_packing() {
            Appender::LastResort
        } else {
            Appender::Mover
        };
        for (sources, record) in all.iter() {
            let first = &sources[0];
            let unchanged = first.extent.packing.max(Packing::PLAIN);
            let (record, shape) = match record {
                Some(record) => (
                    record,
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
}
