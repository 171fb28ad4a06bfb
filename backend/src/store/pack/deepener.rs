//! Packing one zone deeply: regrouping its cold pages, then publishing the results.

use std::sync::Arc;

use super::repacker::Repacker;
use super::staged::Staged;
use crate::codec::deep::{GROUP_BYTES, Grouper};
use crate::codec::dense::Effort;
use crate::store::activity::DeepActivity;
use crate::store::format::entry::{Entry, MAX_DEEP_RECORD, Packing};
use crate::store::pool::live_records::LiveRecord;
use crate::store::pool::waiters::Waiters;
use crate::store::pool::zone_state::{Stream, ZONE_HEADER};
use crate::store::pool::zones::{Appender, Claim, NoRoom, Pool};
use crate::store::table::index::Index;
use crate::store::units::ZONE_SIZE;

/// The end of a zone gets a smaller group that fits it, unless it is shorter than this.
const MIN_TAIL: usize = 3 << 10;

/// A zone's live records, by what becomes of them.
#[derive(Default)]
pub struct Sorted {
    /// Read lately, so they stay at the packed level.
    hot: Vec<LiveRecord>,
    /// Deep already, and with no dead page.
    whole: Vec<LiveRecord>,
    cold: Vec<LiveRecord>,
}

impl Sorted {
    /// Whether too little is cold to be worth moving the rest.
    pub fn is_mostly_hot(&self) -> bool {
        let pages = |records: &[LiveRecord]| {
            records
                .iter()
                .map(|live| usize::from(live.pages()))
                .sum::<usize>()
        };
        pages(&self.hot) > 7 * (pages(&self.cold) + pages(&self.whole))
    }

    /// The dictionary that most of the cold records have. It was chosen for these very pages.
    pub fn dictionary(&self) -> Option<Packing> {
        let users = |packing: Packing| {
            self.cold
                .iter()
                .filter(|live| live.extent.packing == packing)
                .count()
        };
        Packing::dictionaries()
            .filter(|&packing| users(packing) > 0)
            .max_by_key(|&packing| users(packing))
    }
}

pub struct Deepener {
    index: Arc<Index>,
    pool: Arc<Pool>,
    waiters: Arc<Waiters>,
    activity: Arc<DeepActivity>,
    repacker: Repacker,
}

impl Deepener {
    pub fn new(
        index: Arc<Index>,
        pool: Arc<Pool>,
        waiters: Arc<Waiters>,
        activity: Arc<DeepActivity>,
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

    /// With `spares_hot`, pages that were read lately are kept out of the deep level.
    pub fn sort(&self, claim: &mut Claim<'_>, spares_hot: bool) -> Sorted {
        let mut sorted = Sorted::default();
        for live in LiveRecord::in_zone(self.index.table(), claim) {
            if live.extent.is_deep() && live.pages() == live.extent.pages {
                sorted.whole.push(live);
                continue;
            }
            let is_hot = |slot| {
                spares_hot && !live.extent.is_deep() && self.index.recent_reads.contains(slot)
            };
            // The guest may read meanwhile, so each slot is asked about once.
            let hot = live.only(is_hot);
            sorted.cold.extend(live.only(|slot| {
                !hot.iter()
                    .flat_map(LiveRecord::slots)
                    .any(|hot| hot == slot)
            }));
            sorted.hot.extend(hot);
        }
        sorted
    }

    /// Packs the cold pages in groups, and changes nothing in the store. It takes no lock
    /// that a writer waits for. `room` is what the open deep zone has. `None` if it was
    /// told to give up.
    pub fn compress(
        &mut self,
        claim: &Claim<'_>,
        sorted: &mut Sorted,
        packing: Packing,
        mut room: usize,
        give_up: impl Fn() -> bool,
    ) -> Option<Staged> {
        let after = |room: usize, len: usize| {
            room.checked_sub(len)
                .unwrap_or(ZONE_SIZE - ZONE_HEADER - len)
        };
        room = sorted
            .whole
            .iter()
            .fold(room, |room, live| after(room, live.extent.len()));
        let (mut grouper, mut groups, mut all) =
            (Grouper::default(), Vec::new(), Staged::default());
        let mut cold = std::mem::take(&mut sorted.cold).into_iter();
        while !give_up() {
            if !grouper.is_full()
                && let Some(live) = cold.next()
            {
                if self.add(&mut grouper, &live, claim).is_none() {
                    // It is damaged, and moves as it is.
                    sorted.hot.push(live);
                }
                continue;
            }
            let bytes = if room < MIN_TAIL {
                GROUP_BYTES
            } else {
                room.min(GROUP_BYTES)
            };
            let Some(mut sources) = groups.pop().or_else(|| grouper.next_group(bytes)) else {
                return Some(all);
            };
            let record = self.repacker.pack(&sources, claim, packing, Effort::DEEP)?;
            if record.len() > MAX_DEEP_RECORD {
                // They had leaned on other pages of their old records.
                groups.extend([sources.split_off(sources.len() / 2), sources]);
            } else {
                room = after(room, record.len());
                all.replace(sources, record);
            }
        }
        None
    }

    /// Adds each page of `live` by itself. `None` if it is damaged.
    fn add(
        &mut self,
        grouper: &mut Grouper<LiveRecord>,
        live: &LiveRecord,
        claim: &Claim<'_>,
    ) -> Option<()> {
        let share = live.extent.share() as usize;
        let packed_len = if live.extent.is_deep() {
            share + share / 6
        } else {
            share
        };
        for (slot, page) in live.slots().zip(self.repacker.unpack(live, claim)?) {
            grouper.add(live.only(|only| only == slot)?, page, packed_len);
        }
        Some(())
    }

    /// Puts what [`Self::compress`] made in the pool with the rest, and points the slots there.
    pub fn publish(
        &mut self,
        claim: Claim<'_>,
        sorted: &Sorted,
        all: &Staged,
        packing: Packing,
    ) -> Result<(), NoRoom> {
        let (index, pool) = (&*self.index, &*self.pool);
        let _reserve = pool.lock_reserve();
        let who = match pool.headroom() == 0 && self.waiters.is_up_to_packing() {
            true => Appender::LastResort,
            false => Appender::Mover,
        };
        let birth = claim.view.birth;
        let put = |sources: &[LiveRecord], record: &[u8], packing: Packing, stream: Stream| {
            let pages = sources.iter().map(LiveRecord::pages).sum();
            let copy = pool.append(record, (pages, packing), (stream, birth), who)?;
            for source in sources {
                source.point_to(index, Entry::Pool(copy.extent));
            }
            Ok(u64::from(pages))
        };
        let mut carry = |live: &LiveRecord| {
            let stream = if live.extent.is_deep() {
                Stream::Deep
            } else {
                Stream::Packed
            };
            let record = self.repacker.trim(live, live.bytes(&claim));
            record.map_or(Ok(0), |record| {
                put(
                    std::slice::from_ref(live),
                    record,
                    live.extent.packing,
                    stream,
                )
            })
        };
        sorted
            .whole
            .iter()
            .try_for_each(|live| carry(live).map(drop))?;
        for (sources, record) in all
            .iter()
            .filter_map(|(sources, record)| Some((sources, record?)))
        {
            self.activity
                .packed_pages
                .add(put(sources, record, packing, Stream::Deep)?);
        }
        sorted
            .hot
            .iter()
            .try_for_each(|live| carry(live).map(drop))?;
        // The zone goes back before the next mover may count on the reserve.
        drop(claim);
        Ok(())
    }
}
