//! Moving a guest between two daemons.

use anyhow::Result;
use pagepress_tests::daemon::pair::Pair;
use pagepress_tests::verify::scripted::Scripted;
use pagepress_tests::verify::steps::{
    PAGE, alike, assert_same, await_log, metric, settle, tier, wait_for, wait_until_deep,
    wait_until_packed,
};

use crate::support::{
    SLOTS, SMALL, assert_loses_all, boot, expect, has_plaintext, save, wait_for_state,
    wait_until_sealed,
};

#[test]
fn a_guest_that_has_paused_for_the_move_needs_its_source_no_longer() -> Result<()> {
    let mut pair = Pair::spawn([&["--recompress-after", "0s"], &SMALL])?;
    let (mut guest, mut front_end) = boot(&pair.daemons[0])?;
    for from in [0, 1].repeat(3) {
        let mut next = expect(&pair.daemons[1 - from])?;
        guest.work(20)?;
        wait_for_state(&pair.daemons[from], "sending")?;
        wait_for_state(&pair.daemons[1 - from], "receiving")?;
        guest = save((guest, front_end))?;
        pair.kill(from);
        guest.resume(&mut next)?;
        guest.verify()?;
        front_end = next;
        pair.restart(from)?;
    }
    Ok(())
}

#[test]
fn deep_records_and_their_dictionary_go_as_they_are_and_encrypted() -> Result<()> {
    let pair = Pair::spawn([
        &["--recompress-after", "2s", "--deep-after", "0s"],
        &["--recompress-after", "never"],
    ])?;
    let [source, destination] = &pair.daemons;
    let (mut guest, front_end) = boot(source)?;
    let (offset, data) = (u64::from(SLOTS) * PAGE, alike(4096));
    guest.ring.write(offset, &data)?;
    wait_until_packed(source)?;
    wait_until_deep(source, 5)?;
    assert_eq!(metric(source, "pagepress_dictionaries")?, 1);

    pair.relays[0].listen();
    let mut next = expect(destination)?;
    let mut guest = save((guest, front_end))?;
    let wire = pair.relays[0].listen();
    assert!(!has_plaintext(&wire, &guest));
    let records = tier(destination, "pagepress_tier_bytes", "pool")?;
    assert!(
        (records..records * 3 / 2).contains(&(wire.len() as u64)),
        "{} for {records}",
        wire.len()
    );
    assert!(
        destination
            .metrics()?
            .labelled("pagepress_level_pages", "level", "deep")
            > 0.0
    );

    guest.resume(&mut next)?;
    guest.verify()?;
    assert_same(&guest.ring.read(offset, data.len())?, &data);
    // The source has sealed them, and lets go once the guest has them.
    wait_until_sealed(source, 0)
}

#[test]
fn a_cancelled_move_leaves_the_guest_where_it_was_and_nothing_at_the_destination() -> Result<()> {
    let pair = Pair::spawn([&[], &[]])?;
    let (mut guest, mut front_end) = boot(&pair.daemons[0])?;
    let mut next = expect(&pair.daemons[1])?;
    guest.pause(&mut front_end)?;
    let mut stale = guest.save()?;
    guest.resume(&mut front_end)?;
    guest.work(4)?;
    settle();
    stale.resume(&mut next)?;
    assert_loses_all(&mut stale, &pair.daemons[1])?;
    drop(next);

    drop(expect(&pair.daemons[1])?);
    wait_until_sealed(&pair.daemons[1], 0)?;
    guest.verify()
}

#[test]
fn a_new_guest_of_the_same_name_sees_nothing_of_the_copy() -> Result<()> {
    let pair = Pair::spawn([&[], &[]])?;
    let (mut guest, mut front_end) = boot(&pair.daemons[0])?;
    guest.pause(&mut front_end)?;
    let (mut other, _front_end) = Scripted::boot(&pair.daemons[1].socket, SLOTS, 2)?;
    other.verify()?;
    assert!(metric(&pair.daemons[1], "pagepress_migration_bytes_total")? > 0);
    guest.resume(&mut front_end)?;
    guest.verify()
}

#[test]
fn a_guest_that_was_saved_on_one_host_is_restored_on_another() -> Result<()> {
    let pair = Pair::spawn([&SMALL, &SMALL])?;
    let mut guest = save(boot(&pair.daemons[0])?)?;
    wait_until_sealed(&pair.daemons[0], 1)?;
    let _front_end = guest.restore(&pair.daemons[1].socket)?;
    guest.verify()?;
    wait_until_sealed(&pair.daemons[0], 0)
}

#[test]
fn a_destination_that_cannot_hold_the_pages_refuses_the_front_end() -> Result<()> {
    let cramped = [&SMALL[..], &["--no-spill"]].concat();
    for (args, cause) in [
        (&["--size", "1G"][..], "size 4G"),
        (&cramped, "the pool is full"),
    ] {
        let pair = Pair::spawn([&[], args])?;
        let (mut guest, _front_end) = boot(&pair.daemons[0])?;
        assert!(expect(&pair.daemons[1]).is_err());
        await_log(&pair.daemons[1], cause)?;
        wait_until_sealed(&pair.daemons[1], 0)?;
        guest.verify()?;
    }
    Ok(())
}

#[test]
fn a_guest_waits_for_a_peer_that_is_out_of_reach_until_that_is_back_or_given_up() -> Result<()> {
    let pair = Pair::spawn([&[], &[]])?;
    let destination = &pair.daemons[1];
    let mut guest = save(boot(&pair.daemons[0])?)?;
    let mut twin = guest.save()?;
    pair.relays[0].cut();
    let front_end = twin.restore(&destination.socket)?;
    wait_for_state(destination, "waiting")?;
    assert!(
        destination
            .ask(&["status"])?
            .text()?
            .contains("WAITING FOR ITS PAGES")
    );
    assert!(
        destination
            .ask(&["doctor"])?
            .stdout
            .contains("waits for its pages")
    );
    destination.ask(&["drop", "vm", "--waiting"])?.text()?;
    assert_loses_all(&mut twin, destination)?;
    drop(front_end);

    let _front_end = guest.restore(&destination.socket)?;
    wait_for_state(destination, "waiting")?;
    pair.relays[0].mend();
    guest.verify()?;
    wait_for(destination, "both to be counted", |now| {
        ["arrived", "lost"].map(|pages| now.labelled("pagepress_resumes_total", "pages", pages))
            == [1.0; 2]
    })
}
