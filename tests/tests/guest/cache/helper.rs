//! `pagepress-guest cache`, and what it takes no RAM for.

use anyhow::Result;
use pagepress_tests::capture::text_disk;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::{Driver, Guest};
use pagepress_tests::verify::steps::{MIB, metric, wait_for};

use crate::support::{check_healthy, guest_on};

#[track_caller]
fn assert_refused(guest: &mut Guest, script: &str, cause: &str) {
    let output = guest.try_run(script).unwrap();
    assert!(
        output.status == 1 && output.text.contains(cause),
        "{script}: {output:?}"
    );
}

#[test]
fn the_helper_names_what_is_missing_and_the_cache_takes_only_what_is_worth_it() -> Result<()> {
    let (mut daemon, text) = (Daemon::spawn(&[])?, text_disk(16)?);
    let mut guest = (guest_on(&daemon).ram_mib(160).with_cache())
        .disk("text", text.path(), "")
        .boot()?;
    let disk = guest.disk_path("text")?;
    let cache = format!("pagepress-guest cache {disk}");
    let right = guest.run(&format!("md5sum <{disk}"))?;

    assert_refused(
        &mut guest,
        "pagepress-guest cache /init",
        "not a block device",
    );
    assert_refused(&mut guest, &cache, "needs the modules");
    let plain = guest.run(&format!(
        "pagepress-guest cache --always {disk} 2>/dev/null"
    ))?;
    assert_eq!(
        guest.run(&format!("md5sum <{plain}; pagepress-guest uncache {disk}"))?,
        right
    );
    guest.up(Driver::Module)?;
    guest.run("insmod /modules/pagepress_cache.ko")?;
    assert_refused(&mut guest, &cache, "--cache-size");
    assert!(!daemon.metrics()?.0.contains("pagepress_cache_"));

    daemon.stop()?;
    daemon
        .args
        .extend(["--cache-size", "64M"].map(String::from));
    daemon.start()?;
    guest.run(
        "until [ $(cat /sys/block/pagepress0/pagepress/has_cache) = 1 ]; do sleep 0.1; done",
    )?;
    assert_refused(
        &mut guest,
        "pagepress-guest cache /dev/pagepress0",
        "device itself",
    );
    guest.run(&format!(
        "dmsetup create volume --table '0 8 linear {disk} 0'"
    ))?;
    assert_refused(&mut guest, &cache, "is part of /dev/dm-");
    guest.run("dmsetup remove volume")?;
    let cached = guest.cache("text")?;
    assert_eq!(guest.run(&cache)?, cached);
    assert!(
        guest
            .run("pagepress-guest status")?
            .contains(&format!("{disk} as {cached}"))
    );

    // While it is open, the guest's own page cache holds it.
    let thrice = |read: &str| format!("for pass in 1 2 3; do {read}; done");
    guest.run(&format!(
        "exec 3<{cached}; {}",
        thrice(&format!("cat {cached} >/dev/null"))
    ))?;
    assert_eq!(metric(&daemon, "pagepress_cache_stored_bytes")?, 0);

    let read = format!("dd if={cached} of=/dev/null bs=128k iflag=direct status=none");
    guest.run(&format!(
        "dd if=/dev/urandom of={cached} bs=1M count=16 oflag=direct iflag=fullblock status=none"
    ))?;
    guest.run(&thrice(&format!("{read}; sleep 0.2")))?;
    let offers = metric(&daemon, "pagepress_cache_offers_total")?;
    assert!((1..2048).contains(&offers), "{offers}");
    assert_eq!(metric(&daemon, "pagepress_cache_stored_bytes")?, 0);

    // The device can go and come back under a cached disk.
    guest.run(&format!(
        "yes | dd of={cached} bs=1M count=16 oflag=direct iflag=fullblock status=none"
    ))?;
    guest.run(&format!("pagepress-guest down; {read}; pagepress-guest up"))?;
    while metric(&daemon, "pagepress_cache_stored_bytes")? < 8 * MIB {
        guest.run(&read)?;
    }
    assert_refused(
        &mut guest,
        &format!("exec 3<{cached}; pagepress-guest uncache {disk}"),
        "still in use",
    );
    guest.reboot()?;
    wait_for(&daemon, "the cache to be empty", |now| {
        now.get("pagepress_cache_stored_bytes") == 0.0
    })?;
    check_healthy(&guest, &daemon)
}
