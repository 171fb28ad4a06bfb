//! Running a script in a guest, while reading how much host RAM the VM takes.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use pagepress_tests::daemon::{Daemon, allocated};
use pagepress_tests::guest::{Guest, Output};

use super::report::MIB;

/// How often the host's RAM is read.
const SAMPLING: Duration = Duration::from_millis(50);

pub struct Watched {
    /// An error if the script passed its limit.
    pub output: Result<Output>,
    pub took: Duration,
    /// Bytes of guest RAM, the pool and the daemon's own memory.
    pub peak: u64,
    /// The same less the daemon's own memory: what a budget covers.
    pub budgeted_peak: u64,
}

/// With `timeline`, it prints the daemon's sizes and counts each second.
pub fn watch(
    guest: &mut Guest,
    daemon: Option<&Daemon>,
    script: &str,
    limit: Duration,
    timeline: bool,
) -> Result<Watched> {
    let (ram, patience) = (guest.qemu.ram()?, guest.timeout);
    let (mut peak, mut budgeted_peak) = (0, 0);
    guest.timeout = limit;
    let began = Instant::now();
    let (output, took) = thread::scope(|scope| -> Result<_> {
        let program = scope.spawn(|| (guest.try_run(script), began.elapsed()));
        for look in (0..).take_while(|_| !program.is_finished()) {
            // Each side may grow into what the other frees between two readings.
            let pool = || daemon.map_or(Ok(0), Daemon::state_bytes);
            let (before, guest) = (pool()?, allocated(&ram)?);
            let budgeted = guest + before.min(pool()?);
            budgeted_peak = budgeted.max(budgeted_peak);
            peak = peak.max(budgeted + daemon.map_or(Ok(0), Daemon::private_bytes)?);
            if let Some(daemon) = daemon.filter(|_| timeline && look % 20 == 0) {
                eprintln!(
                    "{:5.1} s: {}",
                    began.elapsed().as_secs_f64(),
                    moment(daemon)?
                );
            }
            thread::sleep(SAMPLING);
        }
        Ok(program.join().expect("running a script does not panic"))
    })?;
    guest.timeout = patience;
    Ok(Watched {
        output,
        took,
        peak,
        budgeted_peak,
    })
}

/// The sizes and counts that show what the policy is doing.
fn moment(daemon: &Daemon) -> Result<String> {
    let now = daemon.metrics()?;
    let guest = match now.0.contains("pagepress_guest_ram_bytes{") {
        true => format!(
            "guest {:.0} MiB, ",
            now.get("pagepress_guest_ram_bytes") / MIB
        ),
        false => String::new(),
    };
    let cache = match now.0.contains("pagepress_cache_bytes{") {
        true => format!(
            "cache {:.0} MiB of {:.0} for {:.0}, {} hits, ",
            now.get("pagepress_cache_bytes") / MIB,
            now.get("pagepress_cache_limit_bytes") / MIB,
            now.get("pagepress_cache_stored_bytes") / MIB,
            now.labelled("pagepress_cache_reads_total", "result", "hit"),
        ),
        false => String::new(),
    };
    let cost = |part| now.labelled("pagepress_fault_cost_seconds", "part", part) * 1e6;
    let why = pagepress::sizing::Why::ALL.map(|why| why.1);
    Ok(format!(
        "{guest}{cache}pool {:.0} MiB, daemon {:.1} MiB, {} pages, {} packed, {} spilled, {} writes, {} faults, {} from disk, \
         trip {:.0} µs, disk {:.0} µs, {}",
        now.get("pagepress_pool_bytes") / MIB,
        daemon.private_bytes()? as f64 / MIB,
        now.get("pagepress_stored_pages"),
        now.get("pagepress_packed_pages"),
        now.labelled("pagepress_tier_pages", "tier", "spill"),
        now.get("pagepress_written_pages_total"),
        now.get("pagepress_faults_total"),
        now.disk_faults(),
        cost("trip"),
        cost("disk"),
        why.iter().find(|why| now.is_sized_by(why)).unwrap_or(&""),
    ))
}
