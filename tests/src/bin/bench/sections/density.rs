//! How much is held for each byte of RAM, against zram.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use pagepress_tests::capture::{self, Program};

use crate::support::args::Args;
use crate::support::chart;
use crate::support::loads::{Client, Wait};
use crate::support::report::{self, Bound};
use crate::support::zram;

const ALGORITHMS: [&str; 3] = ["lzo-rle", "lz4", "zstd"];
const METHODS: [&str; 5] = [
    "zram, lzo-rle",
    "zram, lz4",
    "zram, zstd",
    "pagepress, fresh",
    "pagepress, packed",
];
/// Long enough for spare zones and working memory to be given back.
pub const QUIET: Duration = Duration::from_secs(4);

pub fn run(args: &Args) -> Result<()> {
    let method = "Bytes of pages for each byte of RAM. For pagepress that is the growth of the state files plus the \
                  process's private memory; for zram, `mem_used_total`.";
    report::section("Density", method);
    let corpora = [
        ("Six programs (tuned on)", args.corpus()?),
        (
            "Three others (held out)",
            capture::mix(&Program::HELD_OUT, args.mib.into())?,
        ),
        ("Swapped by a guest (held out)", capture::swapped()?),
    ];
    let (mut groups, mut targets) = (Vec::new(), Vec::new());
    for (name, pages) in &corpora {
        let mut ratios = zram::ratios(pages, &ALGORITHMS)?;
        let (packed, seconds) = ratio(args, pages, "0s")?;
        ratios.extend([ratio(args, pages, "never")?.0, packed]);
        let name = format!("{name}, {} MiB", pages.len() >> 20);
        targets.push((
            format!("{name}: packed ÷ zram with zstd"),
            packed / ratios[2],
            Bound::AtLeast(1.15),
        ));
        targets.push((
            format!("{name}: seconds until packed"),
            seconds,
            Bound::AtMost(40.0),
        ));
        groups.push((name, ratios));
    }
    let rows = groups
        .iter()
        .map(|(name, ratios)| report::row(name, ratios, 2));
    report::table(&[&["Pages"], &METHODS[..]].concat(), rows);
    if let Some(path) = &args.chart {
        fs::write(
            path,
            chart::bars(
                "Bytes of pages held for each byte of RAM",
                &METHODS,
                &groups,
            ),
        )?;
    }

    let gibibyte = capture::everything(1024)?;
    let (ours, theirs) = (
        ratio(args, &gibibyte, "never")?.0,
        zram::ratios(&gibibyte, &["lz4"])?[0],
    );
    targets.push((
        format!("1 GiB: fresh ({ours:.2}) ÷ zram with lz4 ({theirs:.2})"),
        ours / theirs,
        Bound::AtLeast(0.95),
    ));
    report::targets(targets);
    Ok(())
}

/// The ratio once the daemon is at rest, and the seconds that packing took.
fn ratio(args: &Args, pages: &[u8], recompress_after: &str) -> Result<(f64, f64)> {
    let daemon = args.daemon(&[
        ("--pool-max", "2G"),
        ("--recompress-after", recompress_after),
    ])?;
    let before = daemon.ram_bytes()?;
    let mut client = Client::connect(&daemon.socket, Wait::Sleep, pages)?;
    let mut time = client.store()?;
    if recompress_after != "never" {
        time += crate::support::loads::until_packed(&daemon)?;
    }
    client.load(0)?;
    sleep(QUIET);
    Ok((
        pages.len() as f64 / (daemon.ram_bytes()? - before) as f64,
        time.as_secs_f64(),
    ))
}
