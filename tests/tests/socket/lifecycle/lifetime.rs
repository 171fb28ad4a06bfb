//! Pages outlive a connection and a process; when they do not, the guest is told.

use std::fs;

use anyhow::Result;
use pagepress_protocol::PAGE_SIZE;
use pagepress_tests::client::pages;
use pagepress_tests::client::raw::{Device, Request, Status};

use pagepress_tests::verify::steps::{
    PAGE, assert_same, connect, halving, metric, tier, verify, wait_for_disconnect,
    wait_until_empty, with_client, with_ring,
};

#[test]
fn a_front_end_that_reconnects_keeps_its_pages() -> Result<()> {
    let (daemon, mut queue) = with_client(&[])?;
    let data = pages::mixed(1, 256);
    queue.write(0, &data)?;
    for _ in 0..5 {
        assert_eq!(metric(&daemon, "pagepress_connected")?, 1);
        drop(queue);
        wait_for_disconnect(&daemon)?;
        queue = connect(&daemon)?;
        verify(&mut queue, 0, &data)?;
    }
    Ok(())
}

#[test]
fn a_stop_and_a_start_keep_every_page_in_every_tier() -> Result<()> {
    let (mut daemon, mut queue) = with_client(&["--pool-max", "4M"])?;
    let mut data = Vec::new();
    for seed in 0..3 {
        let more = pages::mixed(seed, 2048);
        queue.write(data.len() as u64, &more)?;
        data.extend(more);
        queue.discard(seed * PAGE, PAGE)?;
        data[seed as usize * PAGE_SIZE..][..PAGE_SIZE].fill(0);
        let stored = metric(&daemon, "pagepress_stored_pages")?;

        assert!(daemon.stop()?.success());
        daemon.start()?;
        queue = connect(&daemon)?;
        assert_eq!(metric(&daemon, "pagepress_stored_pages")?, stored);
        verify(&mut queue, 0, &data)?;
    }
    for name in ["filled", "pool", "spill"] {
        assert!(tier(&daemon, "pagepress_faults_total", name)? > 0, "{name}");
    }
    // Usage returns to zero only if it was rebuilt exactly.
    queue.discard(0, data.len() as u64)?;
    wait_until_empty(&daemon)
}

#[test]
fn a_ring_resumes_mid_life_on_a_restarted_daemon() -> Result<()> {
    let (mut daemon, _device, mut ring) = with_ring(&[])?;
    let data = pages::mixed(1, 64);
    ring.write(0, &data)?;
    assert!(daemon.stop()?.success());
    let waiting = Request::read(&ring.memory, 0, data.len());
    ring.submit(&waiting)?;

    daemon.start()?;
    let device = Device::reconnect(&daemon.socket, &ring.memory)?;
    device.start(&ring)?;
    ring.wait()?;
    assert_eq!(waiting.status(), Status::Ok);
    assert_same(&waiting.reply(), &data);
    Ok(())
}

#[test]
fn a_ring_resumed_on_a_lost_store_gets_errors_and_never_zeroes() -> Result<()> {
    let (mut daemon, _device, mut ring) = with_ring(&[])?;
    ring.write(0, &halving(1, PAGE))?;
    daemon.kill();
    fs::remove_dir_all(&daemon.state_dir)?;

    // The second time, the store is no longer new but the page is as lost.
    for _ in 0..2 {
        daemon.start()?;
        let device = Device::reconnect(&daemon.socket, &ring.memory)?;
        device.start(&ring)?;
        let read = Request::read(&ring.memory, 0, PAGE_SIZE);
        assert_eq!(ring.run(&read)?, Status::IoError);
        assert!(daemon.log().contains("store was lost"), "{}", daemon.log());
        daemon.kill();
    }
    Ok(())
}
