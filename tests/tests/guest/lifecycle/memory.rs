//! Guest RAM that changes, or that the daemon cannot reach.

use anyhow::Result;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::daemon::estimate::estimate;
use pagepress_tests::guest::{Driver, Guest};
use pagepress_tests::host::wait;
use serde_json::json;

use crate::support::{check_healthy, guest_on, read_digest, write_random};

#[test]
fn pages_swap_from_and_into_a_dimm_plugged_in_later() -> Result<()> {
    let daemon = Daemon::spawn(&[])?;
    // A process's pages come from movable memory first, so the load lives in the DIMM.
    let mut guest = guest_on(&daemon)
        .ram_mib(256)
        .qemu_args(&["-m", "slots=1,maxmem=1G"])
        .kernel_args("memhp_default_state=online_movable swiotlb=noforce")
        .boot()?;
    guest.up(Driver::Stock)?;
    guest.qmp.execute(
        "object-add",
        json!({ "qom-type": "memory-backend-memfd", "id": "more", "size": 128 << 20, "share": true }),
    )?;
    guest.qmp.execute(
        "device_add",
        json!({ "driver": "pc-dimm", "memdev": "more" }),
    )?;
    guest.run("until grep -q Movable /proc/buddyinfo; do sleep 0.1; done")?;
    // The limit makes the load swap while it still fits in the DIMM.
    guest.run(
        "mount -t cgroup2 none /sys/fs/cgroup; cd /sys/fs/cgroup
         echo +memory >cgroup.subtree_control
         mkdir load; echo 32M >load/memory.high; echo $$ >load/cgroup.procs
         guest-load --mib 64",
    )?;
    let count = |guest: &mut Guest, name: &str| -> Result<u64> {
        Ok(guest
            .run(&format!("awk '/^{name} / {{ print $2 }}' /proc/vmstat"))?
            .parse()?)
    };
    let faults = count(&mut guest, "pswpin")?;
    assert!(faults > 8192, "only {faults} pages were swapped in");
    assert!(count(&mut guest, "pgalloc_movable")? > faults);
    check_healthy(&guest, &daemon)
}

#[test]
fn ram_that_is_not_shared_gets_a_log_line_that_names_the_fix() -> Result<()> {
    let daemon = Daemon::spawn(&[])?;
    let mut qemu = guest_on(&daemon)
        .ram_backend("memory-backend-ram")
        .launch()?;
    qemu.connect_qmp()?.execute("cont", json!({}))?;
    wait::until("the daemon to name share=on", 60, || {
        daemon.log().contains("share=on")
    })?;
    drop(qemu);

    let mut guest = guest_on(&daemon).boot()?;
    assert_eq!(write_random(&mut guest)?, read_digest(&mut guest)?);
    guest.check_kernel_log()
}

#[test]
fn an_estimate_sees_the_ram_that_a_guest_has_touched() -> Result<()> {
    let mut guest = pagepress_tests::guest::Guest::builder()
        .ram_mib(512)
        .boot()?;
    let pid = guest.qemu.pid().to_string();
    let touched = || {
        estimate(&["--qemu", &pid, "--sample", "1M"]).map(|json| json["pages"].as_u64().unwrap())
    };
    let before = touched()?;
    guest.run("dd if=/dev/zero of=/tmp/file bs=1M count=160")?;
    let after = touched()?;
    assert!(
        after - before > 30_000 && after < 100_000,
        "{before}, then {after}"
    );
    Ok(())
}
