//! The thread that recompresses pages once they are old, or the pool is nearly full.
//!
//! It claims a zone, has a helper thread compress the records at low priority, and
//! publishes the results itself. So no lock that a fault needs is ever held by a
//! thread that the scheduler may leave waiting.

use std::time::{Duration, Instant};

use crate::codec::dense::group_len;
use crate::store::format::entry::{Entry, Extent, Packing};
use crate::store::pack::repacker::Repacker;
use crate::store::pack::trainer::Trainer;
use crate::store::pool::live_records::LiveRecord;
use crate::store::pool::zones::{Appender, Claim, NoRoom, Stream, ZoneView};
use crate::store::shared::Shared;
use crate::store::units::Birth;
use crate::sys::heap;
use crate::sys::sched::{self, Priority};

const TICK: Duration = Duration::from_secs(1);
/// Near the cap, the CPU allowance is this many times as large, up to a whole core.
const HURRY: f64 = 4.0;

/// What some neighbouring records become.
struct Packed {
    sources: Vec<LiveRecord>,
    /// `None` leaves the one source as it is.
    record: Option<Vec<u8>>,
}

pub struct Packer<'a> {
    store: &'a Shared,
    pub trainer: Trainer,
    repacker: Option<Repacker>,
    /// Zones to pack, the oldest last.
    queue: Vec<ZoneView>,
    /// The store's count of wipes, as of the current dictionary.
    wipes: u64,
    worked_at: Instant,
}

impl<'a> Packer<'a> {
    pub fn new(store: &'a Shared) -> Self {
        let wipes = store.signals.wipes.get();
        Self {
            store,
            trainer: Trainer::default(),
            repacker: None,
            queue: Vec::new(),
            wipes,
            worked_at: Instant::now(),
        }
    }

    pub fn run(mut self) {
        let store = self.store;
        while !store.signals.is_closing() {
            let began = Instant::now();
            let worked = store.waiters.track_packing(|| self.step());
            if store.waiters.waiting().is_some() {
                store.signals.cleaner.ring();
            }
            self.rest(began);
            if worked {
                self.worked_at = Instant::now();
                continue;
            }
            self.forget_if_wiped();
            self.trainer.collect(store);
            if self.worked_at.elapsed() >= TICK && self.repacker.take().is_some() {
                heap::return_freed_memory();
            }
            store.signals.packer.wait(TICK);
        }
    }

    /// One tenant's dictionary must never meet the next one's pages.
    fn forget_if_wiped(&mut self) {
        if std::mem::replace(&mut self.wipes, self.store.signals.wipes.get()) != self.wipes {
            self.trainer = Trainer::default();
            self.trainer.collect(self.store);
        }
    }

    /// Sleeps long enough to keep within the allowance, after work since `began`.
    fn rest(&self, began: Instant) {
        let (worked, ended) = (began.elapsed(), Instant::now());
        while !self.store.signals.is_closing() {
            let share = self.store.tuning.recompression().cpu
                * if self.store.pool.is_near_cap() {
                    HURRY
                } else {
                    1.0
                };
            // Time spent waiting for a core is not work, and is never this long.
            let due = worked.min(TICK).mul_f64((1.0 / share - 1.0).max(0.0));
            match due.checked_sub(ended.elapsed()) {
                Some(left) if !left.is_zero() => self.store.signals.packer.wait(left),
                _ => break,
            }
        }
    }

