//! What goes on, and what must not, while the disk is slow, stuck or broken.

use std::time::Duration;

use anyhow::Result;
use pagepress_protocol::PAGE_SIZE;
use pagepress_tests::client::pages::{self, Kind};
use pagepress_tests::client::raw::{Device, Request, Status};
use pagepress_tests::daemon::faulty_disk::Call;
use pagepress_tests::host::wait;
use rustix::io::Errno;
use virtio_bindings::virtio_blk::VIRTIO_BLK_T_DISCARD;

use pagepress_tests::verify::steps::{
    PAGE, assert_same, halving, page, settle, wait_for_disconnect,
};

use super::rig::{DATA_BYTES, Rig, completes, release_writes_nothing};

#[test]
fn other_queues_and_metrics_are_served_during_a_spill_read() -> Result<()> {
    let mut rig = Rig::new()?;
    let read = rig.stuck_read()?;
    let fresh = halving(2, PAGE);
    rig.other.write(DATA_BYTES, &fresh)?;
    assert_same(&rig.other.read(DATA_BYTES, PAGE_SIZE)?, &fresh);
    assert_eq!(rig.daemon.metrics()?.get("pagepress_connected"), 1.0);
    assert!(!rig.ring.has_used());

    rig.disk.heal(Call::Read);
    completes(&mut rig.ring, &read, page(&rig.data, 0))
}

#[test]
fn spill_reads_of_one_queue_are_in_flight_at_once() -> Result<()> {
    let mut rig = Rig::new()?;
    rig.disk.hold(Call::Read, u32::MAX);
    let slots = [0, 200, 400, 600];
    let reads = slots.map(|slot| rig.submit_read(slot));
    rig.disk.wait_until_held(Call::Read, slots.len() as u32)?;
    rig.disk.heal(Call::Read);
    for (read, slot) in reads.into_iter().zip(slots) {
        completes(&mut rig.ring, &read?, page(&rig.data, slot))?;
    }
    Ok(())
}

/// QEMU resumes a ring at its used index, which is sound only if this holds.
#[test]
fn completions_are_published_in_order() -> Result<()> {
    let mut rig = Rig::new()?;
    let slow = rig.stuck_read()?;
    let quick = rig.submit_read(DATA_BYTES / PAGE)?;
    settle();
    assert!(!rig.ring.has_used(), "a later request overtook");

    rig.disk.heal(Call::Read);
    completes(&mut rig.ring, &slow, page(&rig.data, 0))?;
    completes(&mut rig.ring, &quick, &[0; PAGE_SIZE])
}

#[test]
fn a_ring_stop_leaves_a_slow_spill_read_finished_or_to_be_replayed() -> Result<()> {
    let mut rig = Rig::new()?;
    rig.disk.delay(Call::Read, Duration::from_millis(300));
    let read = rig.stuck_read()?;
    rig.disk.release(Call::Read);
    rig.stop()?;
    release_writes_nothing(&rig.disk, &rig.ring)?;

    rig.device.start(&rig.ring)?;
    completes(&mut rig.ring, &read, page(&rig.data, 0))
}

#[test]
fn a_ring_stop_abandons_a_stuck_spill_read_and_writes_nothing_afterwards() -> Result<()> {
    let mut rig = Rig::new()?;
    let slow = rig.stuck_read()?;
    let quick = rig.submit_read(DATA_BYTES / PAGE)?;
    rig.stop()?;
    assert!(!rig.ring.has_used());
    release_writes_nothing(&rig.disk, &rig.ring)?;

    rig.device.start(&rig.ring)?;
    completes(&mut rig.ring, &slow, page(&rig.data, 0))?;
    completes(&mut rig.ring, &quick, &[0; PAGE_SIZE])
}

#[test]
fn an_abandoned_spill_read_does_not_land_in_the_next_ring() -> Result<()> {
    let mut rig = Rig::new()?;
    let (_, abandoned) = rig.stuck_read()?;
    let untouched = abandoned.reply();
    rig.device.stop(&rig.ring)?;
    let mut rebooted = rig.device.ring(0, 128)?;
    assert_same(&rebooted.read(DATA_BYTES, PAGE_SIZE)?, &[0; PAGE_SIZE]);

    rig.disk.heal(Call::Read);
    assert_same(&rebooted.read(PAGE, PAGE_SIZE)?, page(&rig.data, 1));
    settle();
    assert_eq!(rebooted.used_index(), 2);
    assert_eq!(abandoned.status(), Status::Unwritten);
    assert_same(&abandoned.reply(), &untouched);
    Ok(())
}

