//! What a VM's cache of disk blocks is worth, at each size.

use crate::sizing::forecast::Reuses;
use crate::sizing::mean::{self, Rate};
use crate::sizing::observation::CacheSample;
use crate::sizing::plan::CachePlan;
use crate::sizing::share::Claim;
use crate::sizing::units::{Frames, Seconds};
use crate::units::{ByteCount, MIN_TIER_SIZE};

/// Rates are means over about this long, and peaks fade in it.
const RECENT: Seconds = Seconds(5.0);
const LATEST: Seconds = Seconds(1.0);
/// Fewer blocks in a second are no activity.
const BUSY: f64 = 1.0;
/// The chance that a block which the guest has read twice will soon be read a third time.
const DOUBT: f64 = 0.5;
/// The growth that it has room for, so that the balloon can keep ahead of it.
const LEAD: Seconds = Seconds(0.5);
const LEAST_LEAD: Frames = Frames(1024.0);
/// What packing and cleaning need.
const WORKING_ROOM: Frames = Frames(192.0);
/// What a block is taken to need until there are this many.
const FIRST_GUESS: (f64, f64) = (0.4, 1024.0);
/// For the dead space and the open zones of a full cache.
const SLACK: f64 = 1.125;
/// The bounds on a block's time on the disk, which is the guest's word.
const DISK: (Seconds, Seconds) = (Seconds(20e-6), Seconds(20e-3));
/// The part of its largest size that may go to remembering blocks that it does not hold.
const HISTORY: f64 = 1.0 / 32.0;
/// Blocks that are stored or hit count as in use, and that fades in this time. A cache that is
/// this many times as large as what is in use is halved.
const IN_USE_FADES: Seconds = Seconds(900.0);
const MOST_UNUSED: f64 = 8.0;
/// The share of its filesystem that it leaves for the pools to grow into.
const LEFT_FREE: f64 = 1.0 / 8.0;
/// What a frame that it holds saves in a second, so that an idle cache stays if it can.
const HELD: f64 = 1e-13;
/// A guest's page cache is taken to lack at least this share of the blocks that it goes round.
const LEAST_LACK: f64 = 1.0 / 8.0;
/// The sizes at which it is priced.
const POINTS: u32 = 16;

#[derive(Default)]
pub struct CacheModel {
    last: CacheSample,
    /// In a second.
    reuses: Reuses,
    curve: Vec<(f64, f64)>,
    reads: Rate,
    missed: Rate,
    stored: Rate,
    unfit: Rate,
    peak_reads: f64,
    in_use: f64,
    /// What its settings, its use and its filesystem allow.
    max: Frames,
}

impl CacheModel {
    pub fn observe(&mut self, sample: &CacheSample, max: ByteCount, elapsed: Seconds) {
        let last = std::mem::replace(&mut self.last, sample.clone());
        let [hits, stored, unfit] = [
            (last.hits, sample.hits),
            (last.stored, sample.stored),
            (last.unfit, sample.unfit),
        ]
        .map(|(earlier, later)| later.saturating_sub(earlier) as f64);
        let follow =
            |rate: &mut f64, count: f64| mean::follow(rate, count / elapsed.0, elapsed, RECENT);
        for (rate, seen) in self.reuses.known.iter_mut().zip(sample.reuses.known) {
            follow(&mut rate.0, seen.0);
            follow(&mut rate.1, seen.1);
        }
        follow(&mut self.reuses.unknown, sample.reuses.unknown);
        self.curve = self.reuses.curve();
        let reads = sample.reuses.count();
        self.reads.follow(reads, elapsed, LATEST);
        self.missed.follow((reads - hits).max(0.0), elapsed, LATEST);
        self.stored.follow(stored, elapsed, RECENT);
        self.unfit.follow(unfit, elapsed, RECENT);
        mean::follow(&mut self.peak_reads, 0.0, elapsed, RECENT);
        self.peak_reads = self.peak_reads.max(self.reads.0);

        let blocks = sample.blocks as f64;
        mean::follow(&mut self.in_use, 0.0, elapsed, IN_USE_FADES);
        self.in_use = (self.in_use + hits + stored).min(blocks);
        let is_unused = blocks > self.in_use * MOST_UNUSED;
        let spare = |(free, all): (ByteCount, ByteCount)| {
            Frames::from(free) - Frames::from(all) * LEFT_FREE
        };
        let more = match is_unused {
            true => self.held() * -0.5,
            false => Frames::UNLIMITED,
        };
        let more = more.min(sample.space.map_or(Frames::UNLIMITED, spare));
        self.max = (self.held() + more).min(max.into()).max(Frames::ZERO);
    }

    pub fn exists(&self) -> bool {
        self.last.size.0 > 0
    }

    pub fn has_blocks(&self) -> bool {
        self.last.blocks > 0
    }

    pub fn held(&self) -> Frames {
        self.last.held.into()
    }

    /// The blocks that the guest has lately read again in a second.
    pub fn mean_reads(&self) -> f64 {
        self.reuses.count()
    }

    /// The same, at most.
    pub fn peak_reads(&self) -> f64 {
        self.peak_reads
    }

