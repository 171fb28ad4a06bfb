//! How much is held for each byte of RAM, against zram.

use std::fs;

use anyhow::Result;
use clap::ValueEnum;
use pagepress_tests::capture;

use crate::support::args::{Args, Pages};
use crate::support::chart;
use crate::support::level::Level;
use crate::support::loads::{Client, Wait};
use crate::support::report::{self, Bound};
use crate::support::zram;

const ALGORITHMS: [&str; 3] = ["lzo-rle", "lz4", "zstd"];
const METHODS: [&str; 6] = [
    "zram, lzo-rle",
    "zram, lz4",
    "zram, zstd",
    "pagepress, fresh",
    "pagepress, packed",
    "pagepress, deep",
];
/// By level: on the ratio to zram with zstd, and on the seconds that it takes.
const TARGETS: [(f64, f64); 3] = [(0.95, 5.0), (1.15, 40.0), (1.4, 100.0)];

pub fn run(args: &Args) -> Result<()> {
    let method = "Bytes of pages for each byte of RAM. For pagepress that is the growth of the state files plus the \
                  process's private memory; for zram, `mem_used_total`.";
    report::section("Density", method);
    let (mut groups, mut targets) = (Vec::new(), Vec::new());
    for set in Pages::value_variants() {
        let pages = set.capture(args.mib)?;
        let name = format!("{}, {} MiB", set.title(), pages.len() >> 20);
        let mut ratios = zram::ratios(&pages, &ALGORITHMS)?;
        for (level, (density, seconds)) in Level::ALL.into_iter().zip(TARGETS) {
            let filled = level.fill(args, &pages)?;
            // Reading would bring deep pages back up, so they are checked last.
            Client::connect(&filled.daemon.socket, Wait::Sleep, &pages)?.load(0)?;
            let (ratio, level) = (pages.len() as f64 / filled.growth, level.name());
            targets.extend([
                (
                    format!("{name}: {level} ÷ zram with zstd"),
                    ratio / ratios[2],
                    Bound::AtLeast(density),
                ),
                (
                    format!("{name}: seconds until {level}"),
                    filled.took.as_secs_f64(),
                    Bound::AtMost(seconds),
                ),
            ]);
            ratios.push(ratio);
        }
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
    let ours = gibibyte.len() as f64 / Level::Fresh.fill(args, &gibibyte)?.growth;
    let theirs = zram::ratios(&gibibyte, &["lz4"])?[0];
    targets.push((
        format!("1 GiB: fresh ({ours:.2}) ÷ zram with lz4 ({theirs:.2})"),
        ours / theirs,
        Bound::AtLeast(0.95),
    ));
    report::targets(targets);
    Ok(())
}
