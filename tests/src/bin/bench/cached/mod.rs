//! Programs whose files are twice the RAM, with the cache of disk blocks and without.

mod files;
mod passes;
mod readers;
mod remote;
mod trial;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;

use self::readers::Reader;
use self::trial::{BUDGET_MIB, LONGEST_TURN, Trial};
use crate::support::args::Args;
use crate::support::report::{self, Bound};
use crate::support::stats::median_by;
use crate::support::steal::undisturbed;

/// A machine's speed drifts by a tenth from one minute to the next, which would hide a small cost.
const SLICE: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[command(next_help_heading = "The disk-cache section")]
pub struct Options {
    /// Run only these programs
    #[arg(long, value_delimiter = ',')]
    pub reader: Vec<Reader>,
}

/// A program with the cache and without.
struct Round {
    with: Trial,
    without: Trial,
}

impl Round {
    /// The two take turns at going first.
    fn run(number: u32, reader: Reader, args: &Args, timeline: bool) -> Result<Self> {
        let order = [number.is_multiple_of(2), !number.is_multiple_of(2)];
        let run = |cached: &[bool], slice: Duration| {
            undisturbed(|| trial::run(reader, cached, slice, args, timeline))
        };
        let mut trials = if reader.should_gain() {
            // A pause would give a cache that is in use free time to pack its blocks.
            let mut first = run(&order[..1], LONGEST_TURN)?;
            first.extend(run(&order[1..], LONGEST_TURN)?);
            first
        } else {
            run(&order, SLICE)?
        };
        let with = trials.remove(usize::from(order[1]));
        let without = trials.remove(0);
        ensure!(
            with.outputs == without.outputs,
            "{} printed {:?}, and not {:?}",
            reader.shape().0,
            with.outputs,
            without.outputs
        );
        Ok(Self { with, without })
    }

    fn speed(&self) -> f64 {
        sum(&self.without.seconds) / sum(&self.with.seconds)
    }
}

fn sum(parts: &[f64]) -> f64 {
    parts.iter().sum()
}

pub fn run(args: &Args, options: &Options, timeline: bool) -> Result<()> {
    let is_chosen = |reader: &Reader| options.reader.is_empty() || options.reader.contains(reader);
    if is_chosen(&Reader::Passes) {
        passes::run()?;
    }
    report::section(
        "Programs on a slow disk",
        &format!(
            "Each run has a new guest with one vCPU, under a budget of {BUDGET_MIB} MiB. Its data is {} MiB, on a disk that \
             delays each read by {}. Each run starts cold. A row is the round of median speed, out of {}.",
            files::BYTES >> 20,
            remote::DELAY,
            args.rounds
        ),
    );
    let (mut rows, mut targets) = (Vec::new(), Vec::new());
    for &reader in Reader::value_variants()
        .iter()
        .filter(|reader| is_chosen(reader) && **reader != Reader::Passes)
    {
        let title = reader.shape().0;
        let rounds = (0..args.rounds).map(|number| Round::run(number, reader, args, timeline));
        let rounds: Vec<Round> = rounds.collect::<Result<_>>()?;
        let speeds: Vec<f64> = rounds.iter().map(Round::speed).collect();
        let middle = median_by(rounds.into_iter(), Round::speed).context("no rounds")?;
        let (speed, Round { with, without }) = (middle.speed(), middle);
        let reads = sum(&with.reads) / sum(&without.reads);
        let last = |parts: &[f64]| parts[parts.len() - 1];
        rows.push(vec![
            title.to_owned(),
            format!("{:.0}", sum(&without.seconds)),
            format!("{:.0}", sum(&without.reads)),
            format!("{:.2}", without.read_ms),
            report::spread(&speeds),
            format!("{reads:.2}"),
            format!("{:.2}", last(&without.seconds) / last(&with.seconds)),
            format!("{:.2}", last(&with.reads) / last(&without.reads)),
            format!("{:.0}", with.peak_mib),
        ]);
        let should_gain = reader.should_gain();
        targets.push((
            format!("{title}: speed"),
            speed,
            Bound::AtLeast(if should_gain { 1.5 } else { 0.95 }),
        ));
        if should_gain {
            targets.push((format!("{title}: disk reads"), reads, Bound::AtMost(0.5)));
            targets.push((
                format!("{title}: peak RAM to budget"),
                with.peak_mib / BUDGET_MIB as f64,
                Bound::AtMost(1.05),
            ));
        }
    }
    let header = [
        "Program",
        "Seconds without",
        "Disk reads without",
        "Mean read, ms",
        "Speed with",
        "Disk reads with",
        "Last turn's speed",
        "Last turn's reads",
        "Peak MiB",
    ];
    report::table(&header, rows);
    report::targets(targets);
    Ok(())
}
