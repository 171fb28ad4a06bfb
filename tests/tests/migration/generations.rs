//! A guest that resumes gets the pages that it left, or errors.

use anyhow::Result;
use pagepress_protocol::PAGE_SIZE;
use pagepress_tests::client::raw::{Descriptor, Device, Request, Ring, Status};
use pagepress_tests::daemon::Daemon;
use pagepress_tests::host::wait;
use pagepress_tests::verify::steps::{PAGE, assert_same, halving, settle, with_ring};

use crate::support::{assert_loses_all, boot, save, wait_until_sealed};

#[test]
fn a_snapshot_in_the_same_process_is_whole_until_the_guest_runs_on() -> Result<()> {
    let daemon = Daemon::spawn(&["--migratable"])?;
    let (mut guest, mut front_end) = boot(&daemon)?;
    guest.pause(&mut front_end)?;
    let (mut early, mut late) = (guest.save()?, guest.save()?);
    guest.resume(&mut front_end)?;
    guest.pause(&mut front_end)?;

    early.resume(&mut front_end)?;
    early.work(4)?;
    early.verify()?;
    early.pause(&mut front_end)?;
    late.resume(&mut front_end)?;
    assert_loses_all(&mut late, &daemon)?;

    // What a guest writes after such a loss is no more its twin's than before.
    late.pause(&mut front_end)?;
    guest.resume(&mut front_end)?;
    assert_loses_all(&mut guest, &daemon)
}

#[test]
fn of_two_clones_only_the_first_to_run_has_the_pages() -> Result<()> {
    let daemon = Daemon::spawn(&["--migratable"])?;
    let (mut first, mut front_end) = boot(&daemon)?;
    first.pause(&mut front_end)?;
    drop(front_end);
    let mut second = first.save()?;

    let front_end = first.restore(&daemon.socket)?;
    first.work(4)?;
    let mut first = save((first, front_end))?;
    let front_end = second.restore(&daemon.socket)?;
    assert_loses_all(&mut second, &daemon)?;
    drop(front_end);
    let _front_end = first.restore(&daemon.socket)?;
    first.verify()
}

/// QEMU starts the rings of a guest that it has saved, when the daemon comes back.
#[test]
fn requests_that_are_served_after_the_save_are_repeated_by_the_restored_guest() -> Result<()> {
    let mut daemon = Daemon::spawn(&[])?;
    let (mut guest, mut front_end) = boot(&daemon)?;
    daemon.kill();
    guest.begin_work()?;
    let mut saved = guest.save()?;
    for _ in 0..2 {
        daemon.start()?;
        guest.reconnect(&mut front_end, &daemon.socket)?;
        assert_eq!(guest.finish()?, 0);
        daemon.kill();
    }
    drop(front_end);
    daemon.start()?;
    let _front_end = saved.restore(&daemon.socket)?;
    saved.verify()
}

#[test]
fn a_ring_that_stops_before_another_takes_a_request_still_has_the_latest_mark() -> Result<()> {
    let (_daemon, device, first) = with_ring(&[])?;
    let mut second = device.ring(1, 128)?;
    for round in 0..3 {
        second.write(round * PAGE, &halving(round, PAGE))?;
        device.stop(&first).and(device.stop(&second))?;
        device.start(&first).and(device.start(&second))?;
        settle();
        device.stop(&first)?;
        assert_same(&second.read(0, PAGE_SIZE)?, &halving(0, PAGE));
        device.stop(&second)?;
        device.start(&first).and(device.start(&second))?;
    }
    assert_same(&second.read(0, PAGE_SIZE)?, &halving(0, PAGE));
    Ok(())
}

/// Fills the ring with writes of `data`, a descriptor each, and reads no answer.
fn fill(ring: &mut Ring, size: u16, data: &[u8]) -> Result<()> {
    for (head, page) in (0..size).zip(data.chunks(PAGE_SIZE)) {
        let write = Request::write(&ring.memory, u64::from(head) * PAGE, page);
        ring.store_at(
            head,
            &[Descriptor::indirect(
                &ring.memory,
                &Descriptor::chain(&write.buffers, 0),
            )],
        );
        ring.offer(head);
    }
    ring.kick()?;
    wait::until("the writes", 60, || ring.is_drained())
}

#[test]
fn a_ring_that_is_full_of_unread_answers_keeps_them_and_still_tells_generations_apart() -> Result<()>
{
    for (size, has_event_idx) in [(1, true), (2, false), (8, true), (128, false)] {
        let daemon = Daemon::spawn(&[])?;
        let mut device = Device::connect(&daemon.socket)?;
        device.negotiate(has_event_idx)?;
        let mut ring = device.ring(0, size)?;
        let mut saved = Vec::new();
        for lap in 0..3 {
            fill(&mut ring, size, &halving(lap, u64::from(size) * PAGE))?;
            device.stop(&ring)?;
            saved.push(ring.moved_to(&ring.memory.duplicate()?)?);
            device.start(&ring)?;
            for head in 0..size {
                let used = ring.wait()?;
                assert_eq!((used.head, used.len), (head, 1));
            }
        }
        device.stop(&ring)?;
        for (lap, mut ring) in saved.into_iter().enumerate().rev() {
            device.memory = ring.memory.clone();
            device.negotiate(has_event_idx)?;
            device.start(&ring)?;
            (0..size).try_for_each(|_| ring.wait().map(drop))?;
            let read = Request::read(&ring.memory, 0, PAGE_SIZE);
            ring.run_chain(&[Descriptor::indirect(
                &ring.memory,
                &Descriptor::chain(&read.buffers, 0),
            )])?;
            match lap {
                2 => assert_same(&read.reply(), &halving(2, PAGE)),
                _ => assert_eq!(read.status(), Status::IoError),
            }
            device.stop(&ring)?;
        }
    }
    Ok(())
}

#[test]
fn a_guest_that_has_only_the_tag_and_the_position_of_another_gets_nothing() -> Result<()> {
    let daemon = Daemon::spawn(&["--migratable"])?;
    let (mut guest, mut front_end) = boot(&daemon)?;
    guest.pause(&mut front_end)?;
    drop(front_end);
    wait_until_sealed(&daemon, 1)?;
    let mut forger = guest.save()?;
    assert!(forger.ring.change_used_lengths(|len| len ^ (len >> 31)) >= 4);
    let front_end = forger.restore(&daemon.socket)?;
    assert_loses_all(&mut forger, &daemon)?;
    drop(front_end);
    let _front_end = guest.restore(&daemon.socket)?;
    guest.verify()
}
