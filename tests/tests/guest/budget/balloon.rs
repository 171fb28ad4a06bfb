//! A guest and its pool under one budget.

use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pagepress::sizing::Why;
use pagepress_tests::daemon::{Daemon, allocated};
use pagepress_tests::guest::{Builder, Driver, Guest};
use pagepress_tests::host::wait;
use pagepress_tests::sim::replay::{LOG_FILTER, check_reasons, replay};
use pagepress_tests::verify::steps::{MIB, metric, wait_for};

use crate::support::{READ, check_healthy, guest_on};

const BUDGET: u64 = 256 * MIB;

/// The daemon starts first, so its monitor is always late.
fn budgeted(flags: &[&str]) -> Result<(Daemon, PathBuf)> {
    let mut daemon = Daemon::new(flags)?;
    let qmp = daemon.set_budget("256M", "--qmp", "qmp");
    daemon.start()?;
    Ok((daemon, qmp))
}

fn large_guest(daemon: &Daemon, qmp: &Path) -> Builder {
    guest_on(daemon).ram_mib(384).balloon(qmp).with_module()
}

/// Returns once a new daemon has served the guest, and has seen it at this size for a while.
fn await_size(daemon: &Daemon, guest: &mut Guest, mib: u64) -> Result<()> {
    guest.run(&format!("{READ} >/dev/null"))?;
    wait::until("the balloon", 60, || {
        daemon.log().contains("the balloon is within reach")
    })?;
    thread::sleep(Duration::from_secs(1));
    wait::until("the guest's size", 60, || guest_mib(daemon) == mib)?;
    thread::sleep(Duration::from_secs(2));
    assert_eq!(guest_mib(daemon), mib);
    Ok(())
}

fn guest_mib(daemon: &Daemon) -> u64 {
    metric(daemon, "pagepress_guest_ram_bytes").unwrap() / MIB
}

fn await_budget(daemon: &Daemon) -> Result<()> {
    wait_for(daemon, "the budget to be met", |now| {
        now.get("pagepress_budget_met") == 1.0
    })
}

fn keeps_to_the_budget(driver: Driver) -> Result<()> {
    let (daemon, qmp) = budgeted(&[])?;
    let mut guest = large_guest(&daemon, &qmp).boot()?;
    wait_for(&daemon, "a guest without swap to be left alone", |now| {
        now.is_sized_by("swap")
    })?;
    assert_eq!(guest_mib(&daemon), 384);
    guest.up(driver)?;
    let job = guest.spawn("guest-load --mib 250 --rounds 2; touch /tmp/done")?;
    await_budget(&daemon)?;

    let (mut most, mut least_guest) = (0, u64::MAX);
    for look in 1.. {
        // Each may grow into what the other frees between two readings.
        let pool = daemon.state_bytes()?;
        most = most.max(allocated(&guest.qemu.ram()?)? + pool.min(daemon.state_bytes()?));
        least_guest = least_guest.min(guest_mib(&daemon));
        if look % 40 == 0 && guest.try_run(&format!("[ -s {}.status ]", job.log))?.status == 0 {
            break;
        }
        thread::sleep(Duration::from_millis(50));
    }
    assert!(guest.wait(job)?.contains("every page was right"));
    eprintln!(
        "{driver:?}: at most {} MiB together; the guest had at least {least_guest}",
        most / MIB
    );
    assert!(
        (BUDGET * 95 / 100..=BUDGET * 105 / 100).contains(&most),
        "{} MiB",
        most / MIB
    );
    assert!((128..240).contains(&least_guest), "{least_guest} MiB");
    wait_for(&daemon, "the guest to get its RAM back", |now| {
        now.get("pagepress_guest_ram_bytes") >= (240 * MIB) as f64
    })?;
    check_healthy(&guest, &daemon)
}

#[test]
#[ignore = "the same as with the module; scripts/test --slow runs it"]
fn a_load_near_the_budget_finishes_within_it_on_the_stock_driver() -> Result<()> {
    keeps_to_the_budget(Driver::Stock)
}

#[test]
#[ignore = "it can take a minute or more; scripts/test --slow runs it"]
fn a_load_near_the_budget_finishes_within_it_on_our_driver() -> Result<()> {
    keeps_to_the_budget(Driver::Module)
}

/// Fills the pool with pages that are never read, until the guest is at its floor.
fn squeeze(guest: &mut Guest, daemon: &Daemon) -> Result<()> {
    guest.up(Driver::Module)?;
    guest.run(
        "mkfifo /tmp/cold; guest-load --mib 400 --until /tmp/never >/tmp/cold &
         read filled </tmp/cold; kill -STOP $!",
    )?;
    wait_for(daemon, "the guest to be at its floor", |now| {
        now.get("pagepress_guest_ram_bytes") <= (211 * MIB) as f64
    })
}