#[test]
fn a_disconnect_during_a_spill_read_writes_nothing_afterwards() -> Result<()> {
    let mut rig = Rig::new()?;
    let read = rig.stuck_read()?;
    drop(rig.device);
    wait_for_disconnect(&rig.daemon)?;
    release_writes_nothing(&rig.disk, &rig.ring)?;

    let device = Device::reconnect(&rig.daemon.socket, &rig.ring.memory)?;
    device.start(&rig.ring)?;
    completes(&mut rig.ring, &read, page(&rig.data, 0))
}

#[test]
fn a_slot_overwritten_during_its_spill_read_reads_as_old_or_new() -> Result<()> {
    let mut rig = Rig::new()?;
    let (_, read) = rig.stuck_read()?;
    // Enough to free the segment that the read is aimed at, and to want it again.
    let old = std::mem::replace(&mut rig.data, halving(2, 2 * DATA_BYTES));
    rig.other.write(0, &rig.data)?;

    rig.disk.heal(Call::Read);
    rig.ring.wait()?;
    assert_eq!(read.status(), Status::Ok);
    assert!([page(&old, 0), page(&rig.data, 0)].contains(&&*read.reply()));
    rig.verify()
}

#[test]
fn slots_changed_during_their_spill_write_keep_the_newest_bytes() -> Result<()> {
    let mut rig = Rig::new()?;
    rig.disk.hold(Call::Write, u32::MAX);
    let (last, last_page) = rig.append_until(|rig, _| {
        let stuck = || rig.disk.held(Call::Write) > 0;
        wait::until("a write to end", 30, || stuck() || rig.ring.has_used())?;
        Ok(stuck() || rig.ring.wait().map(|_| false)?)
    })?;

    // Neither change needs room in the pool, which may be full.
    for (slot, page) in (0..).zip(rig.data.chunks_mut(PAGE_SIZE)) {
        if slot % 3 == 1 {
            page.copy_from_slice(&pages::of_kind(Kind::Filled(4), slot, 1));
            rig.other.write(slot * PAGE, page)?;
        } else if slot % 3 == 2 {
            page.fill(0);
            let range = [(slot * 8, 8, 0)];
            let discard = Request::ranges(&rig.other.memory, VIRTIO_BLK_T_DISCARD, &range);
            rig.other.expect_ok(&discard)?;
        }
    }
    rig.disk.heal(Call::Write);
    rig.ring.wait()?;
    if last.status() == Status::Ok {
        rig.data.extend(last_page);
    }
    // This pushes out all that was in the pool.
    rig.ring.write(4 * DATA_BYTES, &halving(2, DATA_BYTES))?;
    rig.verify()
}

#[test]
fn writes_wait_for_a_slow_disk_and_succeed() -> Result<()> {
    let mut rig = Rig::new()?;
    rig.disk.delay(Call::Write, Duration::from_millis(30));
    rig.data = halving(2, DATA_BYTES);
    rig.ring.write(0, &rig.data)?;
    rig.verify()
}

#[test]
fn a_full_disk_refuses_writes_and_loses_no_page() -> Result<()> {
    let mut rig = Rig::new()?;
    rig.disk.fail(Call::Write, Errno::NOSPC);
    let (refused, _) = rig.append_until(|rig, write| {
        rig.ring.wait()?;
        Ok(write.status() != Status::Ok)
    })?;
    assert_eq!(refused.status(), Status::IoError);
    rig.verify()?;

    rig.disk.heal(Call::Write);
    wait::until("writes to be taken again", 30, || {
        rig.ring.expect_ok(&refused).is_ok()
    })
}

#[test]
fn a_failed_spill_read_is_an_error_and_the_page_is_kept() -> Result<()> {
    let mut rig = Rig::new()?;
    rig.disk.fail(Call::Read, Errno::IO);
    let read = Request::read(&rig.ring.memory, 0, PAGE_SIZE);
    assert_eq!(rig.ring.run(&read)?, Status::IoError);
    rig.disk.heal(Call::Read);
    rig.verify()
}
