//! A cached disk stays right, whatever happens to the cache.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result};
use pagepress_tests::capture::text_disk;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::daemon::pair::Pair;
use pagepress_tests::guest::{Driver, Guest, Kernel};
use pagepress_tests::host::command::run;
use pagepress_tests::host::{cache, wait};
use pagepress_tests::verify::steps::{MIB, wait_for};

use crate::support::check_healthy;

fn e2fs(program: &str, args: &[&str], image: &Path) -> Result<String> {
    run(cache::command(program)?.args(args).arg(image))?.text()
}

/// Waits until both loads have begun and ended a round. One that has failed says why.
fn await_rounds(guest: &mut Guest) -> Result<()> {
    guest.run(
        "for load in fio files; do for _ in 1 2; do
             rm -f /tmp/$load.rounds
             until [ -e /tmp/$load.rounds ]; do
                 ! cat /tmp/job*.status 2>/dev/null || { cat /tmp/job? /tmp/fio.out; exit 1; }
                 sleep 0.3
             done
         done; done",
    )?;
    Ok(())
}

fn await_hits(guest: &mut Guest, daemon: &Daemon) -> Result<()> {
    let hits = || {
        anyhow::Ok(
            daemon
                .metrics()?
                .labelled("pagepress_cache_reads_total", "result", "hit"),
        )
    };
    let before = hits()?;
    for _ in 0..20 {
        await_rounds(guest)?;
        if hits()? > before + 1000.0 {
            return Ok(());
        }
    }
    anyhow::bail!("no hits:\n{}", daemon.metrics()?.brief())
}

/// Spoils bytes of the cache's zones, until the daemon has met some.
fn damage(daemon: &Daemon) -> Result<()> {
    let zones = File::options()
        .write(true)
        .open(daemon.state_dir.join("cached-blocks/zones"))?;
    wait::until("the damage to be met", 120, || {
        for at in (100..2 * MIB).step_by(1500) {
            zones.write_all_at(b"damage", at).unwrap();
        }
        std::thread::sleep(std::time::Duration::from_millis(50));
        let now = daemon.metrics().unwrap();
        now.labelled("pagepress_cache_dropped_total", "cause", "damaged") > 20.0
    })
}

#[test]
fn fio_and_a_filesystem_stay_right_through_a_kill_no_room_damage_and_a_move() -> Result<()> {
    let flags = ["--cache-size", "64M"];
    let mut pair = Pair::spawn([&flags, &flags])?;
    let (raw, files) = (text_disk(8)?, text_disk(32)?);
    e2fs("mke2fs", &["-qF", "-t", "ext4", "-b", "4096"], files.path())?;
    let builder = (Guest::builder()
        .kernel(&Kernel::newest()?)
        .ram_mib(320)
        .vcpus(2)
        .fit_for_migration())
    .modules(&["virtio_pci", "virtio_blk", "crc32c_generic", "ext4"])
    .with_cache()
    .program("fio")
    .file("/fio.sh", include_str!("fio.sh"))
    .file("/files.sh", include_str!("files.sh"))
    .disk("raw", raw.path(), "")
    .disk("files", files.path(), "discard=unmap");
    let builders = (pair.daemons.each_ref()).map(|daemon| builder.clone().socket(&daemon.socket));
    let mut guest = builders[0].boot()?;
    guest.up(Driver::Module)?;
    let (raw_device, device) = (guest.cache("raw")?, guest.cache("files")?);
    // The loads must go on without the daemon, and so swap nothing.
    guest.run(&format!(
        "swapoff /dev/pagepress0; mkdir /mnt; mount -t ext4 {device} /mnt"
    ))?;
    let loads = [
        guest.spawn(&format!("sh /fio.sh {raw_device}"))?,
        guest.spawn("sh /files.sh")?,
    ];
    await_hits(&mut guest, &pair.daemons[0])?;

    pair.kill(0);
    await_rounds(&mut guest).context("without the daemon")?;
    pair.restart(0)?;
    await_hits(&mut guest, &pair.daemons[0]).context("after the kill")?;

    let daemon = &pair.daemons[0];
    daemon.ask(&["set", "--cache-max", "0"])?.text()?;
    wait_for(daemon, "an empty cache", |now| {
        now.get("pagepress_cache_stored_bytes") == 0.0
    })?;
    await_rounds(&mut guest).context("without room")?;
    daemon.ask(&["set", "--cache-max", "32M"])?.text()?;
    await_hits(&mut guest, daemon).context("with room again")?;
    damage(daemon)?;

    let mut next = builders[1].expect()?;
    guest.begin_migration(&mut next)?;
    guest.complete_migration(&mut next)?;
    check_healthy(&guest, daemon)?;
    guest = next;
    guest.resume()?;
    await_hits(&mut guest, &pair.daemons[1]).context("after the move")?;
    guest.run("touch /tmp/enough")?;
    for load in loads {
        guest.wait(load)?;
    }

    let flushes = guest.disk_count("files", "flush_operations")?;
    let last = guest.run("seq 5000 | dd of=/mnt/last conv=fsync status=none; cat /mnt/last")?;
    assert!(guest.disk_count("files", "flush_operations")? > flushes);
    let disk = guest.disk_path("files")?;
    let discards = guest.run(&format!(
        "awk '{{ print $12 }}' /sys/block/{}/stat",
        &disk[5..]
    ))?;
    assert!(discards.parse::<u64>()? > 0);
    check_healthy(&guest, &pair.daemons[1])?;
    drop(guest);
    e2fs("e2fsck", &["-p", "-E", "journal_only"], files.path())?;
    e2fs("e2fsck", &["-fn"], files.path())?;
    assert_eq!(
        e2fs("debugfs", &["-R", "cat last"], files.path())?.trim(),
        last
    );
    Ok(())
}
