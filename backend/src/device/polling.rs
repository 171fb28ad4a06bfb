//! How long a worker keeps looking at its rings before it sleeps.
//!
//! Waking a thread costs more than serving a fault, so it pays to spin when the
//! next request is close behind. The window opens when a sleep turns out short, and
//! closes when one turns out long: a guest that rarely faults costs no spinning.

use std::time::Duration;

pub struct PollWindow {
    max: Duration,
    current: Duration,
}

impl PollWindow {
    pub fn new(max: Duration) -> Self {
        Self {
            max,
            current: Duration::ZERO,
        }
    }

    pub fn get(&self) -> Duration {
        self.current
    }

    /// Learns from a sleep that ended `gap` after the last work.
    pub fn woke_after(&mut self, gap: Duration) {
        self.current = if gap <= self.max {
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
        window.woke_after(Duration::from_micros(20));
        assert!(window.get() > Duration::from_micros(20));
        (0..10).for_each(|_| window.woke_after(MAX));
        assert_eq!(window.get(), MAX);
    }

    #[test]
    fn long_gaps_close_the_window() {
        let mut window = PollWindow::new(MAX);
        window.woke_after(MAX);
        (0..5).for_each(|_| window.woke_after(2 * MAX));
        assert_eq!(window.get(), Duration::ZERO);
    }
}
