//! Swap and cache under one budget.

use std::thread;
use std::time::Duration;

use anyhow::Result;
use pagepress_tests::capture::text_disk;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::{Driver, Kernel};
use pagepress_tests::verify::steps::{MIB, metric, tier, wait_for};

use crate::support::{check_healthy, guest_on};

const BUDGET_MIB: u64 = 240;

#[test]
#[ignore = "it takes minutes; scripts/test --slow runs it"]
fn the_cache_grows_within_a_budget_and_gives_way_to_swap() -> Result<()> {
    let mut daemon = Daemon::new(&["--cache-size", "1G"])?;
    let qmp = daemon.set_budget(&format!("{BUDGET_MIB}M"), "--qmp", "qmp");
    daemon.start()?;
    let text = text_disk(320)?;
    let mut guest = (guest_on(&daemon)
        .kernel(&Kernel::newest()?)
        .ram_mib(256)
        .balloon(&qmp)
        .with_cache())
    .disk("text", text.path(), "throttling.iops-total=1000")
    .boot()?;
    guest.up(Driver::Module)?;
    let cached = guest.cache("text")?;
    wait_for(&daemon, "the budget", |now| {
        now.get("pagepress_budget_met") == 1.0
    })?;

    let ram = guest.qemu.ram()?;
    let mut peak = 0;
    let mut watch = |script: &str| -> Result<String> {
        thread::scope(|scope| {
            let work = scope.spawn(|| guest.run(script));
            while !work.is_finished() {
                // Each side may grow into what the other frees between two readings.
                let (before, guest) = (
                    daemon.state_bytes()?,
                    pagepress_tests::daemon::allocated(&ram)?,
                );
                peak = peak.max(guest + before.min(daemon.state_bytes()?));
                thread::sleep(Duration::from_millis(50));
            }
            work.join().unwrap()
        })
    };
    let pass = format!("dd if={cached} of=/dev/null bs=128k status=none");
    for passes in 1.. {
        watch(&pass)?;
        if metric(&daemon, "pagepress_cache_stored_bytes")? > 200 * MIB {
            break;
        }
        assert!(passes < 12, "{}", daemon.metrics()?.brief());
    }
    let grown = metric(&daemon, "pagepress_cache_bytes")?;
    let load = watch("guest-load --mib 200")?;
    assert!(load.contains("every page was right"), "{load}");
    let left = metric(&daemon, "pagepress_cache_bytes")?;
    eprintln!(
        "peak {} MiB; the cache went from {} to {} MiB",
        peak / MIB,
        grown / MIB,
        left / MIB
    );
    assert!(left < grown / 2, "{left} of {grown}");
    assert!(peak <= BUDGET_MIB * MIB * 105 / 100, "{} MiB", peak / MIB);
    assert_eq!(tier(&daemon, "pagepress_tier_pages", "spill")?, 0);
    check_healthy(&guest, &daemon)
}
