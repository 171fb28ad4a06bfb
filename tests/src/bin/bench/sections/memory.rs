//! What the daemon costs in host RAM, by the kernel's count.

use std::panic::resume_unwind;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;
use pagepress_protocol::PAGE_SIZE;
use pagepress_tests::daemon::Daemon;

use crate::support::args::Args;
use crate::support::level::Level;
use crate::support::loads::{Client, Wait, until_at_rest};
use crate::support::report::{self, Bound, MIB};

const OVERWRITING: Duration = Duration::from_secs(10);
const SAMPLE_EVERY: Duration = Duration::from_millis(1);

pub fn run(args: &Args) -> Result<()> {
    let corpus = args.corpus()?;
    let method = format!(
        "{} MiB of real pages are stored through `--pool-max 16M`, overwritten at random for {OVERWRITING:?}, \
         left to be packed deeply, read back and checked, then discarded. RAM is the state files plus the process's \
         private memory, sampled every {SAMPLE_EVERY:?}; growth counts from before the client connects.",
        corpus.len() >> 20
    );
    report::section("Memory", &method);

    let daemon = args.daemon(&[Level::Deep.flags(), &[("--pool-max", "16M")]].concat())?;
    let before = daemon.ram_bytes()?;
    let growth = |bytes: u64| bytes.saturating_sub(before) as f64 / MIB;
    let mut client = Client::connect(&daemon.socket, Wait::Sleep, &corpus)?;
    let (mut rng, pages) = (Rng::with_seed(1), corpus.len() / PAGE_SIZE);
    let filling = peak_during(&daemon, || client.store().map(drop))?;
    let overwriting = peak_during(&daemon, || {
        let start = Instant::now();
        while start.elapsed() < OVERWRITING {
            client.store_slots(&[(); 1024].map(|()| rng.usize(..pages)))?;
        }
        Ok(())
    })?;
    let packing = peak_during(&daemon, || until_at_rest(&daemon).map(drop))?;
    let deep = daemon
        .metrics()?
        .labelled("pagepress_level_pages", "level", "deep");
    ensure!(
        deep > 0.0 || !args.flags.is_empty(),
        "nothing was packed deeply"
    );
    let reading = peak_during(&daemon, || client.load(0).map(drop))?;
    let metrics = daemon.metrics()?;
    let tiers =
        ["pool", "spill"].map(|tier| metrics.labelled("pagepress_tier_pages", "tier", tier));
    let bytes = ["pagepress_pool_bytes", "pagepress_spill_bytes"].map(|name| metrics.get(name));
    println!(
        "\nWhen full, the pool held {} pages in {:.1} MiB and the spill {} in {:.1} MiB.",
        tiers[0],
        bytes[0] / MIB,
        tiers[1],
        bytes[1] / MIB
    );

    client.discard()?;
    sleep(Duration::from_secs(10));
    let left = daemon.ram_bytes()?;
    let empty = empty_tebibyte(args)? as f64 / MIB;
    report::targets([
        (
            "Peak growth while filling, MiB",
            growth(filling),
            Bound::Under(24.0),
        ),
        (
            "Peak growth while overwriting, MiB",
            growth(overwriting),
            Bound::Under(24.0),
        ),
        (
            "Peak growth while packing deeply, MiB",
            growth(packing),
            Bound::Under(24.0),
        ),
        (
            "Peak growth while reading, MiB",
            growth(reading),
            Bound::Under(24.0),
        ),
        (
            "Growth left 10 s after discarding all, MiB",
            growth(left),
            Bound::Under(8.0),
        ),
        (
            "All RAM of an empty, connected 1 TiB device, MiB",
            empty,
            Bound::Under(16.0),
        ),
    ]);
    Ok(())
}

fn peak_during(daemon: &Daemon, work: impl FnOnce() -> Result<()> + Send) -> Result<u64> {
    thread::scope(|scope| {
        let worker = scope.spawn(work);
        let mut peak = 0;
        while !worker.is_finished() {
            sleep(SAMPLE_EVERY);
            peak = peak.max(daemon.ram_bytes()?);
        }
        worker.join().unwrap_or_else(|panic| resume_unwind(panic))?;
        Ok(peak.max(daemon.ram_bytes()?))
    })
}

fn empty_tebibyte(args: &Args) -> Result<u64> {
    let daemon = args.daemon(&[("--size", "1T")])?;
    let _driver = Client::connect(&daemon.socket, Wait::Sleep, &[])?;
    // The threads that a connection starts may still be setting up.
    sleep(Duration::from_secs(1));
    daemon.ram_bytes()
}
