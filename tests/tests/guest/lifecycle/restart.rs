//! One side restarts while the other runs on.

use std::fs;

use anyhow::Result;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::{Driver, Guest, Kernel};
use pagepress_tests::host::wait;

use crate::support::{
    Load, READ, await_swapping, check_healthy, guest_on, read_digest, write_random,
};

/// Writes through one QEMU, ends it and boots another. Returns that and the digest written.
fn restart_qemu(daemon: &Daemon) -> Result<(Guest, String)> {
    let written = write_random(&mut guest_on(daemon).boot()?)?;
    wait::until("the daemon to see QEMU go", 60, || {
        daemon
            .metrics()
            .is_ok_and(|metrics| metrics.get("pagepress_connected") == 0.0)
    })?;
    Ok((guest_on(daemon).boot()?, written))
}

#[test]
fn a_second_qemu_sees_only_zeroes() -> Result<()> {
    let daemon = Daemon::spawn(&[])?;
    let (mut guest, _) = restart_qemu(&daemon)?;
    assert_eq!(daemon.metrics()?.get("pagepress_stored_pages"), 0.0);
    assert_eq!(
        read_digest(&mut guest)?,
        guest.run("head -c 1048576 /dev/zero | md5sum")?
    );
    assert_eq!(write_random(&mut guest)?, read_digest(&mut guest)?);
    check_healthy(&guest, &daemon)
}

#[test]
fn a_second_qemu_sees_the_old_pages_with_retain() -> Result<()> {
    let daemon = Daemon::spawn(&["--retain"])?;
    let (mut guest, written) = restart_qemu(&daemon)?;
    assert_eq!(read_digest(&mut guest)?, written);
    check_healthy(&guest, &daemon)
}

fn survives_twenty_kills(driver: Driver, kernel: &Kernel) -> Result<()> {
    let mut daemon = Daemon::spawn(&["--pool-max", "8M"])?;
    let mut guest = guest_on(&daemon)
        .kernel(kernel)
        .parallel_vcpus(2)
        .with_module()
        .boot()?;
    let load = Load::start(&mut guest, driver)?;
    for _ in 0..20 {
        await_swapping(&daemon)?;
        check_healthy(&guest, &daemon)?;
        daemon.kill();
        daemon.start()?;
    }
    load.finish(&mut guest)?;
    check_healthy(&guest, &daemon)
}

#[test]
#[ignore = "the same as with the module; scripts/test --slow runs it"]
fn a_guest_with_the_stock_driver_survives_twenty_kills() -> Result<()> {
    survives_twenty_kills(Driver::Stock, &Kernel::oldest()?)
}

#[test]
fn a_guest_with_the_module_survives_twenty_kills() -> Result<()> {
    survives_twenty_kills(Driver::Module, &Kernel::newest()?)
}

#[test]
fn a_lost_store_gives_io_errors_and_never_zeroes() -> Result<()> {
    let mut daemon = Daemon::spawn(&[])?;
    let mut guest = guest_on(&daemon).boot()?;
    write_random(&mut guest)?;
    daemon.stop()?;
    fs::remove_dir_all(&daemon.state_dir)?;
    // The second start finds a state directory again, and must still know of the loss.
    for _ in 0..2 {
        daemon.start()?;
        let read = guest.try_run(&format!("{READ} >/tmp/read"))?;
        assert!(
            read.status != 0 && read.text.contains("Input/output error"),
            "{read:?}"
        );
        assert_eq!(guest.run("wc -c </tmp/read")?, "0");
        assert!(daemon.log().contains("store was lost"), "{}", daemon.log());
        daemon.stop()?;
    }
    Ok(())
}
