//! One round of a guest's life, on each pair of QEMU and Linux.

use anyhow::{Context, Result};
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::{Builder, Driver, Guest, Kernel};
use pagepress_tests::host::wait;
use pagepress_tests::verify::steps::{MIB, wait_for};

use crate::support::{await_swapping, check_healthy};

const BUDGET_MIB: u64 = 208;

pub fn swaps_survives_a_kill_and_keeps_a_budget(builder: Builder, driver: Driver) -> Result<()> {
    let mut daemon = Daemon::new(&[])?;
    let qmp = daemon.set_budget(&format!("{BUDGET_MIB}M"), "--qmp", "qmp");
    daemon.start()?;
    let mut guest = builder
        .socket(&daemon.socket)
        .ram_mib(256)
        .balloon(&qmp)
        .with_module()
        .boot()?;
    guest.up(driver)?;
    let load = guest.spawn("guest-load --mib 170 --until /tmp/enough")?;
    await_swapping(&daemon)?;
    daemon.kill();
    daemon.start()?;
    await_swapping(&daemon)?;
    wait_for(&daemon, "the budget", |now| {
        now.get("pagepress_budget_met") == 1.0
    })?;
    let held = guest.qemu.resident_bytes()? + daemon.state_bytes()?;
    assert!(held < BUDGET_MIB * MIB * 105 / 100, "{} MiB", held / MIB);
    guest.run("touch /tmp/enough")?;
    assert!(guest.wait(load)?.contains("every page was right"));
    if driver == Driver::Module {
        reports_the_kernels_counts(&mut guest, &daemon)?;
    }
    check_healthy(&guest, &daemon)
}

fn reports_the_kernels_counts(guest: &mut Guest, daemon: &Daemon) -> Result<()> {
    assert!(daemon.metrics()?.get("pagepress_guest_direct_scans_total") > 0.0);
    for (count, metric) in [
        ("pgscan_direct", "direct_scans"),
        ("pgsteal_file", "file_evictions"),
        ("pgmajfault", "major_faults"),
    ] {
        wait::until(metric, 60, || {
            let own = guest
                .run(&format!(
                    "awk '$1 == \"{count}\" {{ print $2 }}' /proc/vmstat"
                ))
                .unwrap();
            let told = daemon
                .metrics()
                .unwrap()
                .get(&format!("pagepress_guest_{metric}_total"));
            own.parse() == Ok(told)
        })?;
    }
    Ok(())
}

fn on(kernel: &Kernel, is_newest_qemu: bool, driver: Driver) -> Result<()> {
    let builder = Guest::builder().kernel(kernel);
    swaps_survives_a_kill_and_keeps_a_budget(
        if is_newest_qemu {
            builder.newest_qemu()
        } else {
            builder
        },
        driver,
    )
    .with_context(|| {
        format!(
            "{driver:?} on Linux {}; newest QEMU: {is_newest_qemu}",
            kernel.series
        )
    })
}

#[test]
fn the_oldest_linux_works_on_the_distributions_qemu() -> Result<()> {
    on(&Kernel::of_matrix("oldest")?, false, Driver::Module)
}

#[test]
fn the_newest_linux_works_on_the_newest_qemu() -> Result<()> {
    on(&Kernel::of_matrix("newest")?, true, Driver::Module)
}

fn every_kernel(is_newest_qemu: bool) -> Result<()> {
    let mut kernels = Kernel::all()?;
    kernels.extend([Kernel::of_matrix("oldest")?, Kernel::of_matrix("newest")?]);
    for kernel in &kernels {
        on(kernel, is_newest_qemu, Driver::Stock)
            .and_then(|()| on(kernel, is_newest_qemu, Driver::Module))?;
    }
    Ok(())
}

#[test]
#[ignore = "eight guests; scripts/test --slow runs it"]
fn every_linux_works_on_the_distributions_qemu() -> Result<()> {
    every_kernel(false)
}

#[test]
#[ignore = "eight guests; scripts/test --slow runs it"]
fn every_linux_works_on_the_newest_qemu() -> Result<()> {
    every_kernel(true)
}

#[test]
#[ignore = "another kernel to fetch; scripts/test --slow runs it"]
fn a_real_time_linux_works() -> Result<()> {
    let builder = Guest::builder().kernel(&Kernel::of_matrix("real-time")?);
    swaps_survives_a_kill_and_keeps_a_budget(
        builder.parallel_vcpus(2).stock_kernel_settings(),
        Driver::Module,
    )
}
