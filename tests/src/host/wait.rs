//! Waiting for what another process does.

use std::fs;
use std::thread::{available_parallelism, sleep};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

/// A time limit whose clock slows as the machine is overloaded: with twice as many runnable
/// threads as cores, it runs at half speed, and never below a quarter. On a quiet machine it
/// is the wall clock.
pub struct Deadline {
    left: Duration,
    looked: Instant,
    cores: f64,
}

impl Deadline {
    pub fn after(limit: Duration) -> Self {
        Self {
            left: limit,
            looked: Instant::now(),
            cores: available_parallelism().map_or(1.0, |cores| cores.get() as f64),
        }
    }

    pub fn has_passed(&mut self) -> bool {
        let speed = (self.cores / other_runnable_threads().unwrap_or(0.0)).clamp(0.25, 1.0);
        let before = std::mem::replace(&mut self.looked, Instant::now());
        self.left = self
            .left
            .saturating_sub((self.looked - before).mul_f64(speed));
        self.left.is_zero()
    }
}

fn other_runnable_threads() -> Option<f64> {
    let load = fs::read_to_string("/proc/loadavg").ok()?;
    let (runnable, _) = load.split(' ').nth(3)?.split_once('/')?;
    Some(runnable.parse::<u32>().ok()?.saturating_sub(1).into())
}

/// Polls until `done` holds; fails, naming `what`, after a [`Deadline`] of `seconds`.
pub fn until(what: &str, seconds: u64, mut done: impl FnMut() -> bool) -> Result<()> {
    let mut deadline = Deadline::after(Duration::from_secs(seconds));
    let began = Instant::now();
    while !done() {
        ensure!(
            !deadline.has_passed(),
            "waited {:.0?} for: {what}",
            began.elapsed()
        );
        // Looking often at what takes long would take CPU time from it.
        sleep((began.elapsed() / 20).clamp(Duration::from_millis(2), Duration::from_millis(50)));
    }
    Ok(())
}
