//! The pages of a guest that may have been saved are kept for it, within limits, and for no other.

use std::fs;
use std::os::unix::fs::FileExt;

use anyhow::Result;
use pagepress_tests::client::stand_in::StandIn;
use pagepress_tests::daemon::faulty_disk::{Call, FaultyDisk};
use pagepress_tests::daemon::{Daemon, allocated};
use pagepress_tests::verify::scripted::Scripted;
use pagepress_tests::verify::steps::{
    MIB, ZONE, assert_refuses, metric, wait_for, wait_until_empty,
};
use rustix::io::Errno;

use crate::support::{
    SLOTS, SMALL, assert_loses_all, boot, has_plaintext, save, wait_for_state, wait_until_sealed,
};

fn migratable(args: &[&str]) -> Result<Daemon> {
    Daemon::spawn(&[&["--migratable"], args].concat())
}

#[test]
fn a_guest_saved_while_the_daemon_was_down_has_its_pages_and_no_other_guest_does() -> Result<()> {
    for args in [&SMALL[..], &["--no-spill"]] {
        let mut daemon = Daemon::spawn(args)?;
        let (mut guest, front_end) = boot(&daemon)?;
        guest.begin_work()?;
        daemon.kill();
        drop(front_end);
        daemon.start()?;
        wait_until_sealed(&daemon, 1)?;
        let status = daemon.ask(&["status"])?.text()?;
        assert!(
            status.contains("Sealed") && status.contains("another 30 days"),
            "{status}"
        );

        let (mut other, front_end) = Scripted::boot(&daemon.socket, SLOTS, 2)?;
        other.verify()?;
        other.work(4)?;
        drop(front_end);
        let front_end = guest.restore(&daemon.socket)?;
        guest.verify()?;
        drop(front_end);
        wait_until_sealed(&daemon, 0)?;
    }
    Ok(())
}

#[test]
fn a_guest_that_ran_on_after_a_restart_of_the_daemon_leaves_nothing() -> Result<()> {
    let mut daemon = Daemon::spawn(&[])?;
    let (mut guest, mut front_end) = boot(&daemon)?;
    daemon.kill();
    daemon.start()?;
    guest.reconnect(&mut front_end, &daemon.socket)?;
    guest.work(2)?;
    guest.pause(&mut front_end)?;
    drop(front_end);
    wait_until_empty(&daemon)?;
    assert_eq!(allocated(&daemon.sealed())?, 0);
    Ok(())
}

#[test]
fn sealed_pages_are_encrypted_take_no_ram_and_outlast_a_restart() -> Result<()> {
    let mut daemon = migratable(&[])?;
    let running = boot(&daemon)?;
    let mut zone = vec![0; ZONE as usize];
    fs::File::open(daemon.state_dir.join("zones"))?.read_exact_at(&mut zone, 0)?;
    assert!(has_plaintext(&zone, &running.0));
    let mut guest = save(running)?;
    // The daemon does not stop before it has sealed them.
    assert!(daemon.stop()?.success());
    assert!(allocated(&daemon.sealed())? > 2 * MIB);
    assert!(!has_plaintext(&fs::read(daemon.sealed())?, &guest));
    daemon.start()?;
    assert!(daemon.state_bytes()? < ZONE);

    let _front_end = guest.restore(&daemon.socket)?;
    guest.verify()?;
    wait_for(&daemon, "the image to go", |_| {
        allocated(&daemon.sealed()).is_ok_and(|bytes| bytes < ZONE)
    })
}

#[test]
fn they_outlast_a_reboot_of_the_host_only_with_their_key_on_disk() -> Result<()> {
    let mut daemon = Daemon::new(&["--migratable", "--seal-key"])?;
    daemon
        .args
        .push(daemon.disk.path().join("key").display().to_string());
    daemon.start()?;
    let mut guest = save(boot(&daemon)?)?;
    let mut twin = guest.save()?;
    let reboot = |daemon: &mut Daemon| {
        daemon.stop()?;
        fs::remove_dir_all(&daemon.state_dir)?;
        daemon.start()
    };
    let with_key = std::mem::take(&mut daemon.args);
    reboot(&mut daemon)?;
    assert!(daemon.ask(&["status"])?.text()?.contains("ITS KEY IS GONE"));
    let front_end = twin.restore(&daemon.socket)?;
    assert_loses_all(&mut twin, &daemon)?;
    drop(front_end);

    daemon.args = with_key;
    reboot(&mut daemon)?;
    let _front_end = guest.restore(&daemon.socket)?;
    guest.verify()
}

/// Its image has two blocks.
fn light_guest(daemon: &Daemon, seed: u32) -> Result<(Scripted, StandIn)> {
    let (mut guest, front_end) = Scripted::boot(&daemon.socket, 128, seed.into())?;
    guest.work(1).map(|()| (guest, front_end))
}

