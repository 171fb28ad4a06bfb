//! Which zone is next to be packed deeply.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use crate::store::pool::fruitless::{DEEP_SLACK, Fruitless};
use crate::store::pool::shortlist::shortlist;
use crate::store::pool::zone_state::{Stream, ZoneView};
use crate::store::pool::zones::{Claim, Pool};
use crate::store::table::index::Index;
use crate::store::units::{Birth, ZONE_SIZE, ZoneId};

/// A read is remembered for at least this long, however short the age.
const MIN_PERIOD: Duration = Duration::from_secs(1);
/// A deep zone is packed again with this much dead space, or less for a write that waits.
const MAX_DEAD: usize = ZONE_SIZE / 8;
/// An open zone with less is left to fill.
const MIN_OPEN_BYTES: u32 = 16 << 10;
/// Deep packing takes about this long to free a zone. A guest that fills them faster outruns
/// it, and the work would only be spilled.
const LULL: Duration = Duration::from_secs(5);
/// A guest that reads so many more pages in that time is not done with the others either.
const LULL_READS: u64 = 256;

pub struct DeepQueue {
    /// The oldest last.
    zones: Vec<ZoneView>,
    /// Zones that were too hot. They get another try in the next period.
    passed_over: BTreeSet<(ZoneId, Birth)>,
    pub fruitless: Fruitless,
    /// What was read before this is not known.
    started: Instant,
    period_began: Instant,
    /// A measure of what the guest has done so far, and when it was last seen to change.
    activity: (u64, Instant),
}

impl Default for DeepQueue {
    fn default() -> Self {
        Self {
            zones: Vec::new(),
            passed_over: BTreeSet::new(),
            fruitless: Fruitless::default(),
            started: Instant::now(),
            period_began: Instant::now(),
            activity: (0, Instant::now()),
        }
    }
}

impl DeepQueue {
    /// Forgets the reads that are older than `after`, as far as it can tell them.
    pub fn age_reads(&mut self, index: &Index, after: Duration) {
        if self.period_began.elapsed() >= after.max(MIN_PERIOD) {
            index.recent_reads.start_period(index.table());
            self.period_began = Instant::now();
            self.passed_over.clear();
        }
    }

    pub fn pass_over(&mut self, zone: &ZoneView) {
        self.passed_over.insert((zone.id, zone.birth));
    }

    fn is_lull(&mut self, pool: &Pool, index: &Index) -> bool {
        let activity = pool.opened_by_guest.get() + index.recent_reads.inserted() / LULL_READS;
        if activity != self.activity.0 {
            self.activity = (activity, Instant::now());
        }
        self.activity.1.elapsed() >= LULL
    }

    /// How long it is until a zone may be due that was not `ago`, if the guest does nothing.
    pub fn next_due(
        &self,
        pool: &Pool,
        index: &Index,
        after: Duration,
        ago: Duration,
    ) -> Option<Duration> {
        let left = |due: Duration, age: Duration| {
            Some(due.saturating_sub(age)).filter(|_| age < due.saturating_add(ago))
        };
        let (now, known_for) = (Birth::now(), self.started.elapsed());
        let ripening = (pool.views().filter(|zone| zone.stream == Stream::Packed))
            .filter_map(|zone| left(after, zone.birth.age(now).min(known_for)));
        let lull = left(LULL, self.activity.1.elapsed());
        let remembers = !index.recent_reads.is_empty() || !self.passed_over.is_empty();
        let period = (after.max(MIN_PERIOD)).saturating_sub(self.period_began.elapsed());
        (ripening.chain(lull.filter(|_| pool.is_near_cap())))
            .chain(remembers.then_some(period))
            .min()
    }

    /// Claims the oldest zone that is due. Unless it `spares_hot`, none is passed over.
    pub fn claim<'a>(
        &mut self,
        pool: &'a Pool,
        index: &Index,
        after: Duration,
        spares_hot: bool,
    ) -> Option<Claim<'a>> {
        let (now, known_for) = (Birth::now(), self.started.elapsed());
        let makes_room = (self.is_lull(pool, index) || !spares_hot) && pool.is_near_cap();
        let is_unread = index.recent_reads.is_empty();
        let is_due = |zone: &ZoneView| {
            let is_old = zone.birth.age(now).min(known_for) >= after;
            let is_due = match zone.stream {
                Stream::Deep => {
                    !zone.open
                        && zone.dead as usize > if spares_hot { MAX_DEAD } else { DEEP_SLACK }
                }
                // Hot pages would only move on to the next open zone.
                Stream::Packed if zone.open => is_old && is_unread && zone.live >= MIN_OPEN_BYTES,
                // This comes before spilling, whatever the pages' age.
                Stream::Packed => is_old || makes_room,
                _ => false,
            };
            is_due
                && !self.fruitless.contains(zone)
                && !(spares_hot && self.passed_over.contains(&(zone.id, zone.birth)))
        };
        let claim_next = |zones: &mut Vec<ZoneView>| {
            std::iter::from_fn(|| zones.pop()).find_map(|zone| pool.claim(zone.id, is_due))
        };
        claim_next(&mut self.zones).or_else(|| {
            self.zones = shortlist(pool.views().filter(is_due), |zone| zone.birth);
            self.zones.reverse();
            claim_next(&mut self.zones)
        })
    }
}
