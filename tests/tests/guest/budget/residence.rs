//! RAM that the balloon does not count, or does not free.

use std::fs::File;

use anyhow::Result;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::{Driver, Guest};
use pagepress_tests::host::wait;
use pagepress_tests::verify::steps::{MIB, metric, wait_for};
use rustix::fs::{FallocateFlags, fallocate};
use serde_json::json;

use crate::support::{check_healthy, guest_on};

fn await_true_status(guest: &Guest, daemon: &Daemon) -> Result<u64> {
    let mut real = 0;
    wait::until("status to agree with the kernel", 30, || {
        let status = daemon.ask(&["status", "--json"]).unwrap().json().unwrap();
        real = guest.qemu.resident_bytes().unwrap() + daemon.state_bytes().unwrap();
        status["daemons"][0]["host_ram_bytes"]
            .as_u64()
            .unwrap()
            .abs_diff(real)
            < real / 100
    })?;
    Ok(real)
}

#[test]
#[ignore = "it can take a minute or more; scripts/test --slow runs it"]
fn a_budget_covers_a_dimm_and_virtio_mem() -> Result<()> {
    let mut daemon = Daemon::new(&[])?;
    let qmp = daemon.set_budget("300M", "--qmp", "qmp");
    daemon.start()?;
    let mut guest = guest_on(&daemon)
        .ram_mib(256)
        .modules(&["virtio_pci", "virtio_blk", "virtio_mem"])
        .balloon(&qmp)
        .qemu_args(&["-m", "slots=1,maxmem=2G"])
        .qemu_args(&["-object", "memory-backend-memfd,id=dimm,size=128M,share=on"])
        .qemu_args(&["-object", "memory-backend-memfd,id=more,size=512M,share=on"])
        .qemu_args(&["-device", "virtio-mem-pci,memdev=more,requested-size=128M"])
        .kernel_args("memhp_default_state=online swiotlb=noforce")
        .boot()?;
    guest.qmp.execute(
        "device_add",
        json!({ "driver": "pc-dimm", "memdev": "dimm" }),
    )?;
    guest.run(
        "until [ $(awk '/MemTotal/ { print $2 }' /proc/meminfo) -gt 450000 ]; do sleep 0.1; done
         dd if=/dev/zero of=/dev/null bs=380M count=1",
    )?;
    assert!(await_true_status(&guest, &daemon)? > 400 * MIB);
    wait_for(&daemon, "all the RAM to be counted", |now| {
        now.get("pagepress_guest_ram_bytes") == (512 * MIB) as f64
            && now.get("pagepress_budget_met") == 0.0
    })?;

    guest.up(Driver::Stock)?;
    wait_for(&daemon, "the budget to be met", |now| {
        now.get("pagepress_budget_met") == 1.0
    })?;
    guest.run("dd if=/dev/zero of=/dev/null bs=200M count=1")?;
    let held = await_true_status(&guest, &daemon)?;
    assert!(
        (240 * MIB..=306 * MIB).contains(&held),
        "{} MiB",
        held / MIB
    );
    check_healthy(&guest, &daemon)
}

/// The test fills the balloon's holes again, as khugepaged would. A passed-through device
/// keeps them from being made.
#[test]
fn a_balloon_that_frees_nothing_is_emptied_and_reported() -> Result<()> {
    let mut daemon = Daemon::new(&[])?;
    let qmp = daemon.set_budget("128M", "--qmp", "qmp");
    daemon.start()?;
    let mut guest = guest_on(&daemon).ram_mib(192).balloon(&qmp).boot()?;
    guest.up(Driver::Stock)?;
    let ram = File::options().write(true).open(guest.qemu.ram()?)?;
    wait::until("the daemon to notice", 60, || {
        fallocate(&ram, FallocateFlags::KEEP_SIZE, 0, 192 * MIB).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(50));
        daemon.log().contains("the balloon frees no host RAM")
    })?;
    wait_for(&daemon, "the balloon to be empty", |now| {
        now.get("pagepress_guest_ram_bytes") == (192 * MIB) as f64
    })?;
    assert_eq!(metric(&daemon, "pagepress_ram_pinned")?, 1);
    assert_eq!(metric(&daemon, "pagepress_budget_met")?, 0);
    assert!(daemon.ask(&["status"])?.text()?.contains("CANNOT FREE"));
    check_healthy(&guest, &daemon)
}
