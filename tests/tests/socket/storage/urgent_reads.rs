//! Reads that do not wait for the requests ahead of them.

use anyhow::Result;
use pagepress_protocol::PAGE_SIZE;
use pagepress_tests::client::pages;
use pagepress_tests::client::raw::{Device, Request, Status};
use pagepress_tests::daemon::faulty_disk::Call;
use pagepress_tests::host::wait;
use pagepress_tests::verify::steps::{PAGE, halving, page, settle};

use super::rig::{DATA_BYTES, Rig, completes};

/// Returns once the read has its status.
fn read_urgently(rig: &mut Rig, offset: u64) -> Result<(u16, Request)> {
    let read = Request::urgent_read(&rig.ring.memory, offset, PAGE_SIZE);
    let head = rig.ring.submit(&read)?;
    wait::until("an answer", 30, || read.status() != Status::Unwritten)?;
    Ok((head, read))
}

#[test]
fn an_urgent_read_is_answered_at_once_and_completes_in_its_turn() -> Result<()> {
    let mut rig = Rig::new()?;
    let slow = rig.stuck_read()?;
    // This one is on disk too.
    let urgent = read_urgently(&mut rig, 200 * PAGE)?;
    pages::compare(&urgent.1.reply(), page(&rig.data, 200))?;
    let bad = Request::urgent_read(&rig.ring.memory, 1 << 60, PAGE_SIZE);
    rig.ring.submit(&bad)?;
    settle();
    assert!(!rig.ring.has_used(), "the used ring is out of order");

    rig.disk.heal(Call::Read);
    completes(&mut rig.ring, &slow, page(&rig.data, 0))?;
    completes(&mut rig.ring, &urgent, page(&rig.data, 200))?;
    rig.ring.wait()?;
    assert_eq!(bad.status(), Status::IoError);
    Ok(())
}

#[test]
fn an_urgent_read_passes_a_write_that_waits_for_room() -> Result<()> {
    let mut rig = Rig::new()?;
    rig.disk.hold(Call::Write, u32::MAX);
    let write = Request::write(&rig.ring.memory, DATA_BYTES, &halving(2, DATA_BYTES / 4));
    rig.ring.submit(&write)?;
    rig.disk.wait_until_held(Call::Write, 1)?;
    let (_, urgent) = read_urgently(&mut rig, 0)?;
    assert_eq!(write.status(), Status::Unwritten);
    pages::compare(&urgent.reply(), page(&rig.data, 0))
}

/// By then the guest's program has the page, and may have changed it.
#[test]
fn an_answered_read_is_not_repeated_after_a_crash() -> Result<()> {
    let mut rig = Rig::new()?;
    let slow = rig.stuck_read()?;
    let urgent = read_urgently(&mut rig, 200 * PAGE)?;
    let changed = halving(3, PAGE);
    rig.ring.memory.write(urgent.1.buffers[1].address, &changed);
    rig.daemon.kill();
    let unanswered = Request::urgent_read(&rig.ring.memory, 400 * PAGE, PAGE_SIZE);
    let unanswered = (rig.ring.submit(&unanswered)?, unanswered);

    rig.disk.heal(Call::Read);
    rig.daemon.start()?;
    let device = Device::reconnect(&rig.daemon.socket, &rig.ring.memory)?;
    device.start(&rig.ring)?;
    completes(&mut rig.ring, &slow, page(&rig.data, 0))?;
    completes(&mut rig.ring, &urgent, &changed)?;
    completes(&mut rig.ring, &unanswered, page(&rig.data, 400))
}
