//! One guest, its pool and a disk, in a fixed amount of RAM.
//!
//! The guest is an LRU that swaps as Linux does: a page that is read back keeps its
//! slot until it is written, and is dropped without a word if it never is. The pool
//! spills in the order of arrival, as the store does. Writing to disk is free, as in
//! the paper.

use pagepress::sizing::{
    Balloon, Holdings, Limits, Model, Observation, Retention, Split, Stack, Timed, Work,
};

use super::lru::Lru;
use super::trace::Trace;

/// Traces are small, so each is taken as a sample of a VM with this many frames, and
/// the policy is shown sizes, counts and times that are scaled up to match.
const REAL_FRAMES: f64 = 65_536.0;
/// Seconds between the policy's steps, as in the daemon.
const TICK: f64 = 0.1;
/// The share of the budget that the balloon moves in a second: 256 MiB.
const BALLOON_SPEED: f64 = 1.0;
/// Seconds of the host's work for a page, and of the guest's, which the host cannot see.
const HOST_STORE: f64 = 6e-6;
const HOST_FAULT: f64 = 4e-6;
const GUEST_PART: f64 = 5e-6;
const SEGMENT_FRAMES: f64 = 64.0;
/// The daemon's defaults.
const LIMITS: Limits = Limits {
    budget: REAL_FRAMES,
    guest_min: REAL_FRAMES / 2.0,
    swap_floor: 0.0,
    pool_min: 256.0,
    pool_max: REAL_FRAMES,
};

#[derive(Clone, Copy, Debug)]
pub enum Policy {
    /// All RAM is the guest's, and it swaps to the disk.
    Uncompressed,
    /// The pool has this share throughout. It deals with loops as the shipped one does.
    Fixed(f64),
    /// The same, in plain order of arrival.
    Plain(f64),
    Adaptive,
}

#[derive(Clone, Debug, Default)]
pub struct Outcome {
    /// Time spent paging.
    pub seconds: f64,
    pub faults: u64,
    pub disk_faults: u64,
    /// At each step: the share of the trace that is done, and the pool's share of RAM.
    pub history: Vec<(f64, f64)>,
}

struct Machine<'a> {
    trace: &'a Trace,
    policy: Policy,
    budget: f64,
    disk: f64,
    guest: Lru,
    guest_frames: f64,
    /// What the balloon was last asked to leave the guest.
    asked: f64,
    pool: Lru,
    pool_frames: f64,
    spill: Lru,
    /// For each page, whether its slot holds it.
    stored: Vec<bool>,
    stored_pages: usize,
    retention: Retention,
    rng: fastrand::Rng,
    stack: Stack,
    model: Model,
    split: Split,
    work: Work,
    outcome: Outcome,
}

/// Runs `trace` in `frames` of RAM, over a disk that takes `disk` seconds for a read.
pub fn run(trace: &Trace, frames: usize, disk: f64, policy: Policy) -> Outcome {
    let budget = frames as f64;
    let pool_frames = match policy {
        Policy::Fixed(share) | Policy::Plain(share) => budget * share,
        _ => 0.0,
    };
    let mut machine = Machine {
        trace,
        policy,
        budget,
        disk,
        guest: Lru::new(trace.pages),
        guest_frames: budget - pool_frames,
        asked: budget - pool_frames,
        pool: Lru::new(trace.pages),
        pool_frames,
        spill: Lru::new(trace.pages),
        stored: vec![false; trace.pages],
        stored_pages: 0,
        retention: Retention::default(),
        rng: fastrand::Rng::with_seed(1),
        stack: Stack::new(1),
        model: Model::new(disk),
        split: Split::default(),
        work: Work::default(),
        outcome: Outcome::default(),
    };
    let scale = REAL_FRAMES / budget;
    let (mut computed, mut stepped_at) = (0.0, 0.0);
    for (done, touch) in trace.touches.iter().enumerate() {
        computed += f64::from(touch.nanos) / 1e9;
        machine.touch(touch.page(), touch.writes());
        let now = (computed + machine.outcome.seconds) * scale;
        // A long run of disk faults is stepped less often, or each would get a step of its own.
        let waited = machine.work.disk_faults.count;
        let is_due = now - stepped_at >= TICK
            && (waited * disk * scale < (now - stepped_at) / 2.0
                || waited >= machine.outcome.disk_faults as f64 / 128.0);
        if is_due && matches!(policy, Policy::Fixed(_) | Policy::Adaptive) {
            machine.step(now - stepped_at, scale);
            let progress = done as f64 / trace.touches.len() as f64;
            machine
                .outcome
                .history
                .push((progress, 1.0 - machine.guest_frames / budget));
            stepped_at = now;
        }
    }
    machine.outcome
}

