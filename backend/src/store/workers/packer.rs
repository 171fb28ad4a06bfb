//! The worker that recompresses pages once they are old, or the pool is nearly full.
//! When no fresh page is due, it packs cold ones deeply.
//!
//! It claims a zone, has another thread compress the records at low priority, and
//! publishes the results itself. So no lock that a fault needs is ever held by a
//! thread that the scheduler may leave waiting.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::deep_queue::DeepQueue;
use super::signals::Signals;
use super::worker::{Next, Worker};
use crate::store::pack::deepener::Deepener;
use crate::store::pack::recompressor::Recompressor;
use crate::store::pack::trainer::Trainer;
use crate::store::pool::live_records::LiveRecord;
use crate::store::pool::waiters::Waiters;
use crate::store::pool::zone_state::{Stream, ZoneView};
use crate::store::pool::zones::{Claim, NoRoom, Pool};
use crate::store::table::index::Index;
use crate::store::tuning::Tuning;
use crate::store::units::Birth;
use crate::sys::heap;
use crate::sys::sched::{self, Priority};
use crate::sys::sync::Bell;

const TICK: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(30);
/// Near the cap, or while RAM is dear, the CPU allowance is this many times as large, up to a whole core.
const HURRY: f64 = 4.0;
/// A guest that opens more zones while one is packed deeply has begun a burst.
const BURST_ZONES: u64 = 2;

/// One try at packing, which a rest follows to keep within the CPU allowance.
struct Turn {
    worked: bool,
    was_deep: bool,
    took: Duration,
    began: Instant,
    ended: Instant,
}

pub struct Stages {
    pub trainer: Trainer,
    pub recompressor: Recompressor,
    pub deepener: Deepener,
}

pub struct Packer {
    index: Arc<Index>,
    pool: Arc<Pool>,
    waiters: Arc<Waiters>,
    signals: Arc<Signals>,
    tuning: Arc<Tuning>,
    pub trainer: Trainer,
    recompressor: Recompressor,
    deepener: Deepener,
    deep_queue: DeepQueue,
    /// Zones to pack, the oldest last.
    queue: Vec<ZoneView>,
    /// The store's count of wipes, as of the current dictionary.
    wipes: u64,
    /// The last turn, until the rest after it is over.
    resting: Option<Turn>,
    worked_at: Instant,
    /// It has packed or trained since it last gave its memory back.
    holds_memory: bool,
}

impl Packer {
    pub fn new(
        index: Arc<Index>,
        pool: Arc<Pool>,
        waiters: Arc<Waiters>,
        signals: Arc<Signals>,
        tuning: Arc<Tuning>,
        stages: Stages,
    ) -> Self {
        Self {
            wipes: signals.wipes.get(),
            index,
            pool,
            waiters,
            signals,
            tuning,
            trainer: stages.trainer,
            recompressor: stages.recompressor,
            deepener: stages.deepener,
            deep_queue: DeepQueue::default(),
            queue: Vec::new(),
            resting: None,
            worked_at: Instant::now(),
            holds_memory: false,
        }
    }

    fn take_turn(&mut self) -> Turn {
        let began = Instant::now();
        if let Some(after) = self.tuning.deep_after() {
            self.deep_queue.age_reads(&self.index, after);
        }
        let mut deep_cpu = None;
        let worked = Arc::clone(&self.waiters).track_packing(|| {
            self.pack_next() || {
                deep_cpu = self.deepen_next();
                deep_cpu.is_some()
            }
        });
        if worked {
            self.signals.stir();
        }
        if self.waiters.waiting().is_some() {
            self.signals.cleaner.ring();
        }
        Turn {
            worked,
            was_deep: deep_cpu.is_some(),
            // Time spent waiting for a core is not work, and only deep packing works longer.
            took: began.elapsed().min(TICK).max(deep_cpu.unwrap_or_default()),
            began,
            ended: Instant::now(),
        }
    }

    /// It is worked out anew after each wake-up, since the pool may have neared its cap.
    fn rest_left(&self, turn: &Turn) -> Option<Duration> {
        let is_pressed = self.pool.is_near_cap() || (self.pool.limit.is_dear() && !turn.was_deep);
        let hurry = if is_pressed { HURRY } else { 1.0 };
        let share = self.tuning.recompression().cpu * hurry;
        let due = turn.took.mul_f64((1.0 / share - 1.0).max(0.0));
        due.checked_sub(turn.ended.elapsed())
            .filter(|left| !left.is_zero())
    }

    /// How long it is until age alone can make work that the `last` turn did not find.
    fn next_due(&self, last: &Turn) -> Option<Duration> {
        let (after, now) = (self.tuning.recompression().after?, Birth::now());
        let fresh = (self
            .pool
            .views()
            .filter(|zone| !zone.packed && zone.live > 0))
        .map(|zone| {
            after
                .saturating_add(TICK)
                .saturating_sub(zone.birth.age(now))
        });
        // One that is overdue found no room, and may find some when the cap has risen.
        let fresh = fresh.map(|left| if left.is_zero() { RETRY } else { left });
        let ago = last.began.elapsed() + TICK;
        let deep = (self.tuning.deep_after()).and_then(|after| {
            self.deep_queue
                .next_due(&self.pool, &self.index, after, ago)
        });
        fresh.chain(deep).min().map(|left| left.max(TICK))
    }

    /// With nothing to pack, gives up the dictionaries and the memory that are not needed.
    fn tidy(&mut self) {
        self.forget_if_wiped();
        self.trainer.remove_unused();
        if self.worked_at.elapsed() >= TICK && std::mem::take(&mut self.holds_memory) {
            self.recompressor.release_memory();
            self.deepener.release_memory();
            heap::return_freed_memory();
        }
    }

