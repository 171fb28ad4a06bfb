//! Fault latency and throughput, against an uncompressed RAM disk.

use std::iter::once;

use anyhow::{Context, Result, ensure};
use pagepress_protocol::PAGE_SIZE;

use super::builds;
use crate::support::args::Args;
use crate::support::loads::DEPTH;
use crate::support::peer::{self, Setting};
use crate::support::report::{self, Bound};
use crate::support::round::{Figure, Sample, measure, measure_daemon};
use crate::support::stats::median;
use crate::support::steal::undisturbed;

const FASTEST_CODEC: &str = "wk64";
/// On the ratios to the peer's best.
const TARGETS: [(Figure, Bound); 4] = [
    (Figure::Fault, Bound::AtMost(0.6)),
    (Figure::FaultP99, Bound::AtMost(0.8)),
    (Figure::Store, Bound::AtLeast(1.0)),
    (Figure::Load, Bound::AtLeast(1.5)),
];

/// A back end's name, and its sample of each round.
struct Rounds(String, Vec<Sample>);

impl Rounds {
    fn of(&self, figure: Figure) -> Vec<f64> {
        self.1
            .iter()
            .map(|sample| sample[figure as usize])
            .collect()
    }
}

pub fn run(args: &Args) -> Result<()> {
    let corpus = args.corpus()?;
    let method = format!(
        "{}: {} pages in 4 KiB requests, with {} faults at depth 1, and stores and loads at depth \
         {DEPTH}. Medians over rounds, of which there were {}. CPU time is that of all the back end's threads.",
        args.pages.title(),
        corpus.len() / PAGE_SIZE,
        args.faults,
        args.rounds
    );
    report::section("Speed", &method);
    let settings = if args.no_peer {
        Vec::new()
    } else {
        working_settings()?
    };
    let mut ours = [
        "pagepress".to_owned(),
        format!("pagepress, `--codec {FASTEST_CODEC}`"),
    ]
    .map(|name| Rounds(name, Vec::new()));
    let mut peers: Vec<_> = settings
        .iter()
        .map(|setting| Rounds(format!("peer, {setting}"), Vec::new()))
        .collect();
    for round in 1..=args.rounds {
        eprintln!("round {round} of {}", args.rounds);
        for (flags, rounds) in [&[][..], &[("--codec", FASTEST_CODEC)]]
            .iter()
            .zip(&mut ours)
        {
            rounds.1.push(undisturbed(|| {
                measure_daemon(args, &args.roomy_daemon(flags)?, &corpus, round)
            })?);
        }
        for (&setting, rounds) in settings.iter().zip(&mut peers) {
            let sample = undisturbed(|| {
                let peer = peer::spawn(setting)?;
                measure(args, &peer.socket(), peer.pid(), &corpus, round)
            });
            rounds
                .1
                .push(sample.with_context(|| format!("the peer with {setting}"))?);
        }
    }
    let header = |first: &'static str| {
        once(first)
            .chain(Figure::ALL.map(Figure::title))
            .collect::<Vec<_>>()
    };
    let medians = |rounds: &Rounds| {
        report::row(
            &rounds.0,
            &Figure::ALL.map(|figure| median(&rounds.of(figure))),
            1,
        )
    };
    report::table(&header("Back end"), ours.iter().chain(&peers).map(medians));
    if !peers.is_empty() {
        let spreads = |rounds: &Rounds| {
            let cells = Figure::ALL.map(|figure| report::spread(&ratios(rounds, &peers, figure)));
            once(rounds.0.clone()).chain(cells).collect()
        };
        println!("\nRatios within each round: their median, and their quartiles.");
        report::table(&header("÷ the peer's best"), ours.iter().map(spreads));
        report::targets(TARGETS.map(|(figure, bound)| {
            let what = format!("{} ÷ the peer's best", figure.title());
            (what, median(&ratios(&ours[0], &peers, figure)), bound)
        }));
    }
    (args.against.as_deref()).map_or(Ok(()), |program| builds::against(args, &corpus, program))
}

/// In each round, `ours` ÷ the setting of the peer whose median is best.
fn ratios(ours: &Rounds, peers: &[Rounds], figure: Figure) -> Vec<f64> {
    let sign = if figure.more_is_better() { -1.0 } else { 1.0 };
    let all = peers.iter().map(|peer| peer.of(figure));
    let best = all.min_by(|a, b| (sign * median(a)).total_cmp(&(sign * median(b))));
    let pairs = ours.of(figure).into_iter().zip(best.unwrap_or_default());
    pairs.map(|(ours, theirs)| ours / theirs).collect()
}

/// Names the peer, and each setting that it refuses on this host.
pub fn working_settings() -> Result<Vec<Setting>> {
    println!("\nThe peer is {}, on tmpfs.", peer::version()?);
    let mut settings = Vec::new();
    for setting in Setting::all() {
        match peer::spawn(setting) {
            Ok(_) => settings.push(setting),
            Err(error) => println!("\nIt does not start with {setting}: {error:#}"),
        }
    }
    ensure!(!settings.is_empty(), "the peer starts with no setting");
    Ok(settings)
}