#[test]
#[ignore = "it can take a minute or more; scripts/test --slow runs it"]
fn a_guest_that_thrashes_at_its_floor_gets_memory_back() -> Result<()> {
    let (daemon, qmp) = budgeted(&["--guest-min", "210M", "--recompress-after", "never"])?;
    let mut guest = large_guest(&daemon, &qmp).boot()?;
    squeeze(&mut guest, &daemon)?;

    let job = guest.spawn("guest-load --mib 165 --random --until /tmp/enough")?;
    let began = std::time::Instant::now();
    wait::until("the guest to grow", 60, || {
        thread::sleep(Duration::from_millis(100));
        guest_mib(&daemon) >= 220
    })
    .with_context(|| daemon.metrics().unwrap().brief())?;
    eprintln!("the guest grew after {:?}", began.elapsed());
    guest.run("touch /tmp/enough")?;
    guest.wait(job)?;
    check_healthy(&guest, &daemon)
}

#[test]
fn memory_that_cannot_be_swapped_is_given_back_with_no_oom_kill_and_the_run_replays() -> Result<()>
{
    let mut daemon = Daemon::new(&["--guest-min", "210M", "--recompress-after", "never"])?;
    let qmp = daemon.set_budget("256M", "--qmp", "qmp");
    daemon.env.push(("PAGEPRESS_LOG".into(), LOG_FILTER.into()));
    daemon.start()?;
    let mut guest = large_guest(&daemon, &qmp).boot()?;
    squeeze(&mut guest, &daemon)?;

    guest.run("mkdir /pinned; mount -t ramfs none /pinned; dd if=/dev/zero of=/pinned/file bs=1M count=148")?;
    wait_for(&daemon, "the guest to keep what it took", |now| {
        now.is_sized_by("guest_pressure")
            && now.get("pagepress_guest_ram_bytes") > (230 * MIB) as f64
    })?;
    await_budget(&daemon)?;
    ensure!(
        !guest.qemu.kernel_log().contains("Killed process"),
        "{}",
        guest.qemu.kernel_log()
    );

    let reasons = [Why::NoBalloon, Why::Swap, Why::GuestPressure];
    check_reasons(&replay(&daemon.log())?, &reasons)
}

#[test]
#[ignore = "it can take a minute or more; scripts/test --slow runs it"]
fn without_a_balloon_driver_the_pool_works_and_the_budget_is_reported_unmet() -> Result<()> {
    let (mut daemon, qmp) = budgeted(&[])?;
    let mut guest = large_guest(&daemon, &qmp)
        .modules(&["virtio_pci", "virtio_blk"])
        .boot()?;
    guest.up(Driver::Stock)?;
    let cgroup = guest.cgroup()?;
    guest.run(&format!(
        "echo 24M >{cgroup}/memory.max; echo $$ >{cgroup}/cgroup.procs; guest-load --mib 48"
    ))?;
    wait_for(&daemon, "the balloon to count as ignored", |now| {
        now.is_sized_by("balloon_ignored")
    })?;
    let now = daemon.metrics()?;
    assert_eq!(now.get("pagepress_budget_met"), 0.0);
    assert!(now.labelled("pagepress_faults_total", "tier", "pool") > now.disk_faults().max(1000.0));
    wait::until("a warning", 30, || {
        daemon.log().contains("budget of 256M is not met")
    })?;

    guest.run("insmod /modules/virtio_balloon.ko")?;
    await_budget(&daemon)?;

    // The balloon stays while the daemon is away, and the next one takes it from there.
    daemon.stop()?;
    let balloon = guest.qmp.execute("query-balloon", serde_json::json!({}))?;
    assert!(balloon["actual"].as_u64().unwrap() <= BUDGET * 102 / 100);
    daemon.start()?;
    await_budget(&daemon)?;

    // One without a budget empties it, and then leaves it to the operator.
    guest.run(&format!("{READ} >/dev/null"))?;
    daemon.stop()?;
    daemon
        .args
        .retain(|arg| !["--budget", "256M"].contains(&&**arg));
    daemon.start()?;
    await_size(&daemon, &mut guest, 384)?;
    daemon.stop()?;
    guest
        .qmp
        .execute("balloon", serde_json::json!({ "value": 320 * MIB }))?;
    daemon.start()?;
    await_size(&daemon, &mut guest, 320)?;
    guest.check_kernel_log()
}