    /// Packs one zone, or reviews the dictionary. Returns whether it did either.
    fn step(&mut self) -> bool {
        let store = self.store;
        let (Some(after), waiting @ 1..) = (
            self.store.tuning.recompression().after,
            store.index.table().usage().unpacked_pages(),
        ) else {
            return false;
        };
        // Packing comes before spilling, whatever the pages' age.
        let (after, priority) = if store.pool.is_near_cap() {
            (Duration::ZERO, Priority::Batch)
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
            self.queue = store.pool.views().filter(is_due).collect();
            self.queue
                .sort_unstable_by_key(|zone| std::cmp::Reverse(zone.birth));
        }
        if self.queue.is_empty() {
            self.queue = Vec::new();
            return false;
        }
        let mut repacker = self.repacker.take().unwrap_or_default();
        // Training takes megabytes, and so do the threads of a guest that waits for the disk.
        let is_refilling = store.tuning.refills();
        let worked = if !is_refilling && self.trainer.wants_review(waiting) {
            // Training has needs of its own.
            repacker = Repacker::default();
            let unpacked: Vec<_> = store.pool.views().filter(|zone| !zone.packed).collect();
            let pages = Trainer::sample(store, &unpacked, &mut repacker);
            let verdict = sched::run(Priority::Batch, || {
                self.trainer.judge(store, pages, waiting)
            });
            verdict
                .map(|verdict| self.trainer.apply(store, verdict))
                .is_some()
        } else {
            let claim = std::iter::from_fn(|| self.queue.pop())
                .find_map(|zone| store.pool.claim(zone.id, is_due));
            claim.is_some_and(|claim| self.pack_zone(claim, priority, &mut repacker).is_ok())
        };
        self.repacker = Some(repacker);
        worked
    }

    pub fn pack_zone(
        &mut self,
        mut claim: Claim<'_>,
        priority: Priority,
        repacker: &mut Repacker,
    ) -> Result<(), NoRoom> {
        let store = self.store;
        let records = LiveRecord::in_zone(store.index.table(), &mut claim);
        self.forget_if_wiped();
        let packing = self.trainer.current;
        // A thread that may be left waiting lets go of the zone when that matters.
        let give_up = || {
            store.signals.is_closing() || (priority == Priority::Idle && store.pool.is_near_cap())
        };
        let planned = sched::run(priority, || {
            plan(store, (&claim, &records), packing, repacker, give_up)
        });
        let Some(packed) = planned.ok_or(NoRoom)? else {
            return Ok(());
        };
        self.trainer.note_packed(records.len() as u64);
        publish(store, claim, &packed, packing)
    }
}

/// Packs the records in groups. It takes no lock that a writer waits for.
fn plan(
    store: &Shared,
    (claim, mut records): (&Claim<'_>, &[LiveRecord]),
    packing: Packing,
    repacker: &mut Repacker,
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
        match repacker
            .pack(store, &sources, packing)
            .filter(|record| record.len() < before - before / 32)
        {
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

fn publish(
    store: &Shared,
    claim: Claim<'_>,
    all: &[Packed],
    packing: Packing,
) -> Result<(), NoRoom> {
    // What stays incompressible stays in its zone, which is then still the first to spill.
    let stays = claim.view.stream == Stream::Raw && all.iter().any(|packed| packed.record.is_none())
        // With no room beside it, the zone must be emptied if it is to gain anything.
        && (store.pool.headroom() > 0 || all.iter().all(|packed| packed.record.is_none()));
    let who = if stays {
        Appender::Background
    } else {
        Appender::Mover
    };
    let _one_at_a_time = store.pool.lock_reserve();
    for Packed { sources, record } in all {
        let first = &sources[0];
        let (record, shape) = match record {
            Some(record) => (
                &record[..],
                (sources.iter().map(LiveRecord::pages).sum(), packing),
            ),
            None if stays => {
                let in_place = Extent {
                    packing: first.extent.packing.max(Packing::PLAIN),
                    ..first.extent
                };
                store
                    .pool
                    .allocator
                    .add(in_place.zone(), first.live_bytes());
                first.point_to(&store.index, Entry::Pool(in_place));
                continue;
            }
            None => (
                first.bytes(&claim),
                (first.extent.pages, first.extent.packing.max(Packing::PLAIN)),
            ),
        };
        let copy = store
            .pool
            .append(record, shape, (Stream::Packed, claim.view.birth), who)?;
        let moved: usize = sources
            .iter()
            .map(|source| source.point_to(&store.index, Entry::Pool(copy.extent)))
            .sum();
        (moved..shape.0.into()).for_each(|_| store.index.retire(Entry::Pool(copy.extent)));
        store.activity.packed_pages.add(moved as u64);
    }
    claim.mark_packed();
    drop(claim);
    Ok(())
}
