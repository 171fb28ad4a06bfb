//! Rings as they start, stop and start again.

use anyhow::Result;
use pagepress_protocol::{MAX_QUEUES, PAGE_SIZE};
use pagepress_tests::client;
use pagepress_tests::client::raw::{Device, Request, Ring, Status};
use pagepress_tests::daemon::Daemon;
use vmm_sys_util::eventfd::EventFd;

use pagepress_tests::verify::steps::{PAGE, assert_same, halving, settle, wait_for, with_ring};

/// Two requests: writes a page to `slot` and reads it back.
fn round_trip(ring: &mut Ring, slot: u64) -> Result<()> {
    let data = halving(slot, PAGE);
    ring.write(slot * PAGE, &data)?;
    assert_same(&ring.read(slot * PAGE, PAGE_SIZE)?, &data);
    Ok(())
}

#[test]
fn firmware_starts_one_small_ring_then_linux_all_at_another_size() -> Result<()> {
    let daemon = Daemon::spawn(&[])?;
    let mut device = Device::connect(&daemon.socket)?;
    let mut slots = 0..;
    for size in [128, 1024, 256].repeat(3) {
        device.negotiate(false)?;
        let mut firmware = device.ring(0, 4)?;
        for slot in slots.by_ref().take(5) {
            round_trip(&mut firmware, slot)?;
        }
        assert_eq!(device.stop(&firmware)?, 10);

        device.negotiate(true)?;
        let rings = (0..MAX_QUEUES).map(|queue| device.ring(queue, size));
        let mut rings = rings.collect::<Result<Vec<_>>>()?;
        for (ring, slot) in rings.iter_mut().zip(&mut slots) {
            round_trip(ring, slot)?;
        }
        for ring in &rings {
            assert_eq!(device.stop(ring)?, 2);
        }
    }
    Ok(())
}

#[test]
fn every_queue_is_served_and_counted() -> Result<()> {
    let daemon = Daemon::spawn(&["--threads", "3"])?;
    let mut queues = client::connect(&daemon.socket, MAX_QUEUES)?;
    for (slot, queue) in (0..).zip(&mut queues) {
        queue.write(slot * PAGE, &halving(slot, PAGE))?;
    }
    for (slot, queue) in (0..).zip(queues.iter_mut().rev()) {
        assert_same(&queue.read(slot * PAGE, PAGE_SIZE)?, &halving(slot, PAGE));
    }
    wait_for(&daemon, "two requests on each queue", |now| {
        (0..MAX_QUEUES).all(|queue| {
            now.labelled(
                "pagepress_queue_requests_total",
                "queue",
                &queue.to_string(),
            ) == 2.0
        })
    })
}

#[test]
fn a_new_ring_on_a_used_queue_has_no_stale_index() -> Result<()> {
    let (_daemon, device, mut ring) = with_ring(&[])?;
    for trips in [100, 3, 37] {
        for slot in 0..trips {
            round_trip(&mut ring, slot.into())?;
        }
        assert_eq!(device.stop(&ring)?, 2 * trips);
        assert_eq!(ring.used_index(), 2 * trips);
        ring = device.ring(0, 128)?;
    }
    Ok(())
}

#[test]
fn a_paused_ring_resumes_where_it_stopped_with_every_page() -> Result<()> {
    let (_daemon, device, mut ring) = with_ring(&[])?;
    let data = halving(1, 64 * PAGE);
    ring.write(0, &data)?;
    assert_eq!(device.stop(&ring)?, 1);

    let read = Request::read(&ring.memory, 0, data.len());
    ring.submit(&read)?;
    settle();
    assert!(!ring.has_used(), "a stopped ring was served");

    device.start(&ring)?;
    ring.wait()?;
    assert_eq!(read.status(), Status::Ok);
    assert_same(&read.reply(), &data);
    Ok(())
}

#[test]
fn a_kick_before_the_ring_is_enabled_is_not_lost() -> Result<()> {
    let daemon = Daemon::spawn(&[])?;
    let device = Device::connect(&daemon.socket)?;
    let mut ring = device.new_ring(0, 128)?;
    device.configure(&ring)?;
    let write = Request::write(&ring.memory, 0, &halving(1, PAGE));
    ring.submit(&write)?;
    settle();
    assert!(!ring.has_used(), "a disabled ring was served");

    device.enable(&ring)?;
    ring.wait()?;
    assert_eq!(write.status(), Status::Ok);
    Ok(())
}

#[test]
fn a_ring_with_no_call_descriptor_is_served() -> Result<()> {
    let daemon = Daemon::spawn(&[])?;
    let device = Device::connect(&daemon.socket)?;
    let mut ring = device.new_ring(0, 128)?;
    ring.call = None;
    device.start(&ring)?;
    for slot in 0..10 {
        round_trip(&mut ring, slot)?;
    }
    assert_eq!(device.stop(&ring)?, 20);
    Ok(())
}

/// A daemon that was killed may have published a completion and not signalled it.
#[test]
fn the_guest_is_signalled_once_when_a_ring_starts() -> Result<()> {
    let (_daemon, device, ring) = with_ring(&[])?;
    for _ in 0..2 {
        settle();
        assert_eq!(ring.wait_for_signal()?, 1);
        device.stop(&ring)?;
        device.start(&ring)?;
    }
    Ok(())
}

#[test]
fn a_blocking_kick_that_two_queues_share_hangs_nothing() -> Result<()> {
    let mut daemon = Daemon::spawn(&["--threads", "1"])?;
    let (device, kick) = (Device::connect(&daemon.socket)?, EventFd::new(0)?);
    let mut rings = [device.new_ring(0, 16)?, device.new_ring(1, 16)?];
    for ring in &mut rings {
        ring.kick = kick.try_clone()?;
        device.start(ring)?;
    }
    for slot in 0..8 {
        round_trip(&mut rings[slot % 2], slot as u64)?;
    }
    assert!(daemon.stop()?.success());
    Ok(())
}
