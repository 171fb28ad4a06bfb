//! A guest that loses the device, or its daemon.

use std::time::Duration;

use anyhow::Result;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::{Driver, Guest, Kernel};
use pagepress_tests::host::wait;
use serde_json::json;

use crate::support::{check_healthy, guest_on};

fn has_device(guest: &mut Guest) -> bool {
    let devices = guest
        .qmp
        .execute("qom-list", json!({ "path": "/machine/peripheral" }));
    devices.unwrap().to_string().contains("vhost-user-blk")
}

fn outlives_an_unplug(kernel: &Kernel) -> Result<()> {
    let daemon = Daemon::spawn(&[])?;
    let printed = daemon.ask(&[
        "attach",
        "-m",
        "160M",
        "--bus",
        "outlet",
        "--qemu",
        "qemu-system-x86_64",
    ])?;
    let mut guest = Guest::builder()
        .kernel(kernel)
        .with_module()
        .qemu_args(&["-device", "pcie-root-port,id=outlet,chassis=1"])
        .attached_by(&printed.text()?)?
        .boot()?;
    guest.up(Driver::Module)?;
    let digest = guest.run(
        "mkdir /mnt; mount -t tmpfs -o size=1G none /mnt; head -c 8000000 /dev/urandom >/mnt/kept
         dd if=/dev/zero of=/mnt/large bs=1M count=200 status=none; md5sum /mnt/kept",
    )?;
    guest
        .qmp
        .execute("device_del", json!({ "id": "pagepress" }))?;
    wait::until("the module to hold the unplug up twice", 60, || {
        guest
            .qemu
            .kernel_log()
            .matches("staying until the swap is off")
            .count()
            > 1
    })?;
    assert_eq!(guest.run("md5sum /mnt/kept")?, digest);
    assert!(has_device(&mut guest));

    // The first file has been read back, and may stay in RAM. This one cannot.
    let cgroup = guest.cgroup()?;
    let late = guest.run(&format!(
        "echo 4M >{cgroup}/memory.max; head -c 16000000 /dev/urandom >/mnt/source; md5sum </mnt/source
         (echo 0 >{cgroup}/cgroup.procs; cp /mnt/source /mnt/late); echo max >{cgroup}/memory.max; rm /mnt/source"
    ))?;
    let faults = || anyhow::Ok(daemon.metrics()?.get("pagepress_faults_total"));
    let before = faults()?;
    guest.run("rm /mnt/large")?;
    wait::until("the unplug to complete", 60, || !has_device(&mut guest))?;
    let brought_home = faults()? - before;
    assert!(brought_home > 1000.0, "{brought_home}");
    assert_eq!(guest.run("rmmod pagepress; md5sum /mnt/kept")?, digest);
    assert_eq!(guest.run("md5sum </mnt/late")?, late);
    check_healthy(&guest, &daemon)
}

#[test]
fn an_unplug_waits_until_the_pages_fit_and_then_brings_them_home() -> Result<()> {
    outlives_an_unplug(&Kernel::newest()?)
}

fn leaves_without_its_daemon(kernel: &Kernel) -> Result<()> {
    let mut daemon = Daemon::spawn(&[])?;
    let mut guest = guest_on(&daemon).kernel(kernel).with_module().boot()?;
    for (driver, script) in [
        (Driver::Stock, "pagepress-guest down; pagepress-guest down"),
        (Driver::Module, "pagepress-guest down; rmmod pagepress"),
        (Driver::Module, "swapoff /dev/pagepress0; rmmod pagepress"),
    ] {
        guest.up(driver)?;
        daemon.kill();
        let patient = std::mem::replace(&mut guest.timeout, Duration::from_secs(30));
        assert_eq!(guest.run(&format!("{script}; wc -l </proc/swaps"))?, "1");
        guest.timeout = patient;
        daemon.start()?;
    }
    guest.up(Driver::Module)?;
    guest.run("guest-load --mib 110")?;
    check_healthy(&guest, &daemon)
}

#[test]
#[ignore = "it waits for the module to give up; scripts/test --slow runs it"]
fn down_and_rmmod_end_without_the_daemon_and_up_works_once_it_is_back() -> Result<()> {
    leaves_without_its_daemon(&Kernel::oldest()?)
}

#[test]
#[ignore = "two more kernels; scripts/test --slow runs it"]
fn the_same_holds_at_either_end_of_the_kernels() -> Result<()> {
    for name in ["oldest", "newest"] {
        let kernel = Kernel::of_matrix(name)?;
        outlives_an_unplug(&kernel).and_then(|()| leaves_without_its_daemon(&kernel))?;
    }
    Ok(())
}
