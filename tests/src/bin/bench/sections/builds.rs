//! The speed figures of this build against those of another.

use std::path::Path;

use anyhow::{Context, Result};
use pagepress_tests::host::built;

use crate::support::args::Args;
use crate::support::report::{self, Bound};
use crate::support::round::{Figure, Sample, measure_daemon};
use crate::support::stats::{median, quantile};
use crate::support::steal::undisturbed;

pub fn against(args: &Args, corpus: &[u8], program: &Path) -> Result<()> {
    let ratios = paired(args, corpus, program, &[])?;
    println!(
        "\nThis build ÷ {}, in {} paired rounds.",
        program.display(),
        ratios[0].len()
    );
    let rows = Figure::ALL.iter().zip(&ratios).map(|(figure, ratios)| {
        report::row(
            figure.title(),
            &[0.5, 0.25, 0.75].map(|share| quantile(ratios, share)),
            2,
        )
    });
    report::table(
        &["Ratio of", "Median", "Lower quartile", "Upper quartile"],
        rows,
    );
    Ok(())
}

/// The peer is the same on both sides of a ratio of ratios, so it is left out.
pub fn safety(args: &Args) -> Result<()> {
    let baseline = built::program("pagepress-no-checksums").context("scripts/bench builds it")?;
    let ratios = paired(args, &args.corpus()?, &baseline, &["--no-sandbox"])?;
    let method = format!(
        "The speed figures, against a build without checksums and run with `--no-sandbox`. Medians of {} paired rounds.",
        ratios[0].len()
    );
    report::section("The cost of safety", &method);
    report::targets(Figure::ALL.iter().zip(&ratios).map(|(figure, ratios)| {
        let bound = match figure.more_is_better() {
            true => Bound::AtLeast(0.9),
            false => Bound::AtMost(1.1),
        };
        (figure.title(), median(ratios), bound)
    }));
    Ok(())
}

/// For each figure, this build's ÷ that of `program` in each round. They take turns at
/// going first.
fn paired(
    args: &Args,
    corpus: &[u8],
    program: &Path,
    flags: &[&str],
) -> Result<[Vec<f64>; Figure::ALL.len()]> {
    let mut ratios = Figure::ALL.map(|_| Vec::new());
    for round in 1..=3 * args.rounds {
        let ours = || measure_daemon(args, &args.roomy_daemon(&[])?, corpus, round);
        let theirs = || {
            let mut daemon = args.roomy_daemon(&[])?;
            daemon.kill();
            std::fs::remove_dir_all(&daemon.state_dir)?;
            std::fs::remove_file(&daemon.spill)?;
            daemon.binary = program.into();
            daemon
                .args
                .extend(flags.iter().map(|&flag| flag.to_owned()));
            daemon.start()?;
            measure_daemon(args, &daemon, corpus, round)
        };
        let (ours, theirs): (Sample, Sample) = match round % 2 {
            0 => (undisturbed(ours)?, undisturbed(theirs)?),
            _ => {
                let theirs = undisturbed(theirs)?;
                (undisturbed(ours)?, theirs)
            }
        };
        for (index, ratios) in ratios.iter_mut().enumerate() {
            ratios.push(ours[index] / theirs[index]);
        }
    }
    Ok(ratios)
}