#[test]
fn the_oldest_images_give_way_at_the_limits_of_count_and_size() -> Result<()> {
    for (args, kept) in [(&[][..], 8), (&["--sealed-max", "1M"], 2)] {
        let daemon = migratable(args)?;
        let guests = (0..=kept).map(|seed| save(light_guest(&daemon, seed)?));
        let mut guests = guests.collect::<Result<Vec<_>>>()?;
        wait_until_sealed(&daemon, kept)?;
        let front_end = guests[0].restore(&daemon.socket)?;
        assert_loses_all(&mut guests[0], &daemon)?;
        drop(front_end);
        for guest in &mut guests[1..] {
            let _front_end = guest.restore(&daemon.socket)?;
            guest.verify()?;
        }
    }
    Ok(())
}

#[test]
fn images_go_when_they_are_too_old_or_are_dropped() -> Result<()> {
    for keep in ["0s", "3s", "never"] {
        let mut daemon = Daemon::spawn(&["--keep-sealed", keep])?;
        let (mut guest, front_end) = boot(&daemon)?;
        daemon.kill();
        drop(front_end);
        daemon.start()?;
        wait_until_empty(&daemon)?;
        assert_eq!(daemon.log().contains("sealed"), keep != "0s");
        if keep == "never" {
            assert_eq!(metric(&daemon, "pagepress_sealed_images")?, 1);
            daemon
                .ask(&["drop", "other"])?
                .assert_fails_with("no VM named");
            daemon
                .ask(&["drop", "vm", "--waiting"])?
                .assert_fails_with("not waiting");
            daemon.ask(&["drop", "vm"])?.text()?;
        }
        wait_until_sealed(&daemon, 0)?;
        let _front_end = guest.restore(&daemon.socket)?;
        assert_loses_all(&mut guest, &daemon)?;
        assert!(allocated(&daemon.sealed())? < ZONE);
    }
    assert_refuses(
        &Daemon::new(&["--migratable", "--keep-sealed", "0s"])?,
        &["would lose its swap"],
    )
}

#[test]
fn pages_that_cannot_be_sealed_stay_in_ram_for_their_guest() -> Result<()> {
    let mut daemon = Daemon::new(&["--migratable"])?;
    let sealed = daemon.sealed();
    let disk = FaultyDisk::install_under(&mut daemon, &sealed)?;
    daemon.start()?;
    disk.fail(Call::Write, Errno::NOSPC);
    let mut guest = save(boot(&daemon)?)?;
    wait_for_state(&daemon, "cannot_seal")?;
    assert!(daemon.ask(&["status"])?.text()?.contains("No space left"));
    let _front_end = guest.restore(&daemon.socket)?;
    guest.verify()
}

#[test]
fn a_spill_that_fails_for_a_while_costs_no_page() -> Result<()> {
    let mut daemon = Daemon::new(&["--migratable", "--pool-max", "1M"])?;
    let disk = FaultyDisk::install(&mut daemon)?;
    daemon.start()?;
    let (mut guest, mut front_end) = boot(&daemon)?;
    guest.pause(&mut front_end)?;
    disk.fail(Call::Read, Errno::IO);
    drop(front_end);
    wait_for_state(&daemon, "cannot_seal")?;
    disk.heal(Call::Read);
    wait_until_sealed(&daemon, 1)?;
    let _front_end = guest.restore(&daemon.socket)?;
    guest.verify()
}

#[test]
fn damage_to_an_image_costs_only_the_pages_of_its_block() -> Result<()> {
    let daemon = migratable(&[])?;
    let mut guest = save(boot(&daemon)?)?;
    wait_until_sealed(&daemon, 1)?;
    fs::File::options()
        .write(true)
        .open(daemon.sealed())?
        .write_all_at(b"damage", 3 * ZONE)?;
    let _front_end = guest.restore(&daemon.socket)?;
    let lost = guest.lost_share()?;
    assert!(lost > 0.0 && lost < 0.5, "{lost}");
    assert!(daemon.log().contains("are damaged"), "{}", daemon.log());
    Ok(())
}

#[test]
fn a_file_that_holds_something_else_is_left_alone() -> Result<()> {
    let mut daemon = Daemon::new(&[])?;
    fs::write(daemon.sealed(), "notes")?;
    daemon.start()?;
    assert!(daemon.log().contains("sealed in RAM instead"));
    daemon.stop()?;
    daemon.args = vec!["--sealed".to_owned(), daemon.sealed().display().to_string()];
    assert_refuses(&daemon, &["holds something else"])?;
    assert_eq!(fs::read(daemon.sealed())?, b"notes");
    Ok(())
}
