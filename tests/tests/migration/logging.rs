//! The log of the daemon's writes to guest RAM.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::Result;
use pagepress_protocol::PAGE_SIZE;
use pagepress_tests::client::raw::{Device, Memory, Request, Ring, Status};
use pagepress_tests::daemon::Daemon;
use pagepress_tests::host::wait;
use pagepress_tests::verify::steps::{PAGE, halving, with_ring};

const PAGES: usize = (Memory::END / PAGE) as usize;

/// Reads the log and clears it, as QEMU does.
fn take(log: &File) -> Result<BTreeSet<usize>> {
    let mut bytes = vec![0; PAGES / 8];
    log.read_exact_at(&mut bytes, 0)?;
    log.write_all_at(&vec![0; PAGES / 8], 0)?;
    Ok((0..PAGES)
        .filter(|page| bytes[page / 8] >> (page % 8) & 1 == 1)
        .collect())
}

/// Runs requests of every kind, and returns the pages that the daemon changed for them.
fn changed_by_requests(device: &Device, ring: &mut Ring) -> Result<BTreeSet<usize>> {
    let memory = ring.memory.clone();
    let apart = |request: Request| {
        memory.allocate(2 * PAGE_SIZE);
        request
    };
    device.stop(ring)?;
    let requests = [
        apart(Request::read(&memory, 0, 512 * PAGE_SIZE)),
        apart(Request::urgent_read(&memory, 1000 * PAGE, PAGE_SIZE)),
        apart(Request::write(&memory, 2000 * PAGE, &halving(2, 2 * PAGE))),
        apart(Request::new(&memory, 8, 0, &[], 20)),
        apart(Request::new(&memory, 99, 0, &[], 0)),
    ];
    requests
        .iter()
        .try_for_each(|request| ring.submit(request).map(drop))?;
    let before = memory.snapshot();
    device.start(ring)?;
    wait::until("the answers", 60, || ring.is_drained())?;
    device.stop(ring)?;
    let after = memory.snapshot();
    device.start(ring)?;
    for request in &requests {
        ring.wait()?;
        assert_ne!(request.status(), Status::Unwritten);
    }
    let pages = before
        .chunks(PAGE_SIZE)
        .zip(after.chunks(PAGE_SIZE))
        .enumerate();
    Ok(pages
        .filter(|(_, (before, after))| before != after)
        .map(|(page, _)| page)
        .collect())
}

#[test]
fn every_page_that_the_daemon_writes_is_logged_while_logging_is_on() -> Result<()> {
    let (_daemon, device, mut ring) = with_ring(&["--migratable", "--pool-max", "2M"])?;
    ring.write(0, &halving(1, 1024 * PAGE))?;
    let log = device.new_log()?;
    changed_by_requests(&device, &mut ring)?;
    assert!(take(&log)?.is_empty());

    device.set_logging(true)?;
    let (changed, logged) = (changed_by_requests(&device, &mut ring)?, take(&log)?);
    assert!(
        changed.len() > 512 && logged.is_superset(&changed),
        "{:?}",
        &changed - &logged
    );
    assert!(logged.len() < changed.len() + 8);

    // What QEMU has not read of one log is in the next.
    let changed = changed_by_requests(&device, &mut ring)?;
    let log = device.new_log()?;
    assert!(take(&log)?.is_superset(&changed));
    device.set_logging(false)?;
    changed_by_requests(&device, &mut ring)?;
    assert!(take(&log)?.is_empty());
    Ok(())
}

#[test]
fn after_a_reconnection_in_the_middle_of_a_migration_all_ram_is_dirty() -> Result<()> {
    let daemon = Daemon::spawn(&["--migratable"])?;
    let device = Device::connect(&daemon.socket)?;
    device.set_logging(true)?;
    assert_eq!(take(&device.new_log()?)?.len(), PAGES);
    Ok(())
}

#[test]
fn without_the_flag_no_logging_is_offered() -> Result<()> {
    let (_daemon, device, _ring) = with_ring(&[])?;
    assert_eq!(device.features >> 26 & 1, 0);
    assert!(device.set_logging(true).is_err());
    Ok(())
}
