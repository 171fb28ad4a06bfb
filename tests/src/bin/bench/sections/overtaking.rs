//! What a fault loses to swap-out on the same vCPU.

use std::time::Instant;

use anyhow::{Context, Result};
use pagepress_protocol::PAGE_SIZE;
use pagepress_tests::capture;
use pagepress_tests::guest::{Driver, Guest, Kernel};

use crate::support::args::Args;
use crate::support::report::{self, Bound, MIB};
use crate::support::stats::median;
use crate::support::steal::undisturbed;

const PAGES_MIB: usize = 24;
/// Reads the pages into one buffer that its cgroup has no room for, again and again.
const SWAP_OUT: &str = "echo 0 >/cgroup/hog/cgroup.procs
    until [ -e /tmp/enough ]; do dd if=/pages of=/dev/null bs=24M status=none; done; rm /tmp/enough";

pub fn run(args: &Args) -> Result<()> {
    let method = format!(
        "A real-time task in a guest with one vCPU wakes for each fault on {PAGES_MIB} MiB of real pages: alone, and \
         beside a task that only swaps out. Medians of {} interleaved rounds.",
        args.rounds
    );
    report::section("Faults during swap-out", &method);
    let (mut rows, mut targets) = (Vec::new(), Vec::new());
    for kernel in Kernel::all()? {
        for (name, driver) in [
            ("virtio_blk", Driver::Stock),
            ("pagepress.ko", Driver::Module),
        ] {
            let figures @ [_, quiet, _, busy, _] = measure(args, &kernel, driver)?;
            let name = format!("Linux {}, {name}", kernel.series);
            rows.push(report::row(&name, &figures, 0));
            if driver == Driver::Module {
                targets.push((
                    format!("{name}: p99 ÷ the quiet one"),
                    busy / quiet,
                    Bound::AtMost(2.0),
                ));
            }
        }
    }
    let columns = [
        "Guest",
        "Quiet: median, µs",
        "p99",
        "During swap-out: median, µs",
        "p99",
        "Swap-out, MiB/s",
    ];
    report::table(&columns, rows);
    report::targets(targets);
    Ok(())
}

/// The table's five figures.
fn measure(args: &Args, kernel: &Kernel, driver: Driver) -> Result<[f64; 5]> {
    let daemon = args.roomy_daemon(&[])?;
    let mut guest = Guest::builder()
        .stock_kernel_settings()
        .kernel(kernel)
        .socket(&daemon.socket)
        .with_module()
        .ram_mib(256)
        .program("guest-faults")
        .file("/pages", capture::mixed(PAGES_MIB)?)
        .boot()?;
    guest.up(driver)?;
    let cgroup = guest.cgroup()?;
    guest.run(
        "echo never >/sys/kernel/mm/transparent_hugepage/enabled; echo 0 >/proc/sys/vm/page-cluster
         mkdir /cgroup/hog; echo 4M >/cgroup/hog/memory.max",
    )?;
    let written_mib = || -> Result<f64> {
        Ok(daemon.metrics()?.get("pagepress_written_pages_total") * PAGE_SIZE as f64 / MIB)
    };
    let mut rounds = Vec::new();
    for _ in 0..args.rounds {
        rounds.push(undisturbed(|| {
            let quiet = time_faults(&mut guest, cgroup)?;
            let hog = guest.spawn(SWAP_OUT)?;
            let (began, before) = (Instant::now(), written_mib()?);
            let busy = time_faults(&mut guest, cgroup)?;
            let rate = (written_mib()? - before - PAGES_MIB as f64) / began.elapsed().as_secs_f64();
            guest.run("touch /tmp/enough")?;
            guest.wait(hog)?;
            Ok([&quiet[..], &busy, &[rate]].concat())
        })?);
    }
    let column = |index: usize| rounds.iter().map(|round| round[index]).collect::<Vec<_>>();
    Ok(std::array::from_fn(|index| median(&column(index))))
}

/// The median and the 99th percentile.
fn time_faults(guest: &mut Guest, cgroup: &str) -> Result<[f64; 2]> {
    let json = guest.run(&format!("guest-faults --one-by-one /pages {cgroup}"))?;
    serde_json::from_str(&json).context(json)
}