    fn overhead(&self) -> Frames {
        self.held() - self.last.zones.into()
    }

    fn frames_per_block(&self) -> f64 {
        let (guess, until) = FIRST_GUESS;
        let blocks = self.last.blocks as f64;
        match blocks < until {
            true => guess,
            false => (Frames::from(self.last.zones).0 / blocks).min(1.0) * SLACK,
        }
    }

    fn lead(&self) -> Frames {
        let missed = self.missed.0 * self.fit();
        match missed > BUSY {
            true => LEAST_LEAD.max(Frames(missed * LEAD.0 * self.frames_per_block())),
            false => Frames::ZERO,
        }
    }

    /// The share of the offered blocks that compress.
    fn fit(&self) -> f64 {
        (self.stored.0 + BUSY) / (self.stored.0 + self.unfit.0 + BUSY)
    }

    /// What it could put to use at once.
    pub fn wish(&self) -> Frames {
        let wish = (self.held() + self.lead().max(WORKING_ROOM)).min(self.max);
        match self.last.blocks == 0 && self.lead() == Frames::ZERO {
            true => Frames::ZERO,
            false => wish,
        }
    }

    /// The share of the reads whose interval is not known.
    fn unknown(&self) -> f64 {
        self.reuses.unknown / self.mean_reads().max(f64::MIN_POSITIVE)
    }

    /// How many blocks the guest goes round.
    fn working_set(&self) -> f64 {
        let known = self.curve.last().map_or(0.0, |point| point.0);
        known * (1.0 - self.unknown()) + self.unproven() * self.unknown()
    }

    /// How many of those do not fit in its page cache. Until a round is complete, all that is
    /// known is that those which it has read again did not.
    pub fn lack(&self, page_cache: Frames) -> f64 {
        let blocks = self.working_set();
        (blocks - page_cache.0)
            .max(blocks * LEAST_LACK)
            .max(self.unproven() * self.unknown())
            .max(1.0)
    }

    /// The blocks among which those of unknown interval are taken to be read again.
    fn unproven(&self) -> f64 {
        self.last.remembered as f64 + LEAST_LEAD.0 / FIRST_GUESS.0
    }

    /// The size from which it would serve no more.
    pub fn enough(&self) -> Frames {
        let blocks = self.working_set().min(Frames::from(self.last.size).0);
        let all = self.overhead() + Frames(blocks * self.frames_per_block());
        match self.mean_reads() > BUSY {
            true => all.max(self.wish()).min(self.max),
            false => self.wish(),
        }
    }

    /// The reads in a second that it would serve. A part of a loop hits in proportion.
    fn hits(&self, size: Frames) -> f64 {
        let zones = (size - self.overhead()).max(Frames::ZERO);
        let blocks = (zones.0 / self.frames_per_block()).min(Frames::from(self.last.size).0);
        let part = |&(needed, hits): &(f64, f64)| hits * (blocks / needed).min(1.0);
        let known = self.curve.iter().map(part).fold(0.0, f64::max);
        (known + part(&(self.unproven(), self.reuses.unknown * DOUBT))) * self.fit()
    }

    /// The seconds in a second that the guest would spend on reading blocks again. Its own work
    /// takes `each` for a block, and overlaps the disk's. So a hit saves only the rest of that.
    pub fn cost(&self, size: Frames, each: Seconds) -> f64 {
        let reads = self.mean_reads();
        let disk = self.last.disk_time.max(DISK.0).min(DISK.1);
        reads * each.0 + (reads - self.hits(size)) * (disk - each).0.max(0.0)
    }

    /// Its case for up to `most`.
    pub fn claim(&self, most: Frames) -> Claim {
        if most <= Frames::ZERO {
            return Claim::default();
        }
        let cost = |size: Frames| self.cost(size, Seconds(0.0));
        // No guest loses more than all of its time, whatever it says.
        let scale = cost(Frames::ZERO).max(1.0);
        let saving = |size: Frames| (cost(Frames::ZERO) - cost(size)) / scale + HELD * size.0;
        Claim {
            min: 0.0,
            max: most.0,
            is_busy: self.reads.0 > BUSY,
            savings: sizes_up_to(most)
                .map(|size| (size.0, saving(size)))
                .collect(),
        }
    }

    /// For a cache that has been `granted` so much, and could at most have `ceiling`.
    pub fn plan(&self, granted: Frames, ceiling: Frames) -> CachePlan {
        let limit = Some(granted.bytes()).filter(|limit| *limit >= MIN_TIER_SIZE);
        let most = ceiling.min(self.max).min(self.last.size.into());
        let is_off = most < MIN_TIER_SIZE.into();
        let history = if is_off { Frames::ZERO } else { most * HISTORY };
        CachePlan {
            limit: limit.unwrap_or_default(),
            history: history.bytes(),
        }
    }
}

/// From nothing, in equal steps.
pub fn sizes_up_to(most: Frames) -> impl Iterator<Item = Frames> + Clone {
    (0..=POINTS).map(move |step| most * (f64::from(step) / f64::from(POINTS)))
}
