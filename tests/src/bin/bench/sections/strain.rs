//! Whether speed and density hold under background work, long churn and more data.

use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};
use fastrand::Rng;
use pagepress::codec::{Codec, Coder, Output, PAGE_SIZE};
use pagepress_tests::capture;

use crate::support::args::Args;
use crate::support::loads::{Client, DEPTH, Wait, until_packed};
use crate::support::report::{self, Bound};
use crate::support::stats::{median, quantile};

/// Long enough for spare zones and working memory to be given back.
const QUIET: Duration = Duration::from_secs(4);
/// Faults go to this many of the pages last written, which are in RAM.
const RECENT: usize = 2048;
/// A record's header, its slot number and its padding, at most.
const RECORD_METADATA: f64 = 19.0;

pub fn busy(args: &Args) -> Result<()> {
    let method = format!(
        "Under `--pool-max 16M --recompress-after 0s`, {DEPTH} writes to random slots take turns with {DEPTH} timed \
         faults on recent pages. The quiet figure is for faults alone, on the same daemon at rest. Medians over rounds."
    );
    report::section("Faults beside background work", &method);
    // Incompressible pages spill first, however recent.
    let (mut coder, mut out) = (Coder::default(), [0; size_of::<Output>()]);
    let mut pages = args.corpus()?.as_chunks::<PAGE_SIZE>().0.to_vec();
    pages.retain(|page| {
        coder
            .encode(Codec::Lz4, page, &mut out)
            .is_some_and(|len| len < 3500)
    });
    let daemon = args.daemon(&[("--pool-max", "16M"), ("--recompress-after", "0s")])?;
    let mut client = Client::connect(&daemon.socket, Wait::Sleep, pages.as_flattened())?;
    client.store()?;
    let mut rng = Rng::with_seed(1);
    let mut written: Vec<usize> = (0..pages.len()).collect();
    let mut figures = [const { Vec::new() }; 4];
    for _ in 0..args.rounds {
        let before = daemon.metrics()?;
        for (writes, figures) in [DEPTH, 0].into_iter().zip(figures.as_chunks_mut::<2>().0) {
            let mut micros = Vec::new();
            while micros.len() < 3 * args.faults as usize {
                // Half go to a hot fiftieth, which leaves dead space for the cleaner.
                let slots: Vec<_> = (0..writes)
                    .map(|index| rng.usize(..pages.len() / [1, 50][index % 2]))
                    .collect();
                client.store_slots(&slots)?;
                written.extend(slots);
                let recent = (0..DEPTH).map(|_| written[written.len() - rng.usize(1..=RECENT)]);
                micros.extend(client.faults_on(recent)?);
            }
            figures[0].push(median(&micros));
            figures[1].push(quantile(&micros, 0.99));
            if writes > 0 {
                let after = daemon.metrics()?;
                for work in ["cleaned_zones", "recompressed_pages", "spill_written_bytes"]
                    .map(|name| format!("pagepress_{name}_total"))
                {
                    ensure!(after.get(&work) > before.get(&work), "{work} stood still");
                }
                until_packed(&daemon)?;
                sleep(QUIET / 2);
            }
        }
    }
    let from_disk = daemon
        .metrics()?
        .labelled("pagepress_faults_total", "tier", "spill");
    ensure!(
        from_disk == 0.0,
        "{from_disk} of the timed faults went to the disk"
    );
    let figures = figures.map(|rounds| median(&rounds));
    report::table(
        &["", "Median, µs", "p99, µs"],
        [
            report::row("Busy", &figures[..2], 1),
            report::row("Quiet", &figures[2..], 1),
        ],
    );
    report::targets([(
        "Busy p99 ÷ quiet p99",
        figures[1] / figures[3],
        Bound::AtMost(2.0),
    )]);
    Ok(())
}

pub fn churn(args: &Args) -> Result<()> {
    let method = "Ten times the corpus is overwritten or freed at random, and the daemon left to settle. Overhead is all \
                  of `pagepress_pool_bytes` that is not compressed payload.";
    report::section("After long churn", method);
    let corpus = args.corpus()?;
    let count = corpus.len() / PAGE_SIZE;
    let mut targets = Vec::new();
    for (name, after) in [("fresh", "never"), ("packed", "0s")] {
        let daemon = args.daemon(&[("--pool-max", "2G"), ("--recompress-after", after)])?;
        let mut client = Client::connect(&daemon.socket, Wait::Sleep, &corpus)?;
        client.store()?;
        let mut rng = Rng::with_seed(2);
        for round in 0..100 {
            let slots = rng.choose_multiple(0..count, count / 10);
            let (freed, rewritten) = slots.split_at(slots.len() / 5);
            client.discard_slots(freed)?;
            client.store_slots(rewritten)?;
            // Packed groups get to lose some of their pages too.
            if after != "never" && round >= 97 {
                until_packed(&daemon)?;
            }
        }
        sleep(2 * QUIET);
        let metrics = daemon.metrics()?;
        let payload = metrics.get("pagepress_tier_bytes")
            - RECORD_METADATA * metrics.get("pagepress_stored_pages");
        let overhead = 100.0 * (1.0 - payload / metrics.get("pagepress_pool_bytes"));
        targets.push((
            format!("Metadata and dead space, {name}, %"),
            overhead,
            Bound::Under(10.0),
        ));
    }
    report::targets(targets);
    Ok(())
}

pub fn scale(args: &Args) -> Result<()> {
    report::section(
        "Ten times the data",
        "1,000 MiB of real pages, against every tenth run of them. Medians over rounds.",
    );
    let large = capture::everything(1000)?;
    let small = large
        .chunks(32 * PAGE_SIZE)
        .step_by(10)
        .collect::<Vec<_>>()
        .concat();
    let mut figures = [const { [const { Vec::new() }; 3] }; 2];
    for round in 0..args.rounds.into() {
        for (pages, [fault, polled, ram]) in [&small, &large].into_iter().zip(&mut figures) {
            let daemon = args.daemon(&[("--pool-max", "2G"), ("--recompress-after", "never")])?;
            let before = daemon.ram_bytes()?;
            Client::connect(&daemon.socket, Wait::Sleep, pages)?.store()?;
            for (wait, micros) in [(Wait::Sleep, fault), (Wait::Poll, polled)] {
                micros.push(median(
                    &Client::connect(&daemon.socket, wait, pages)?
                        .faults(round + wait as u64 * 99, args.faults as usize)?,
                ));
            }
            ram.push((daemon.ram_bytes()? - before) as f64 / (pages.len() / PAGE_SIZE) as f64);
        }
    }
    let [small, large] = figures.map(|figures| figures.map(|rounds| median(&rounds)));
    let titles = [
        "Median fault, µs",
        "Median fault, polling client, µs",
        "RAM for a page, bytes",
    ];
    report::table(
        &[&["Pages"], &titles[..]].concat(),
        [
            report::row("100 MiB", &small, 1),
            report::row("1,000 MiB", &large, 1),
        ],
    );
    report::targets((0..3).map(|index| {
        (
            format!("{}: large ÷ small", titles[index]),
            large[index] / small[index],
            Bound::AtMost(1.2),
        )
    }));
    Ok(())
}
