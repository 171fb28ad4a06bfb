//! The miss-rate curve: recent refaults by their place in the guest's LRU order, as in
//! section 3 of Wilson, Kaplan and Smaragdakis.

use super::histogram::{Histogram, Tail};
use super::stack::Refaults;

/// The weight that is left to a refault after as many more as there are frames.
const WEIGHT_AFTER_WINDOW: f64 = 0.2;
/// Places inside the guest cannot be seen, so what a probe found there fades slowly.
const HIDDEN_FADES: f64 = 1.0 / 8.0;
/// The share of the refaults that a loop's length must cover.
const LOOP_QUANTILE: f64 = 0.9;

#[derive(Default)]
pub struct Curve {
    /// First reads of written pages, by the guest's size plus their distance.
    written: Histogram,
    /// Pages read again, by an estimate of their place.
    reread: Histogram,
    /// The same by distance. The pool keeps such a page while the guest holds it too,
    /// so the guest's size does not add to the pool's reach.
    reread_distances: Histogram,
}

impl Curve {
    /// Adds what a guest of `guest` frames did. Time is counted in refaults, and
    /// passes more slowly for a larger `memory`.
    pub fn record(&mut self, refaults: &Refaults, guest: f64, memory: f64) {
        if refaults.count == 0.0 {
            return;
        }
        let fade = WEIGHT_AFTER_WINDOW.powf(refaults.count / memory);
        self.written.fade(guest, fade.powf(HIDDEN_FADES), fade);
        self.reread.fade(guest, fade.powf(HIDDEN_FADES), fade);
        self.reread_distances.fade(0.0, fade, fade);
        for (distance, count) in refaults.written.counts() {
            self.written.add(guest + distance, count);
        }
        for (distance, count) in refaults.reread.counts() {
            // The distance includes its stay in the guest, which is of unknown length.
            self.reread
                .add((guest + distance / 4.0).max(distance + guest / 4.0), count);
            self.reread_distances.add(distance, count);
        }
    }

    /// For a guest that now has `guest` frames.
    pub fn forecaster(&self, guest: f64) -> Forecaster {
        Forecaster {
            written: self.written.tail(),
            reread: self.reread.tail(),
            reread_distances: self.reread_distances.tail(),
            guest,
        }
    }
}

/// What would have become of the recent refaults at other sizes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Forecast {
    pub faults: f64,
    /// Those of them that go to disk.
    pub disk_faults: f64,
    /// Those that would find a page in the pool if an earlier read brought it back.
    pub reread_hits: f64,
    /// If keeping a stable part beats keeping the newest: the share of the loop that fits.
    pub loop_share: Option<f64>,
}

pub struct Forecaster {
    written: Tail,
    reread: Tail,
    reread_distances: Tail,
    guest: f64,
}

impl Forecaster {
    fn seen(&self, guest: f64) -> f64 {
        self.written.above(guest) + self.reread.above(guest)
    }

    /// The refaults that LRU would send to disk.
    pub fn misses(&self, guest: f64, pages: f64) -> f64 {
        self.written.above(guest + pages) + self.reread_misses(guest, pages)
    }

    fn reread_misses(&self, guest: f64, pages: f64) -> f64 {
        self.reread_distances
            .above(pages)
            .min(self.reread.above(guest))
    }

    /// With `guest` frames for the guest, and room for `pages` in the pool.
    pub fn forecast(&self, guest: f64, pages: f64) -> Forecast {
        let (written, reread) = (self.written.above(guest), self.reread.above(guest));
        let misses = self.misses(guest, pages);

        // Where no probe has been, faults are taken to be as dense as just outside.
        let edge = self.guest / 8.0 + 1.0;
        let density = (self.seen(self.guest) - self.seen(self.guest + edge)) / edge;
        let unseen = self.seen(self.guest) + density * (self.guest - guest);
        let seen = written + reread;
        let faults = if guest < self.guest {
            seen.max(unseen)
        } else {
            seen
        };

        // A pool that admits only as many pages as it can keep until they are read
        // hits that share of any pattern, while LRU hits nothing of a longer loop.
        let rest = 1.0 - LOOP_QUANTILE;
        let spans = written * (self.written.leaving(written * rest) - guest)
            + reread
                * self
                    .reread_distances
                    .leaving(self.reread_distances.above(0.0) * rest);
        let share = if spans > 0.0 {
            (pages * seen / spans).min(1.0)
        } else {
            0.0
        };
        let (hits, stable_hits) = (faults - misses, faults * share * LOOP_QUANTILE);
        let looping = stable_hits > 1.25 * hits + 0.01 * faults;
        Forecast {
            faults,
            disk_faults: if looping {
                faults - stable_hits
            } else {
                misses
            },
            reread_hits: if looping {
                reread * share
            } else {
                reread - self.reread_misses(guest, pages)
            },
            loop_share: looping.then_some(share),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn curve(batches: &[&[(f64, f64)]], memory: f64) -> Forecaster {
        let mut curve = Curve::default();
        for batch in batches {
            let mut refaults = Refaults::default();
            for &(distance, count) in *batch {
                refaults.add(distance, count);
            }
            curve.record(&refaults, 0.0, memory);
        }
        curve.forecaster(0.0)
    }

    #[test]
    fn a_refault_fades_with_later_refaults_and_more_slowly_in_a_larger_memory() {
        let left =
            |memory| curve(&[&[(5000.0, 100.0)], &[], &[(10.0, 1000.0)]], memory).seen(100.0);
        assert!((left(1000.0) - 20.0).abs() < 0.01);
        assert!((left(2000.0) - 100.0 * 0.2f64.sqrt()).abs() < 0.01);
    }

    #[test]
    fn a_loop_longer_than_the_pool_is_told_from_random_reads() {
        let cyclic = curve(&[&[(4000.0, 4000.0)]], 1e9);
        let forecast = cyclic.forecast(0.0, 1000.0);
        assert!(forecast.loop_share.is_some() && (3000.0..3200.0).contains(&forecast.disk_faults));
        assert_eq!(cyclic.forecast(0.0, 5000.0).loop_share, None);

        let even: Vec<_> = (0..4000).map(|distance| (distance as f64, 1.0)).collect();
        let forecast = curve(&[&even], 1e9).forecast(0.0, 1000.0);
        assert!(forecast.loop_share.is_none() && (2950.0..3050.0).contains(&forecast.disk_faults));
    }
}
