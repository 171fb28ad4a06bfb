//! The CPU time of other processes, and their cores.

use std::thread::sleep;
use std::time::{Duration, Instant};
use std::{fs, io};

use anyhow::{Result, ensure};
use rustix::thread::{CpuSet, Pid, sched_getaffinity, sched_setaffinity};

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

/// Has two processes trade two cores four times a second. One core can be a tenth slower than
/// another for minutes, because of what else its host runs.
pub fn trade_cores(mut pids: [u32; 2], time: Duration) -> Result<()> {
    const TURN: Duration = Duration::from_millis(250);
    let allowed = sched_getaffinity(None)?;
    ensure!(allowed.count() >= 2, "this needs two cores");
    for _ in 0..time.div_duration_f64(TURN) as u32 {
        let cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core));
        for (pid, core) in pids.into_iter().zip(cores) {
            let mut only = CpuSet::new();
            only.set(core);
            for thread in fs::read_dir(format!("/proc/{pid}/task"))? {
                let id = thread?.file_name().to_string_lossy().parse()?;
                // It may have ended.
                let _ = sched_setaffinity(Pid::from_raw(id), &only);
            }
        }
        sleep(TURN);
        pids.reverse();
    }
    Ok(())
}
