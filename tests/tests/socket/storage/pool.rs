//! Pages in RAM, and the RAM that they take.

use anyhow::Result;
use pagepress_protocol::PAGE_SIZE;
use pagepress_tests::client;
use pagepress_tests::client::pages::{self, Kind};
use pagepress_tests::daemon::Daemon;
use pagepress_tests::host::wait;
use pagepress_tests::verify::model::{Model, Step};

use pagepress_tests::verify::steps::{
    MIB, PAGE, ZONE, halving, in_parallel, metric, tier, verify, wait_for, wait_until_empty,
    with_client,
};

#[test]
fn a_page_read_twice_gives_the_same_bytes_from_every_tier() -> Result<()> {
    let (daemon, mut queue) = with_client(&["--pool-max", "2M"])?;
    let data = pages::mixed(1, 2048);
    queue.write(0, &data)?;
    verify(&mut queue, 0, &data)?;
    verify(&mut queue, 0, &data)?;
    assert_eq!(metric(&daemon, "pagepress_stored_pages")?, 2048);
    for name in ["filled", "pool", "spill"] {
        assert!(tier(&daemon, "pagepress_faults_total", name)? > 0, "{name}");
    }
    Ok(())
}

#[test]
fn same_filled_pages_take_no_zones() -> Result<()> {
    let (daemon, mut queue) = with_client(&[])?;
    let kinds = [
        Kind::Zero,
        Kind::Filled(1),
        Kind::Filled(4),
        Kind::Filled(8),
    ];
    let data = kinds.map(|kind| pages::of_kind(kind, 1, 256)).concat();
    queue.write(0, &data)?;
    verify(&mut queue, 0, &data)?;
    assert_eq!(metric(&daemon, "pagepress_stored_pages")?, 1024);
    assert_eq!(tier(&daemon, "pagepress_tier_pages", "filled")?, 1024);
    assert_eq!(metric(&daemon, "pagepress_zones")?, 0);
    Ok(())
}

#[test]
fn a_page_one_byte_from_same_filled_keeps_that_byte() -> Result<()> {
    let (_daemon, mut queue) = with_client(&[])?;
    for at in [0, 7, 8, PAGE_SIZE / 2, PAGE_SIZE - 1] {
        let mut page = pages::of_kind(Kind::Filled(8), 1, 1);
        page[at] ^= 1;
        queue.write(0, &page)?;
        verify(&mut queue, 0, &page)?;
    }
    Ok(())
}

#[test]
fn two_queues_writing_one_slot_leave_one_whole_page_and_no_leak() -> Result<()> {
    let daemon = Daemon::spawn(&["--threads", "2", "--pool-max", "2M"])?;
    let mut queues = client::connect(&daemon.socket, 2)?;
    let rivals = [halving(1, PAGE), pages::of_kind(Kind::Incompressible, 2, 1)];
    in_parallel(queues.iter_mut().zip(&rivals), |(queue, page)| {
        for _ in 0..3000 {
            queue.write(0, page)?;
            assert!(rivals.contains(&queue.read(0, PAGE_SIZE)?), "a torn page");
        }
        Ok(())
    })?;
    assert_eq!(metric(&daemon, "pagepress_stored_pages")?, 1);
    queues[0].discard(0, PAGE)?;
    wait_until_empty(&daemon)
}

#[test]
fn two_queues_writing_halves_of_one_slot_keep_both() -> Result<()> {
    let daemon = Daemon::spawn(&["--threads", "2"])?;
    let queues = client::connect(&daemon.socket, 2)?;
    let halves = queues.into_iter().zip([0, PAGE / 2]);
    in_parallel(halves, |(mut queue, offset)| {
        (0..2000).try_for_each(|round| {
            let page = pages::of_kind(Kind::Incompressible, offset + round, 1);
            queue.write(offset, &page[..PAGE_SIZE / 2])?;
            verify(&mut queue, offset, &page[..PAGE_SIZE / 2])
        })
    })
}

#[test]
fn slots_changed_while_their_zones_are_cleaned_keep_the_newest_bytes() -> Result<()> {
    let (daemon, mut queue) = with_client(&["--pool-max", "64M"])?;
    let mut model = Model::new(1, 0..4096);
    for seed in 0..3 {
        let cleaned = daemon.metrics()?.get("pagepress_cleaned_zones_total");
        model.perform(&Step::Write(0..4096 * PAGE, seed), &mut queue)?;
        model.thin_out(&mut queue)?;
        model.run(500, std::slice::from_mut(&mut queue))?;
        wait_for(&daemon, "zones to be cleaned", |now| {
            now.get("pagepress_cleaned_zones_total") > cleaned
        })?;
        model.run(500, std::slice::from_mut(&mut queue))?;
        model.verify(&mut queue)?;
    }
    Ok(())
}

#[test]
fn zones_are_returned_as_pages_are_discarded() -> Result<()> {
    let (daemon, mut queue) = with_client(&["--pool-max", "64M"])?;
    let empty = daemon.state_bytes()?;
    let mut data = halving(1, 32 * MIB);
    queue.write(0, &data)?;
    let zones = metric(&daemon, "pagepress_zones")?;
    assert!((16 * MIB..22 * MIB).contains(&(zones * ZONE)), "{zones}");
    assert!(daemon.state_bytes()? >= 16 * MIB);

    // Every zone keeps some pages, so only cleaning can free one.
    for (group, bytes) in (0..).zip(data.chunks_mut(8 * PAGE_SIZE)) {
        queue.discard(group * 8 * PAGE, 7 * PAGE)?;
        bytes[..7 * PAGE_SIZE].fill(0);
    }
    wait_for(&daemon, "two zones in three to be returned", |now| {
        now.get("pagepress_zones") <= (zones / 3) as f64
    })?;
    verify(&mut queue, 0, &data)?;

    queue.discard(0, 32 * MIB)?;
    wait_until_empty(&daemon)?;
    wait::until("the RAM to be returned", 30, || {
        daemon.state_bytes().is_ok_and(|now| now < empty + MIB)
    })
}

#[test]
fn an_empty_terabyte_costs_under_16_mib_even_when_read_and_discarded() -> Result<()> {
    const GIB: u64 = 1 << 30;
    let (daemon, mut queue) = with_client(&["--size", "1T"])?;
    let assert_cheap = |when| -> Result<()> {
        let bytes = daemon.ram_bytes()?;
        assert!(bytes < 16 * MIB, "{bytes} bytes {when}");
        Ok(())
    };
    assert_eq!(queue.capacity(), 1024 * GIB);
    assert_cheap("at the start")?;

    // Were each read to touch a page of the slot table, these would cost 32 MiB.
    for offset in (0..queue.capacity()).step_by(GIB as usize / 8) {
        verify(&mut queue, offset, &[0; PAGE_SIZE])?;
    }
    assert_cheap("after reads")?;

    for offset in (0..queue.capacity()).step_by(GIB as usize) {
        queue.discard(offset, GIB)?;
    }
    assert_cheap("after discards")
}
