//! How long a worker keeps looking at its rings before it sleeps.
//!
//! Waking a thread costs more than serving a fault, so it pays to spin when the
//! next request is close behind. The window opens when a sleep turns out short, and
//! closes when one turns out long: a guest that rarely faults costs no spinning.
//!
//! A spinning worker yields its core at each look, since the thread that it has just
//! woken may be waiting for that core. If a yield lasts long, the core is contended.
//! A sleeper is then served sooner than a spinner, so polling stops for a while.

use std::time::{Duration, Instant};

/// A yield this long was a whole time slice of some other thread.
const CONTENDED: Duration = Duration::from_micros(500);
/// Polling stops for this many times as long, which bounds the share of time lost.
const BACK_OFF: u32 = 20;
const MAX_BACK_OFF: Duration = Duration::from_secs(1);

pub struct PollWindow {
    max: Duration,
    current: Duration,
    closed_until: Instant,
}

impl PollWindow {
    pub fn new(max: Duration) -> Self {
        Self {
            max,
            current: Duration::ZERO,
            closed_until: Instant::now(),
        }
    }

    pub fn get(&self) -> Duration {
        self.current
    }

    /// Learns from one look and yield, which ended `now`.
    pub fn yielded_for(&mut self, time: Duration, now: Instant) {
        if time >= CONTENDED {
            self.current = Duration::ZERO;
            self.closed_until = now + (BACK_OFF * time).min(MAX_BACK_OFF);
        }
    }

    /// Learns from a sleep that ended `now`, `gap` after the last work.
    pub fn woke_after(&mut self, gap: Duration, now: Instant) {
        self.current = if gap <= self.max && now >= self.closed_until {
            (2 * self.current).max(2 * gap).min(self.max)
        } else if self.current > self.max / 16 {
            self.current / 2
        } else {
            Duration::ZERO
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MAX: Duration = Duration::from_micros(100);

    #[test]
    fn short_gaps_open_the_window_no_further_than_its_bound() {
        let mut window = PollWindow::new(MAX);
        window.woke_after(Duration::from_micros(20), Instant::now());
        assert!(window.get() > Duration::from_micros(20));
        (0..10).for_each(|_| window.woke_after(MAX, Instant::now()));
        assert_eq!(window.get(), MAX);
    }

    #[test]
    fn long_gaps_close_the_window() {
        let mut window = PollWindow::new(MAX);
        window.woke_after(MAX, Instant::now());
        (0..5).for_each(|_| window.woke_after(2 * MAX, Instant::now()));
        assert_eq!(window.get(), Duration::ZERO);
    }

    #[test]
    fn a_contended_core_stops_polling_for_a_while() {
        let mut window = PollWindow::new(MAX);
        let now = Instant::now();
        window.woke_after(MAX, now);
        window.yielded_for(CONTENDED, now);
        window.woke_after(MAX, now + CONTENDED);
        assert_eq!(window.get(), Duration::ZERO);
        window.woke_after(MAX, now + BACK_OFF * CONTENDED);
        assert_eq!(window.get(), MAX);
    }
}
