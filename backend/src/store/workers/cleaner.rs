//! The worker that sizes the pool: it readies zones ahead of the writes, empties
//! the least-used ones, and returns their RAM. It never waits for the disk.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::signals::Signals;
use super::worker::{Next, Worker};
use crate::store::activity::Activity;
use crate::store::error::Error;
use crate::store::format::entry::{Entry, Tier};
use crate::store::pack::repacker::Repacker;
use crate::store::pool::fruitless::{Fruitless, MAX_DEEP_MOVE};
use crate::store::pool::live_records::LiveRecord;
use crate::store::pool::shortlist::shortlist;
use crate::store::pool::waiters::Waiters;
use crate::store::pool::watermarks::{Urgency, spill_mark};
use crate::store::pool::zone_state::Stream;
use crate::store::pool::zones::{Appender, Claim, NoRoom, Pool};
use crate::store::table::index::Index;
use crate::store::units::ZoneId;
use crate::sys::sync::Bell;

/// How often it looks when nothing rings. Frees do not ring.
const TICK: Duration = Duration::from_millis(500);
/// With no zone filled for this long, the guest counts as quiet.
const QUIET_AFTER: Duration = Duration::from_secs(1);
/// With no stir for this long, all that follows from the last one has been seen to.
const SLEEP_AFTER: Duration = Duration::from_millis(1500);
/// How long a full filesystem is believed before it is tried again.
const FREEZE_TIME: Duration = Duration::from_secs(1);

pub struct Cleaner {
    name: String,
    index: Arc<Index>,
    pool: Arc<Pool>,
    waiters: Arc<Waiters>,
    signals: Arc<Signals>,
    activity: Arc<Activity>,
    repacker: Repacker,
    /// Zones to clean, the emptiest last.
    victims: Vec<ZoneId>,
    fruitless: Fruitless,
    /// The pool's count of zones opened by the guest, and when it last changed.
    opened: (u64, Instant),
    frozen_at: Option<Instant>,
    swept_at: Instant,
    stirred_at: Instant,
    /// The pool's used and live bytes at the last search for empty zones, which need
    /// not be repeated until they change.
    searched: Option<(u64, u64)>,
}

impl Cleaner {
    pub fn new(
        name: String,
        index: Arc<Index>,
        pool: Arc<Pool>,
        waiters: Arc<Waiters>,
        signals: Arc<Signals>,
        activity: Arc<Activity>,
        repacker: Repacker,
    ) -> Self {
        let now = Instant::now();
        Self {
            name,
            index,
            pool,
            waiters,
            signals,
            activity,
            repacker,
            victims: Vec::new(),
            fruitless: Fruitless::default(),
            opened: (0, now),
            frozen_at: None,
            swept_at: now,
            stirred_at: now,
            searched: None,
        }
    }

    /// Returns whether there may be more to do.
    fn size_pool(&mut self) -> bool {
        let pool = Arc::clone(&self.pool);
        let waiting = self.waiters.waiting();
        let trouble = waiting.and_then(|last| self.waiters.beyond_spilling(last));
        let packer_gave_up = self.waiters.packer_gave_up();
        let quiet = self.is_quiet() && waiting.is_none();
        self.review_freeze();

        for zone in pool.allocator.take_emptied() {
            // An open zone that has just begun is about to be used again.
            drop(pool.claim(zone, |zone| {
                zone.live == 0 && Urgency::Busy.is_worth_cleaning(zone)
            }));
        }
        // A spiller in trouble tries again by itself, and for each write that waits.
        if pool.is_under_spill_mark() && !self.waiters.spill_has_failed() {
            self.signals.spiller.ring();
        }
        if pool.is_near_cap() && !quiet {
            self.signals.packer.ring();
        }
        let urgency = match trouble {
            Some(_) if pool.headroom() == 0 => Urgency::Desperate,
            _ if quiet => Urgency::Quiet,
            _ if pool.limit.is_dear() => Urgency::Dear,
            _ if pool.room_under_cap() <= 3 * spill_mark(pool.limit.goal()) => Urgency::Tight,
            _ => Urgency::Busy,
        };
        let cleaned = self.clean(urgency);

        // The low mark: while the guest writes, one whole zone stands ready.
        if quiet || pool.limit.is_frozen() {
            pool.drop_spares();
        } else if self.opened.0 > 0 && pool.spares() == 0 && pool.headroom() > 0 {
            // If this fails the pool is frozen, which the next step deals with.
            let _ = pool.add_spare(Appender::Guest);
        }
        if quiet && !cleaned {
            self.release_empty_zones();
            self.repacker.release_memory();
        }
        if trouble.is_some() || self.swept_at.elapsed() >= QUIET_AFTER {
            self.sweep_table();
        }

        match (waiting, trouble) {
            (Some(last), _) if pool.headroom() > 0 => self.waiters.answer(last, Ok(())),
            (_, Some((last, error))) if !cleaned => {
                self.waiters.answer(
                    last.min(packer_gave_up),
                    Err(if pool.limit.is_frozen() {
                        Error::StateFull
                    } else {
                        error
                    }),
                );
            }
            _ => {}
        }
        cleaned
    }

