//! The guest driver against the stock one, in one guest and on one daemon.

use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result};
use pagepress_tests::capture;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::{Accel, Driver, Guest, Kernel};

use crate::support::args::Args;
use crate::support::report::{self, Bound};

const PAGES_MIB: usize = 24;
const DRIVERS: [Driver; 2] = [Driver::Stock, Driver::Module];

pub fn run(args: &Args) -> Result<()> {
    let times = match Accel::detect()? {
        Accel::Kvm => "under KVM",
        Accel::Tcg => "emulated",
    };
    let method = format!(
        "A guest with one vCPU swaps out {PAGES_MIB} MiB of real pages and touches them in random order, with each \
         driver in turn. Means of {} rounds; times are {times}.",
        rounds(args)
    );
    report::section("The guest driver", &method);
    let (mut rows, mut targets) = (Vec::new(), Vec::new());
    for kernel in Kernel::all()? {
        let [stock, module] = compare(args, &kernel)?;
        for (name, figures) in [("virtio_blk", stock), ("pagepress.ko", module)] {
            rows.push(report::row(
                &format!("Linux {}, {name}", kernel.series),
                &figures,
                1,
            ));
        }
        let what = |what| format!("Linux {}: {what}", kernel.series);
        targets.push((
            what("mean major fault ÷ the stock driver's"),
            module[0] / stock[0],
            Bound::AtMost(0.5),
        ));
        targets.push((
            what("swap-out throughput ÷ the stock driver's"),
            module[2] / stock[2],
            Bound::AtLeast(1.0),
        ));
        targets.push((
            what("% of the peak held 2 s after a load exits"),
            module[3],
            Bound::Under(5.0),
        ));
    }
    report::table(
        &[
            "Guest",
            "Mean major fault, µs",
            "Major faults",
            "Swap-out, MiB/s",
            "Held after exit, %",
        ],
        rows,
    );
    report::targets(targets);
    Ok(())
}

/// Emulated times are noisier than the host's.
fn rounds(args: &Args) -> u32 {
    2 * args.rounds + 1
}

/// The table's four figures, for each of [`DRIVERS`].
fn compare(args: &Args, kernel: &Kernel) -> Result<[[f64; 4]; 2]> {
    let daemon = args.roomy_daemon(&[])?;
    let builder = Guest::builder()
        .stock_kernel_settings()
        .kernel(kernel)
        .socket(&daemon.socket)
        .with_module();
    let mut guest = builder
        .clone()
        .ram_mib(256)
        .program("guest-faults")
        .file("/pages", capture::mixed(PAGES_MIB)?)
        .boot()?;
    guest.run("echo never >/sys/kernel/mm/transparent_hugepage/enabled")?;
    let cgroup = guest.cgroup()?;
    let mut samples = [Vec::new(), Vec::new()];
    for round in 1..=rounds(args) {
        eprintln!("Linux {}, round {round} of {}", kernel.series, rounds(args));
        for (driver, samples) in DRIVERS.into_iter().zip(&mut samples) {
            guest.up(driver)?;
            let json = guest.run(&format!("guest-faults /pages {cgroup}"))?;
            samples.push(serde_json::from_str::<serde_json::Value>(&json).context(json)?);
            guest.down()?;
        }
    }
    drop(guest);

    let mut figures = [[0.0; 4]; 2];
    for ((driver, samples), figures) in DRIVERS.into_iter().zip(samples).zip(&mut figures) {
        let of = |key| {
            samples
                .iter()
                .filter_map(|sample| sample[key].as_f64())
                .sum::<f64>()
                / samples.len() as f64
        };
        let held = held_after_exit(
            builder
                .clone()
                .parallel_vcpus(2)
                .kernel_args("rootfstype=ramfs")
                .boot()?,
            &daemon,
            driver,
        )?;
        *figures = [of("fault_us"), of("faults"), of("swap_out_mib_s"), held];
    }
    Ok(figures)
}

/// The percentage of its peak that the host holds two seconds after a load has exited.
fn held_after_exit(mut guest: Guest, daemon: &Daemon, driver: Driver) -> Result<f64> {
    guest.up(driver)?;
    let peak = guest.run_to_peak("guest-load --mib 256 --threads 2 --forks 1", daemon)?;
    sleep(Duration::from_secs(2));
    Ok(100.0 * daemon.metrics()?.get("pagepress_stored_pages") / peak)
}
