//! Random requests against a plain map, while the cleaner and the spill run.

use anyhow::Result;
use pagepress_tests::client;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::verify::model::Model;

use pagepress_tests::verify::steps::{PAGE, in_parallel, metric, wait_for, wait_until_empty};

const THREADS: u64 = 3;
/// For each thread. Together they hold several times the pool.
const SLOTS: u64 = 2048;

fn agrees_with_a_map(codec: &str, seed: u64) -> Result<()> {
    let daemon = Daemon::spawn(&["--pool-max", "4M", "--codec", codec])?;
    let mut queues = client::connect(&daemon.socket, 2 * THREADS as usize)?;
    let mut models: Vec<_> = (0..THREADS)
        .map(|thread| Model::new(seed + thread, thread * SLOTS..(thread + 1) * SLOTS))
        .collect();

    for _ in 0..3 {
        let work = models.iter_mut().zip(queues.chunks_mut(2));
        in_parallel(work, |(model, queues)| {
            model.run(2500, queues)?;
            model.verify(&mut queues[0])?;
            model.thin_out(&mut queues[1])
        })?;
    }
    wait_for(&daemon, "zones and segments to be cleaned", |now| {
        now.get("pagepress_cleaned_zones_total") > 0.0
            && now.get("pagepress_cleaned_segments_total") > 0.0
    })?;
    for model in &mut models {
        model.verify(&mut queues[0])?;
    }
    assert!(metric(&daemon, "pagepress_spill_written_bytes_total")? > 0);
    let metrics = daemon.metrics()?;
    for tier in ["empty", "filled", "pool", "spill"] {
        let faults = metrics.labelled("pagepress_faults_total", "tier", tier);
        assert!(faults > 0.0, "no page was read from the {tier} tier");
    }
    assert_eq!(metrics.get("pagepress_refused_requests_total"), 0.0);

    queues[0].discard(0, THREADS * SLOTS * PAGE)?;
    wait_until_empty(&daemon)
}

#[test]
fn random_requests_agree_with_a_map_under_lz4() -> Result<()> {
    agrees_with_a_map("lz4", 100)
}

#[test]
fn random_requests_agree_with_a_map_under_zstd() -> Result<()> {
    agrees_with_a_map("zstd", 200)
}