    /// One tenant's dictionary must never meet the next one's pages.
    fn forget_if_wiped(&mut self) {
        if std::mem::replace(&mut self.wipes, self.signals.wipes.get()) != self.wipes {
            self.trainer.reset();
            self.trainer.remove_unused();
        }
    }

    /// Packs one zone, or reviews the dictionary. Returns whether it did either.
    fn pack_next(&mut self) -> bool {
        let pool = Arc::clone(&self.pool);
        let (Some(after), waiting @ 1..) = (
            self.tuning.recompression().after,
            self.index.table().usage().unpacked_pages(),
        ) else {
            return false;
        };
        // Packing comes before spilling, whatever the pages' age.
        let (after, priority) = if pool.is_near_cap() {
            (Duration::ZERO, Priority::Batch)
        } else if pool.limit.is_dear() {
            (Duration::ZERO, Priority::Idle)
        } else {
            (after, Priority::Idle)
        };
        let now = Birth::now();
        // An open zone is left to fill, unless it has been open for a while.
        let is_due = |zone: &ZoneView| {
            !zone.packed
                && zone.birth.age(now) >= after + if zone.open { TICK } else { Duration::ZERO }
        };
        if self.queue.is_empty() {
            self.queue = pool.views().filter(is_due).collect();
            self.queue
                .sort_unstable_by_key(|zone| std::cmp::Reverse(zone.birth));
        }
        if self.queue.is_empty() {
            self.queue = Vec::new();
            return false;
        }
        self.holds_memory = true;
        self.deepener.release_memory();
        // Training takes megabytes, and so do the threads of a guest that waits for the disk.
        if !self.tuning.refills() && self.trainer.wants_review(waiting) {
            self.recompressor.release_memory();
            return self.trainer.review(waiting);
        }
        let claim =
            std::iter::from_fn(|| self.queue.pop()).find_map(|zone| pool.claim(zone.id, is_due));
        claim.is_some_and(|claim| self.pack_zone(claim, priority).is_ok())
    }

    pub fn pack_zone(&mut self, mut claim: Claim<'_>, priority: Priority) -> Result<(), NoRoom> {
        let records = LiveRecord::in_zone(self.index.table(), &mut claim);
        self.forget_if_wiped();
        let packing = self.trainer.current;
        // A thread that may be left waiting lets go of the zone when that matters.
        let give_up =
            || self.signals.is_closing() || (priority == Priority::Idle && self.pool.is_near_cap());
        let compressed = sched::run(priority, || {
            self.recompressor
                .compress(&claim, &records, packing, give_up)
        });
        let Some(packed) = compressed.ok_or(NoRoom)? else {
            return Ok(());
        };
        self.trainer.note_packed(records.len() as u64);
        self.recompressor.publish(claim, &packed, packing)
    }

    /// Packs one zone deeply, and returns the CPU time that took. `None` if it did none.
    fn deepen_next(&mut self) -> Option<Duration> {
        let after = self
            .tuning
            .recompression()
            .after
            .and(self.tuning.deep_after())?;
        let pool = Arc::clone(&self.pool);
        // A slow fault is better than a refused write.
        let spares_hot = !self.waiters.is_up_to_packing();
        let claim = self
            .deep_queue
            .claim(&pool, &self.index, after, spares_hot)?;
        let priority = if pool.is_near_cap() {
            Priority::Batch
        } else {
            Priority::Idle
        };
        self.deepen_zone(claim, spares_hot, priority).ok()
    }

    pub fn deepen_zone(
        &mut self,
        mut claim: Claim<'_>,
        spares_hot: bool,
        priority: Priority,
    ) -> Result<Duration, NoRoom> {
        let sorted = self.deepener.sort(&mut claim, spares_hot);
        if sorted.is_mostly_hot() {
            self.deep_queue.pass_over(&claim.view);
            return Ok(Duration::ZERO);
        }
        self.holds_memory = true;
        self.recompressor.release_memory();
        self.forget_if_wiped();
        let packing = sorted.dictionary().unwrap_or(self.trainer.current);
        let (room, opened) = (
            self.pool.room_in(Stream::Deep),
            self.pool.opened_by_guest.get(),
        );
        // In a burst, packing fresh pages makes room twenty times as fast.
        let give_up = || {
            let is_burst = self.pool.opened_by_guest.get() > opened + BURST_ZONES;
            self.signals.is_closing()
                || (self.pool.is_near_cap() && (priority == Priority::Idle || is_burst))
        };
        let (made, cpu) = sched::run(priority, || {
            let made = self
                .deepener
                .compress(&claim, &sorted, packing, room, give_up);
            (made, sched::thread_cpu_time())
        })
        .ok_or(NoRoom)?;
        match made {
            Some(made) => self.deepener.publish(claim, &made, packing)?,
            None if give_up() => {}
            None if sorted.has_hot() => self.deep_queue.pass_over(&claim.view),
            None => self.deep_queue.fruitless.insert(&claim.view),
        }
        Ok(cpu)
    }
}

impl Worker for Packer {
    fn step(&mut self) -> Next {
        let turn = self.resting.take().unwrap_or_else(|| self.take_turn());
        if let Some(left) = self.rest_left(&turn) {
            self.resting = Some(turn);
            Next::Wait(left)
        } else if turn.worked {
            self.worked_at = Instant::now();
            Next::Continue
        } else {
            self.tidy();
            match self.signals.is_asleep() && !self.holds_memory {
                true => self.next_due(&turn).map_or(Next::Sleep, Next::Wait),
                false => Next::Wait(TICK),
            }
        }
    }

    fn bell(&self) -> &Bell {
        &self.signals.packer
    }
}
