//! What is worth caching, and what is not.

use std::process::Command;

use anyhow::Result;
use pagepress_tests::capture::text_disk;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::{Builder, Driver, Guest, Kernel};
use pagepress_tests::host::command::run;
use pagepress_tests::verify::steps::{MIB, metric, wait_for};

use crate::support::{check_healthy, guest_on};

fn digest(script: &str, file: &std::path::Path) -> Result<String> {
    let text = run(Command::new("sh").args(["-c", script]).arg(file))?.text()?;
    Ok(text.trim().to_owned())
}

#[test]
#[ignore = "it takes minutes; scripts/test --slow runs it"]
fn the_fifth_pass_over_a_disk_of_twice_the_ram_comes_from_the_cache_and_a_scan_changes_nothing()
-> Result<()> {
    let daemon = Daemon::spawn(&["--size", "256M", "--cache-size", "512M"])?;
    let (text, other) = (text_disk(400)?, text_disk(200)?);
    let mut guest = (guest_on(&daemon)
        .kernel(&Kernel::newest()?)
        .ram_mib(192)
        .with_cache())
    .disk("text", text.path(), "")
    .disk("other", other.path(), "")
    .boot()?;
    guest.up(Driver::Module)?;
    assert!(guest.run("pagepress-guest status")?.contains("of 256 MiB"));
    let (cached, scanned) = (guest.cache("text")?, guest.cache("other")?);
    let right = digest("md5sum <$0", text.path())?;
    for pass in 1..=5 {
        if pass == 5 {
            let offers = metric(&daemon, "pagepress_cache_offers_total")?;
            guest.run(&format!("dd if={scanned} of=/dev/null bs=1M status=none"))?;
            let more = metric(&daemon, "pagepress_cache_offers_total")? - offers;
            // Only the first blocks, which were probed, have been read before.
            assert!(more < 100, "{more}");
        }
        let before = guest.disk_count("text", "rd_bytes")?;
        assert_eq!(
            guest.run(&format!("dd if={cached} bs=1M status=none | md5sum"))?,
            right
        );
        let read = (guest.disk_count("text", "rd_bytes")? - before) / MIB;
        eprintln!("pass {pass} took {read} MiB from the disk");
        assert!(pass < 5 || read <= 120, "{read} MiB");
    }
    let (stored, held) = (
        metric(&daemon, "pagepress_cache_stored_bytes")?,
        daemon.state_bytes()?,
    );
    assert!(
        stored > 280 * MIB && held < stored / 2,
        "{stored} in {held}"
    );
    assert_eq!(guest.disk_count("text", "wr_operations")?, 0);

    guest.run(&format!(
        "pagepress-guest uncache {cached}; [ ! -e {cached} ]"
    ))?;
    wait_for(&daemon, "the RAM to go back", |now| {
        now.get("pagepress_cache_bytes") < (8 * MIB) as f64
    })?;
    check_healthy(&guest, &daemon)
}

/// A disk's blocks come from the cache, in requests of any shape, and not after a write.
pub fn caches_a_disk(builder: Builder) -> Result<()> {
    let (daemon, text) = (Daemon::spawn(&["--cache-size", "64M"])?, text_disk(8)?);
    let builder = builder.socket(&daemon.socket).ram_mib(192).with_cache();
    let mut guest = builder.disk("text", text.path(), "").boot()?;
    guest.up(Driver::Module)?;
    let cached = guest.cache("text")?;
    let read = |size: &str| format!("dd if={cached} bs={size} iflag=direct status=none | md5sum");
    for _ in 0..2 {
        let right = digest("md5sum <$0", text.path())?;
        let is_cached = |guest: &mut Guest, size: &str| -> Result<bool> {
            let before = guest.disk_count("text", "rd_bytes")?;
            assert_eq!(guest.run(&read(size))?, right, "{size}");
            Ok(guest.disk_count("text", "rd_bytes")? == before)
        };
        let mut passes = (0..50).map(|_| is_cached(&mut guest, "256k"));
        assert!(passes.any(|is_cached| is_cached.unwrap()));
        for size in ["12k", "2M"] {
            assert!(is_cached(&mut guest, size)?, "{size}");
        }
        is_cached(&mut guest, "66048")?;
        guest.run(&format!(
            "for at in 3 1030 9000; do head -c 1024 /dev/urandom | dd of={cached} bs=512 seek=$at oflag=direct status=none; done"
        ))?;
    }
    check_healthy(&guest, &daemon)
}

#[test]
fn the_oldest_linux_caches_a_disk() -> Result<()> {
    caches_a_disk(Guest::builder().kernel(&Kernel::of_matrix("oldest")?))
}

#[test]
fn the_newest_linux_caches_a_disk() -> Result<()> {
    caches_a_disk(
        Guest::builder()
            .newest_qemu()
            .kernel(&Kernel::of_matrix("newest")?),
    )
}

#[test]
#[ignore = "two more kernels; scripts/test --slow runs it"]
fn real_time_and_arm64_kernels_cache_a_disk() -> Result<()> {
    let real_time = Guest::builder().kernel(&Kernel::of_matrix("real-time")?);
    caches_a_disk(real_time.parallel_vcpus(2).stock_kernel_settings())?;
    caches_a_disk(Guest::builder().kernel(&Kernel::of_matrix("arm64")?))
}
