//! Which pages a pool keeps when it cannot keep them all.

use anyhow::Result;
use pagepress_tests::client::Queue;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::host::wait;
use pagepress_tests::verify::steps::{MIB, halving, metric, verify, wait_for, with_client};

const FLAGS: [&str; 4] = ["--pool-max", "8M", "--recompress-after", "never"];

/// Repeats `pass` until one has under `share` of its faults go to disk.
fn until_hits(daemon: &Daemon, share: f64, mut pass: impl FnMut() -> Result<()>) -> Result<()> {
    wait::until("the pool to be hit", 60, || {
        let before = daemon.metrics().unwrap();
        pass().unwrap();
        let after = daemon.metrics().unwrap();
        let faults = after.get("pagepress_faults_total") - before.get("pagepress_faults_total");
        after.disk_faults() - before.disk_faults() < faults * share
    })
}

/// As a guest does with pages that it changes: each is read, and written again.
fn rewrite(queue: &mut Queue, data: &[u8]) -> Result<()> {
    for (index, piece) in data.chunks(64 << 10).enumerate() {
        let offset = (index as u64) << 16;
        verify(queue, offset, piece)?;
        queue.write(offset, piece)?;
    }
    Ok(())
}

#[test]
fn a_loop_of_twice_the_pool_keeps_a_stable_part() -> Result<()> {
    let (daemon, mut queue) = with_client(&FLAGS)?;
    let data = halving(1, 28 * MIB);
    queue.write(0, &data)?;
    until_hits(&daemon, 0.7, || rewrite(&mut queue, &data))?;

    let now = daemon.metrics()?;
    assert_eq!(now.get("pagepress_loop_detected"), 1.0);
    let ratio =
        |mib: u64| now.labelled("pagepress_miss_ratio", "distance", &(mib * MIB).to_string());
    assert!(ratio(16) > 0.95 && ratio(64) < 0.05, "{}", now.0);
    let foreseen = |scale| {
        now.labelled(
            "pagepress_predicted_disk_faults_per_second",
            "pool_scale",
            scale,
        )
    };
    assert!(
        foreseen("0") > foreseen("1") && foreseen("1") > 0.0 && foreseen("4") == 0.0,
        "{}",
        now.0
    );
    let cost = |part| now.labelled("pagepress_fault_cost_seconds", "part", part);
    assert!(cost("trip") > 0.0 && cost("disk") > 0.0);
    Ok(())
}

#[test]
fn spilled_pages_that_are_read_again_and_again_displace_cold_ones() -> Result<()> {
    let (daemon, mut queue) = with_client(&FLAGS)?;
    let (hot, cold) = (halving(1, 4 * MIB), halving(2, 24 * MIB));
    queue.write(0, &hot)?;
    queue.write(4 * MIB, &cold)?;
    until_hits(&daemon, 0.01, || verify(&mut queue, 0, &hot))?;
    assert!(metric(&daemon, "pagepress_promoted_pages_total")? > 0);
    verify(&mut queue, 4 * MIB, &cold)
}

#[test]
fn room_that_opens_is_filled_from_the_spill_ahead_of_the_faults() -> Result<()> {
    let (daemon, mut queue) = with_client(&FLAGS)?;
    let data = halving(1, 8 * MIB);
    queue.write(0, &data)?;
    queue.write(8 * MIB, &halving(2, 24 * MIB))?;
    queue.discard(8 * MIB, 24 * MIB)?;
    wait_for(&daemon, "the pool to empty", |now| {
        now.get("pagepress_zones") == 0.0
    })?;
    assert_eq!(
        metric(&daemon, "pagepress_refilled_pages_total")?,
        0,
        "an idle guest needs nothing"
    );

    verify(&mut queue, 0, &data[..MIB as usize])?;
    wait_for(&daemon, "the spill to empty", |now| {
        now.labelled("pagepress_tier_pages", "tier", "spill") == 0.0
    })?;
    verify(&mut queue, 0, &data)
}
