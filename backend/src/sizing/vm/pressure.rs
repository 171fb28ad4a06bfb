//! Signs that a guest is short of memory in ways that its faults do not show.

use crate::sizing::observation::GuestSample;
use crate::sizing::units::Seconds;

/// Counts are compared this far apart, which is as often as a guest sends them.
const PERIOD: Seconds = Seconds(1.0);
/// Fewer file pages read again in a second are ordinary.
const FILE_FAULTS: f64 = 256.0;

#[derive(Clone, Copy, Default)]
pub struct Signs {
    /// It reads its own files again so often that it would do better to wait for our disk.
    pub rereads_files: bool,
    /// It has just killed a process.
    pub has_killed: bool,
}

/// In file pages read again.
#[derive(Clone, Copy)]
pub struct Price {
    pub once: f64,
    pub each_second: f64,
}

#[derive(Clone, Copy)]
struct Counts {
    guest: GuestSample,
    at: Seconds,
}

#[derive(Default)]
pub struct Pressure {
    last: Option<Counts>,
    /// File pages read again, beyond what relief would have cost in the same time.
    excess: f64,
}

impl Pressure {
    /// Shows each sign once. File faults count only when they have added up to the price of `relief`.
    pub fn signs(&mut self, now: Seconds, guest: GuestSample, relief: Price) -> Signs {
        if self.last.is_some_and(|last| now - last.at < PERIOD) {
            return Signs::default();
        }
        let Some(last) = self.last.replace(Counts { guest, at: now }) else {
            return Signs::default();
        };
        // A count that falls, as at a reboot, gives a negative rate.
        let rate = |count: fn(&GuestSample) -> Option<u64>| {
            let both = count(&guest).zip(count(&last.guest));
            let added = both.map_or(0, |(later, earlier)| later.wrapping_sub(earlier) as i64);
            added as f64 / (now - last.at).0
        };
        let file_faults =
            rate(|guest| guest.file_refaults).max(rate(|guest| guest.balloon?.file_faults));
        // A guest that drops no files is filling RAM that it already has.
        let file_faults = match guest.file_evictions {
            Some(_) => file_faults.min(rate(|guest| guest.file_evictions)),
            None => file_faults,
        };
        let over = file_faults.max(0.0) - FILE_FAULTS.max(relief.each_second);
        self.excess = (self.excess + over * (now - last.at).0).max(0.0);
        let rereads_files = over > 0.0 && self.excess > relief.once;
        if rereads_files {
            self.excess = 0.0;
        }
        Signs {
            rereads_files,
            has_killed: rate(|guest| guest.oom_kills) > 0.0,
        }
    }
}