fn note(timed: &mut Timed, seconds: f64) {
    timed.count += 1.0;
    timed.seconds += seconds;
}

impl Machine<'_> {
    fn touch(&mut self, page: usize, writes: bool) {
        if !self.guest.remove(page) && self.stored[page] {
            self.fault(page);
        }
        if writes && std::mem::take(&mut self.stored[page]) {
            self.stored_pages -= 1;
            self.pool.remove(page);
            self.spill.remove(page);
            self.stack.free(page as u32);
        }
        self.guest.push(page);
        self.reclaim();
    }

    fn fault(&mut self, page: usize) {
        self.outcome.faults += 1;
        let on_disk = !self.pool.contains(page);
        self.outcome.disk_faults += u64::from(on_disk);
        if let Policy::Uncompressed = self.policy {
            self.outcome.seconds += GUEST_PART + self.disk;
            return;
        }
        self.stack.read(page as u32);
        let host = HOST_FAULT + if on_disk { self.disk } else { 0.0 };
        self.outcome.seconds += GUEST_PART + host;
        note(
            if on_disk {
                &mut self.work.disk_faults
            } else {
                &mut self.work.pool_faults
            },
            host,
        );
        if on_disk && self.rng.f64() < self.retention.promotion {
            self.spill.remove(page);
            self.pool.push(page);
        }
    }

    fn reclaim(&mut self) {
        while self.guest.len as f64 > self.guest_frames {
            let page = self.guest.pop(true);
            if std::mem::replace(&mut self.stored[page], true) {
                continue;
            }
            self.stored_pages += 1;
            self.outcome.seconds += GUEST_PART;
            if !matches!(self.policy, Policy::Uncompressed) {
                self.outcome.seconds += HOST_STORE;
                note(&mut self.work.stores, HOST_STORE);
                self.stack.write(page as u32);
                self.pool.push(page);
            }
        }
        while self.pool.len as f64 > self.pool_frames * self.trace.ratio * (31.0 / 32.0) {
            self.spill
                .push(self.pool.pop(self.rng.f64() < self.retention.turnover));
        }
    }

    fn step(&mut self, seconds: f64, scale: f64) {
        let Work {
            stores,
            pool_faults,
            disk_faults,
        } = std::mem::take(&mut self.work);
        let [stores, pool_faults, disk_faults] =
            [stores, pool_faults, disk_faults].map(|timed| Timed {
                count: timed.count * scale,
                seconds: timed.seconds * scale,
            });
        self.model.observe(&Observation {
            seconds,
            refaults: &self.stack.refaults.scaled(scale),
            work: Work {
                stores,
                pool_faults,
                disk_faults,
            },
            written_pages: stores.count,
            holdings: Holdings {
                pages: self.stored_pages as f64 * scale,
                spilled_pages: self.spill.len as f64 * scale,
                frames: self.pool.len as f64 * scale / self.trace.ratio,
                overhead: 0.0,
                frames_per_page: 1.0 / self.trace.ratio,
            },
            memory: Some((self.guest_frames * scale, REAL_FRAMES)),
        });
        self.stack.refaults.clear();
        self.stack.fit(self.stored_pages as u64);
        if let Policy::Adaptive = self.policy {
            let reach = self.budget * BALLOON_SPEED * seconds;
            self.guest_frames += (self.asked - self.guest_frames).clamp(-reach, reach);
            let balloon = Balloon {
                guest: self.guest_frames * scale,
                ram: REAL_FRAMES,
                pressure: false,
                killed: false,
            };
            let plan = self.split.step(&self.model, &LIMITS, balloon, seconds);
            (self.asked, self.pool_frames) = (plan.guest / scale, plan.pool / scale);
        }
        self.retention = self.model.retention(self.pool_frames * scale);
        self.reclaim();
        if self.retention.refill {
            self.refill(seconds / scale);
        }
    }

    /// Reads whole segments back for up to `seconds`. The guest is charged for each.
    fn refill(&mut self, seconds: f64) {
        let each = self.disk / (SEGMENT_FRAMES * self.trace.ratio);
        let room = self.pool_frames * self.trace.ratio * (15.0 / 16.0) - self.pool.len as f64;
        for _ in 0..(room.min(seconds / each) as usize).min(self.spill.len) {
            self.pool.push_oldest(self.spill.pop(false));
            self.outcome.seconds += each;
        }
    }
}
