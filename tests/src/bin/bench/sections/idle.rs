//! What a daemon with nothing to do costs in CPU time.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;

use crate::support::args::Args;
use crate::support::cpu::cpu_share;
use crate::support::loads::{Client, Wait};
use crate::support::report::{self, Bound};

/// For the work that the burst left behind.
const SETTLE: Duration = Duration::from_secs(1);
const WINDOW: Duration = Duration::from_secs(10);

pub fn run(args: &Args) -> Result<()> {
    let corpus = args.corpus()?;
    let method = format!(
        "A client stores and loads {} MiB of real pages and stays connected. After {SETTLE:?}, \
         the CPU time of all the daemon's threads is counted for {WINDOW:?}.",
        args.mib
    );
    report::section("Idle", &method);

    let daemon = args.roomy_daemon(&[])?;
    let mut client = Client::connect(&daemon.socket, Wait::Sleep, &corpus)?;
    client.store()?;
    client.load(0)?;
    sleep(SETTLE);
    let share = cpu_share(daemon.pid()?, WINDOW)?;
    // A daemon that has died would be idle too.
    client.faults(0, 1)?;
    report::targets([("Idle CPU, % of a core", share * 100.0, Bound::Under(0.5))]);
    Ok(())
}
