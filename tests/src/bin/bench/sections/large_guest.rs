//! A budget at the size of a real VM.

use std::time::Duration;

use anyhow::{Result, ensure};
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::{Driver, Guest, Kernel};
use pagepress_tests::host::wait;

use crate::support::args::Args;
use crate::support::report::{self, Bound, MIB};
use crate::support::watch::watch;

const RAM_MIB: u64 = 4096;
const BUDGET_MIB: u64 = 3072;
const LOAD: &str = "guest-load --mib 3584 --random --contents half-random";
const LIMIT: Duration = Duration::from_secs(1800);

pub fn run(args: &Args, timeline: bool) -> Result<()> {
    let method = format!(
        "A guest of {RAM_MIB} MiB under a budget of {BUDGET_MIB} runs `{LOAD}`, once with each driver."
    );
    report::section("A large guest under a budget", &method);
    let (mut rows, mut targets) = (Vec::new(), Vec::new());
    for (name, driver) in [
        ("pagepress.ko", Driver::Module),
        ("virtio_blk", Driver::Stock),
    ] {
        let figures @ [_, pages_in, disk_reads, peak] = measure(args, driver, timeline)?;
        rows.push(report::row(name, &figures, 0));
        targets.extend([
            (
                format!("{name}: disk reads, % of pages in"),
                100.0 * disk_reads / pages_in,
                Bound::AtMost(2.0),
            ),
            (
                format!("{name}: peak ÷ the budget"),
                peak / BUDGET_MIB as f64,
                Bound::AtMost(1.05),
            ),
        ]);
    }
    let columns = [
        "Driver",
        "Time, s",
        "Pages in",
        "Disk reads",
        "Guest and pool, MiB",
    ];
    report::table(&columns, rows);
    report::targets(targets);
    Ok(())
}

/// The table's four figures.
fn measure(args: &Args, driver: Driver, timeline: bool) -> Result<[f64; 4]> {
    let mut daemon = Daemon::new(&["--size", "4G"])?;
    let qmp = daemon.set_budget(&format!("{BUDGET_MIB}M"), "--qmp", "qmp");
    daemon.args.extend_from_slice(&args.flags);
    daemon.start()?;
    let mut guest = Guest::builder()
        .stock_kernel_settings()
        .kernel(&Kernel::newest()?)
        .ram_mib(RAM_MIB)
        .balloon(&qmp)
        .socket(&daemon.socket)
        .with_module()
        .boot()?;
    guest.up(driver)?;
    wait::until("the guest to come down to its budget", 300, || {
        (daemon.metrics()).is_ok_and(|now| now.get("pagepress_budget_met") == 1.0)
    })?;
    let watched = watch(&mut guest, Some(&daemon), LOAD, LIMIT, timeline)?;
    let output = watched.output?;
    ensure!(output.status == 0, "the load failed: {}", output.text);
    guest.check_kernel_log()?;
    let now = daemon.metrics()?;
    Ok([
        watched.took.as_secs_f64(),
        now.get("pagepress_faults_total"),
        now.get("pagepress_spill_reads_total"),
        watched.budgeted_peak as f64 / MIB,
    ])
}
