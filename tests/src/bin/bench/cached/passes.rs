//! A disk that is read five times in order, through our cache and through the kernel's dm-cache.

use anyhow::Result;
use pagepress_tests::capture::text_disk;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::{Driver, Guest, Kernel};

use crate::support::report::{self, Bound, MIB};

const DISK_MIB: usize = 400;
const PASSES: usize = 5;

/// Its metadata and its blocks, of 32 KiB, are on the pagepress device. The threshold lifts its
/// limit on promotions.
fn dm_cache(guest: &mut Guest) -> Result<String> {
    let (disk, device) = (guest.disk_path("text")?, guest.disk()?);
    guest.run(&format!(
        "dmsetup create meta --table '0 16384 linear /dev/{device} 0'
         dmsetup create blocks --table '0 1048576 linear /dev/{device} 16384'; dmsetup mknodes
         dmsetup create cached --table '0 {} cache /dev/mapper/meta /dev/mapper/blocks {disk} 64 1 writethrough smq 2 migration_threshold 1048576'
         dmsetup mknodes; echo /dev/mapper/cached",
        DISK_MIB << 11
    ))
}

fn ours(guest: &mut Guest) -> Result<String> {
    guest.up(Driver::Module)?;
    guest.cache("text")
}

/// The MiB that each pass takes from the disk.
fn read(set_up: fn(&mut Guest) -> Result<String>) -> Result<Vec<f64>> {
    let (daemon, text) = (
        Daemon::spawn(&["--cache-size", "512M"])?,
        text_disk(DISK_MIB)?,
    );
    let mut guest = (Guest::builder().kernel(&Kernel::generic()?).ram_mib(192))
        .modules(&[
            "virtio_pci",
            "virtio_blk",
            "crc32c_generic",
            "dm-cache",
            "dm-cache-smq",
        ])
        .with_cache()
        .socket(&daemon.socket)
        .disk("text", text.path(), "")
        .boot()?;
    let cached = set_up(&mut guest)?;
    let pass = |_| {
        let before = guest.disk_count("text", "rd_bytes")?;
        guest.run(&format!("dd if={cached} of=/dev/null bs=1M status=none"))?;
        Ok((guest.disk_count("text", "rd_bytes")? - before) as f64 / MIB)
    };
    (0..PASSES).map(pass).collect()
}

pub fn run() -> Result<()> {
    report::section(
        "Five passes over a disk",
        &format!(
            "A guest of 192 MiB reads {DISK_MIB} MiB of text in order. These are the MiB that come from the disk."
        ),
    );
    let (theirs, ours) = (read(dm_cache)?, read(ours)?);
    report::table(
        &["Cache", "First", "Second", "Third", "Fourth", "Fifth"],
        [
            report::row("dm-cache, `smq`", &theirs, 0),
            report::row("pagepress", &ours, 0),
        ],
    );
    let share = ours[PASSES - 1] / DISK_MIB as f64;
    report::targets([(
        "The fifth pass's share from the disk",
        share,
        Bound::AtMost(0.3),
    )]);
    Ok(())
}
