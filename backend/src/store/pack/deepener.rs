//! Packing one zone deeply: regrouping its cold pages, then publishing the results.

use std::sync::Arc;

use super::repacker::Repacker;
use super::staged::Staged;
use crate::codec::deep::{GROUP_BYTES, Grouper};
use crate::codec::dense::Effort;
use crate::store::activity::DeepActivity;
use crate::store::format::entry::{Entry, MAX_DEEP_RECORD, Packing};
use crate::store::pool::fruitless::MAX_DEEP_MOVE;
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

    pub fn has_hot(&self) -> bool {
        !self.hot.is_empty()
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

/// What a zone's records become.
#[derive(Default)]
pub struct Regrouped {
    deep: Staged,
    hot: Staged,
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

    /// Packs the cold pages in groups, and takes no lock that a writer waits for. `room` is
    /// what the open deep zone has. `None` if that gains too little, a record is damaged,
    /// or it was told to give up.
    pub fn compress(
        &mut self,
        claim: &Claim<'_>,
        sorted: &Sorted,
        packing: Packing,
        mut room: usize,
        give_up: impl Fn() -> bool,
    ) -> Option<Regrouped> {
        let after = |room: usize, len: usize| {
            room.checked_sub(len)
                .unwrap_or(ZONE_SIZE - ZONE_HEADER - len)
        };
        let Regrouped { mut deep, mut hot } = Regrouped::default();
        for live in &sorted.whole {
            room = after(room, live.extent.len());
            deep.keep(live.clone());
        }
        let (mut grouper, mut halves, mut cold) =
            (Grouper::default(), Vec::new(), sorted.cold.iter());
        loop {
            if give_up() || deep.len() > MAX_DEEP_MOVE {
                return None;
            } else if !grouper.is_full()
                && let Some(live) = cold.next()
            {
                self.add(&mut grouper, live, claim)?;
                continue;
            }
            let bytes = if room < MIN_TAIL {
                GROUP_BYTES
            } else {
                room.min(GROUP_BYTES)
            };
            let Some(mut sources) = halves.pop().or_else(|| grouper.next_group(bytes)) else {
                break;
            };
            let record = self.repacker.pack(&sources, claim, packing, Effort::DEEP)?;
            if record.len() > MAX_DEEP_RECORD {
                // They had leaned on other pages of their old records.
                halves.extend([sources.split_off(sources.len() / 2), sources]);
            } else {
                room = after(room, record.len());
                deep.replace(sources, record);
            }
        }
        for live in &sorted.hot {
            if live.pages() == live.extent.pages {
                hot.keep(live.clone());
            } else {
                let record = self.repacker.pack(
                    std::slice::from_ref(live),
                    claim,
                    live.extent.packing,
                    Effort::PACKED,
                )?;
                hot.replace(vec![live.clone()], record);
            }
        }
        (deep.len() + hot.len() <= MAX_DEEP_MOVE).then_some(Regrouped { deep, hot })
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

    /// Puts what [`Self::compress`] made in the pool, and points the slots there.
    pub fn publish(
        &self,
        claim: Claim<'_>,
        regrouped: &Regrouped,
        packing: Packing,
    ) -> Result<(), NoRoom> {
        let (index, pool) = (&*self.index, &*self.pool);
        let _reserve = pool.lock_reserve();
        let is_full = pool.headroom() == 0;
        let who = match is_full && self.waiters.is_up_to_packing() {
            true => Appender::LastResort,
            false => Appender::Mover,
        };
        let deep = regrouped.deep.iter().map(|record| (record, false));
        for ((sources, made), is_hot) in
            deep.chain(regrouped.hot.iter().map(|record| (record, true)))
        {
            let (pages, record) = (
                sources.iter().map(LiveRecord::pages).sum(),
                made.unwrap_or(sources[0].bytes(&claim)),
            );
            let is_regrouped = made.is_some() && !is_hot;
            let packing = if is_regrouped {
                packing
            } else {
                sources[0].extent.packing
            };
            // The reserve is one zone, so a full pool cannot open one for each stream.
            let stream = match is_hot && !is_full {
                true => Stream::of_packed(pages, record.len()),
                false => Stream::Deep,
            };
            let copy = pool.append(record, (pages, packing), (stream, claim.view.birth), who)?;
            for source in sources {
                source.point_to(index, Entry::Pool(copy.extent));
            }
            self.activity
                .packed_pages
                .add(if is_regrouped { pages.into() } else { 0 });
        }
        // The zone goes back before the next mover may count on the reserve.
        drop(claim);
        Ok(())
    }
}
