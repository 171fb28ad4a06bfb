//! Waiting for what another process does.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

/// Polls until `done` holds; fails, naming `what`, after `seconds`.
pub fn until(what: &str, seconds: u64, mut done: impl FnMut() -> bool) -> Result<()> {
    let deadline = Instant::now() + Duration::from_secs(seconds);
    while !done() {
        ensure!(Instant::now() < deadline, "waited {seconds} s for: {what}");
        sleep(Duration::from_millis(5));
    }
    Ok(())
}
