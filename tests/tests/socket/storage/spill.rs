//! Which pages go to disk, and the disk space that they take.

use std::fs::{self, File};

use anyhow::{Result, ensure};
use pagepress_protocol::PAGE_SIZE;
use pagepress_tests::client::Queue;
use pagepress_tests::client::pages::{self, Kind};
use pagepress_tests::daemon::Daemon;
use pagepress_tests::host::wait;
use vm_memory::{FileOffset, MmapRegion};

use pagepress_tests::verify::steps::{
    MIB, PAGE, ZONE, halving, metric, tier, verify, wait_for, wait_until_empty, with_client,
};

/// Verifies `data`, and gives the share of its pages that came from the spill.
fn spilled_share(daemon: &Daemon, queue: &mut Queue, offset: u64, data: &[u8]) -> Result<f64> {
    let before = tier(daemon, "pagepress_faults_total", "spill")?;
    verify(queue, offset, data)?;
    let faults = tier(daemon, "pagepress_faults_total", "spill")? - before;
    Ok(faults as f64 / (data.len() / PAGE_SIZE) as f64)
}

#[test]
fn a_pool_at_its_cap_takes_writes_by_spilling() -> Result<()> {
    let (daemon, mut queue) = with_client(&["--pool-max", "1M"])?;
    let data = pages::mixed(1, 8192);
    for (index, chunk) in (0..).zip(data.chunks(MIB as usize)) {
        queue.write(index * MIB, chunk)?;
        assert!(metric(&daemon, "pagepress_zones")? * ZONE <= MIB);
    }
    assert!(spilled_share(&daemon, &mut queue, 0, &data)? > 0.75);
    assert_eq!(metric(&daemon, "pagepress_refused_requests_total")?, 0);
    Ok(())
}

#[test]
fn cold_pages_go_to_disk_when_a_hot_set_arrives() -> Result<()> {
    // A full pool would be packed early, which can put hot pages in a zone with cold ones.
    let (daemon, mut queue) = with_client(&["--pool-max", "8M", "--recompress-after", "never"])?;
    let (cold, hot) = (halving(1, 16 * MIB), halving(2, 8 * MIB));
    queue.write(0, &cold)?;
    queue.write(16 * MIB, &hot)?;
    assert_eq!(spilled_share(&daemon, &mut queue, 16 * MIB, &hot)?, 0.0);
    assert!(spilled_share(&daemon, &mut queue, 0, &cold)? > 0.5);
    Ok(())
}

#[test]
fn incompressible_pages_spill_before_older_compressible_ones() -> Result<()> {
    let (daemon, mut queue) = with_client(&["--pool-max", "8M"])?;
    let older = halving(1, 4 * MIB);
    let noise = pages::of_kind(Kind::Incompressible, 2, 4096);
    queue.write(0, &older)?;
    queue.write(4 * MIB, &noise)?;
    assert_eq!(spilled_share(&daemon, &mut queue, 0, &older)?, 0.0);
    assert!(spilled_share(&daemon, &mut queue, 4 * MIB, &noise)? > 0.5);
    Ok(())
}

#[test]
fn spilled_slots_that_are_overwritten_or_freed_never_return() -> Result<()> {
    let (daemon, mut queue) = with_client(&["--pool-max", "1M"])?;
    let mut data = halving(1, 8 * MIB);
    queue.write(0, &data)?;
    for (slot, page) in (0..).zip(data.chunks_mut(PAGE_SIZE)) {
        match slot % 4 {
            0 => {}
            1 => {
                page.copy_from_slice(&pages::mixed(slot, 1));
                queue.write(slot * PAGE, page)?;
            }
            _ => {
                page.fill(0);
                queue.discard(slot * PAGE, PAGE)?;
            }
        }
    }
    verify(&mut queue, 0, &data)?;
    wait_for(&daemon, "segments to be cleaned", |now| {
        now.get("pagepress_cleaned_segments_total") > 0.0
    })?;
    verify(&mut queue, 0, &data)
}

#[test]
fn dead_spill_space_is_reused_and_then_returned() -> Result<()> {
    let (daemon, mut queue) = with_client(&["--pool-max", "1M"])?;
    for seed in 0..12 {
        queue.write(0, &halving(seed, 8 * MIB))?;
    }
    verify(&mut queue, 0, &halving(11, 8 * MIB))?;
    assert!(metric(&daemon, "pagepress_spill_written_bytes_total")? > 32 * MIB);
    let len = fs::metadata(&daemon.spill)?.len();
    assert!(len < 16 * MIB, "{len} bytes of file for 4 MiB of records");
    assert!(daemon.spill_bytes()? > 3 * MIB);

    queue.discard(0, 8 * MIB)?;
    wait_until_empty(&daemon)?;
    wait::until("the disk space to be returned", 30, || {
        daemon.spill_bytes().is_ok_and(|bytes| bytes <= ZONE)
    })
}

fn cached_bytes(file: File) -> Result<u64> {
    let len = file.metadata()?.len() as usize;
    let map = MmapRegion::<()>::from_file(FileOffset::new(file, 0), len)?;
    let mut resident = vec![0_u8; len.div_ceil(PAGE_SIZE)];
    // SAFETY: `map` is `len` bytes long, and `resident` has a byte for each of
    // its pages, as no host page is smaller than `PAGE_SIZE`.
    let outcome = unsafe { libc::mincore(map.as_ptr().cast(), len, resident.as_mut_ptr()) };
    ensure!(outcome == 0, std::io::Error::last_os_error());
    Ok(resident.iter().filter(|&&page| page & 1 != 0).count() as u64 * PAGE)
}

#[test]
fn the_spill_stays_out_of_the_page_cache() -> Result<()> {
    let (daemon, mut queue) = with_client(&["--pool-max", "1M"])?;
    let data = halving(1, 16 * MIB);
    queue.write(0, &data)?;
    assert!(spilled_share(&daemon, &mut queue, 0, &data)? > 0.75);
    let cached = cached_bytes(File::options().read(true).write(true).open(&daemon.spill)?)?;
    assert!(cached < ZONE, "{cached} bytes are cached");
    Ok(())
}
