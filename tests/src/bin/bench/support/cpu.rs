//! The CPU time of other processes.

use std::io;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;

/// The share of a core that a process uses in the next `window`.
pub fn cpu_share(pid: u32, window: Duration) -> Result<f64> {
    let (start, before) = (Instant::now(), cpu_time(pid)?);
    sleep(window);
    Ok((cpu_time(pid)? - before).div_duration_f64(start.elapsed()))
}

/// A process's CPU clock. Unlike `/proc/PID/stat` it is not rounded to ticks,
/// and unlike `schedstat` it includes threads that have ended.
pub fn cpu_time(pid: u32) -> Result<Duration> {
    let mut clock = 0;
    // SAFETY: the pointer is to a local of the type that the call writes.
    let errno = unsafe { libc::clock_getcpuclockid(pid.try_into()?, &mut clock) };
    if errno != 0 {
        return Err(io::Error::from_raw_os_error(errno).into());
    }
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the pointer is to a local of the type that the call writes.
    if unsafe { libc::clock_gettime(clock, &mut time) } != 0 {
        return Err(io::Error::last_os_error().into());
    }
    Ok(Duration::new(
        time.tv_sec.try_into()?,
        time.tv_nsec.try_into()?,
    ))
}