    fn is_quiet(&mut self) -> bool {
        let opened = self.pool.opened_by_guest.get();
        if opened != self.opened.0 {
            self.opened = (opened, Instant::now());
        }
        self.opened.1.elapsed() >= QUIET_AFTER
    }

    fn review_freeze(&mut self) {
        match self.frozen_at {
            None if self.pool.limit.is_frozen() => {
                log::warn!("{}: {}; the pool cannot grow", self.name, Error::StateFull);
                self.frozen_at = Some(Instant::now());
            }
            Some(time) if time.elapsed() >= FREEZE_TIME => {
                self.pool.limit.thaw();
                self.frozen_at = None;
            }
            _ => {}
        }
    }

    /// Empties one zone if dead space is over the high mark.
    fn clean(&mut self, urgency: Urgency) -> bool {
        let pool = Arc::clone(&self.pool);
        let used = pool.used_bytes();
        let dead = used.saturating_sub(self.index.table().usage().bytes(Tier::Pool));
        if !urgency.should_clean(dead, used) {
            self.victims = Vec::new();
            return false;
        }
        let who = if urgency == Urgency::Desperate {
            Appender::LastResort
        } else {
            Appender::Mover
        };
        for rescan in [false, true] {
            if rescan {
                let worthwhile = pool.views().filter(|zone| {
                    urgency.is_worth_cleaning(zone) && !self.fruitless.contains(zone)
                });
                let victims = shortlist(worthwhile, |zone| std::cmp::Reverse(zone.dead));
                self.victims = victims.iter().rev().map(|zone| zone.id).collect();
            }
            while let Some(zone) = self.victims.pop() {
                if let Some(claim) = pool.claim(zone, |zone| urgency.is_worth_cleaning(zone)) {
                    return self.evacuate(claim, who).is_ok();
                }
            }
        }
        false
    }

    /// Moves a zone's live records to other zones, which releases it.
    pub fn evacuate(&mut self, mut claim: Claim<'_>, who: Appender) -> Result<(), NoRoom> {
        let stream = match claim.view.stream {
            Stream::Fresh => Stream::Moved,
            other => other,
        };
        let records = LiveRecord::in_zone(self.index.table(), &mut claim);
        if stream == Stream::Deep && !self.shrinks(&records, &claim) {
            self.fruitless.insert(&claim.view);
            return Ok(());
        }
        let _reserve = self.pool.lock_reserve();
        let mut put = |live: &LiveRecord, record: &[u8]| {
            let shape = (live.pages(), live.extent.packing);
            let copy = self
                .pool
                .append(record, shape, (stream, claim.view.birth), who);
            copy.map(|copy| live.point_to(&self.index, Entry::Pool(copy.extent)))
                .is_ok()
        };
        if !records
            .iter()
            .all(|live| self.repacker.trim(live, live.bytes(&claim), &mut put))
        {
            return Err(NoRoom);
        }
        drop(claim);
        self.activity.cleaned_zones.add(1);
        Ok(())
    }

    /// Whether deep records take less room without their dead pages. They may not, as the
    /// cleaner does not take the time that the packer took.
    fn shrinks(&mut self, records: &[LiveRecord], claim: &Claim<'_>) -> bool {
        let mut total = 0;
        let mut count = |_: &LiveRecord, record: &[u8]| {
            total += record.len();
            total <= MAX_DEEP_MOVE
        };
        records
            .iter()
            .all(|live| self.repacker.trim(live, live.bytes(claim), &mut count))
    }

    /// Catches the empty zones that were open or claimed when they emptied.
    fn release_empty_zones(&mut self) {
        let pool = &self.pool;
        let now = Some((
            pool.used_bytes(),
            self.index.table().usage().bytes(Tier::Pool),
        ));
        if std::mem::replace(&mut self.searched, now) != now {
            for zone in pool.views().filter(|zone| zone.live == 0) {
                drop(pool.claim(zone.id, |zone| zone.live == 0));
            }
        }
    }

    fn sweep_table(&mut self) {
        self.swept_at = Instant::now();
        if let Err(error) = self.index.table().sweep() {
            log::error!("{}: cannot return the slot table's RAM: {error}", self.name);
        }
    }
}

impl Worker for Cleaner {
    fn step(&mut self) -> Next {
        let has_cleaned = self.size_pool();
        if has_cleaned || self.pool.limit.is_frozen() || self.waiters.waiting().is_some() {
            self.signals.stir();
        }
        if self.signals.take_stir() {
            self.stirred_at = Instant::now();
        }
        if has_cleaned {
            Next::Continue
        } else if self.stirred_at.elapsed() >= SLEEP_AFTER && self.signals.fall_asleep() {
            Next::Sleep
        } else {
            Next::Wait(TICK)
        }
    }

    fn bell(&self) -> &Bell {
        &self.signals.cleaner
    }
}
