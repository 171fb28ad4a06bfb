//! Fault latency and throughput, against an uncompressed RAM disk.

use std::iter::once;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use pagepress_tests::host::built;

use super::codecs;
use crate::support::args::Args;
use crate::support::loads::{Client, DEPTH, Wait, until_packed};
use crate::support::peer::{self, Peer, Setting};
use crate::support::report::{self, Bound, MIB};
use crate::support::stats::{median, quantile};
use crate::support::steal::undisturbed;

/// What one round measured on one back end: times in µs, rates in MiB/s.
struct Sample {
    fault: f64,
    fault_p99: f64,
    polled_fault: f64,
    store: f64,
    load: f64,
}

struct Column {
    title: &'static str,
    of: fn(&Sample) -> f64,
    /// Picks the better of two figures.
    better: fn(f64, f64) -> f64,
    /// On the ratio of our figure to the peer's best.
    target: Option<(&'static str, Bound)>,
}

const COLUMNS: [Column; 5] = [
    Column {
        title: "Median fault, µs",
        of: |sample| sample.fault,
        better: f64::min,
        target: Some(("Median fault latency ÷ the peer's best", Bound::AtMost(0.6))),
    },
    Column {
        title: "p99 fault, µs",
        of: |sample| sample.fault_p99,
        better: f64::min,
        target: Some(("p99 fault latency ÷ the peer's best", Bound::AtMost(0.8))),
    },
    Column {
        title: "Median fault, polling client, µs",
        of: |sample| sample.polled_fault,
        better: f64::min,
        target: None,
    },
    Column {
        title: "Store, MiB/s",
        of: |sample| sample.store,
        better: f64::max,
        target: Some(("Store throughput ÷ the peer's best", Bound::AtLeast(1.5))),
    },
    Column {
        title: "Load, MiB/s",
        of: |sample| sample.load,
        better: f64::max,
        target: Some(("Load throughput ÷ the peer's best", Bound::AtLeast(1.5))),
    },
];

impl Column {
    fn median(&self, samples: &[Sample]) -> f64 {
        median(&samples.iter().map(self.of).collect::<Vec<_>>())
    }

    fn ratios(&self, pairs: &[Pair]) -> Vec<f64> {
        let ratio = |pair: &Pair| (self.of)(&pair.ours) / (self.of)(&pair.other);
        pairs.iter().map(ratio).collect()
    }
}

/// Another pagepress than the one being measured.
struct Build<'a> {
    program: &'a Path,
    flags: &'a [&'a str],
}

/// One round on both builds.
struct Pair {
    ours: Sample,
    other: Sample,
}

pub fn run(args: &Args) -> Result<()> {
    let corpus = args.corpus()?;
    let method = format!(
        "{} MiB of real pages in 4 KiB requests: {} faults at depth 1, stores and loads at depth \
         {DEPTH}. Medians over rounds, of which there were {}.",
        args.mib, args.faults, args.rounds
    );
    report::section("Speed", &method);
    let settings = if args.no_peer {
        Vec::new()
    } else {
        working_settings()?
    };

    let packed = args.daemon(&[("--pool-max", "2G"), ("--recompress-after", "0s")])?;
    Client::connect(&packed.socket, Wait::Sleep, &corpus)?.store()?;
    until_packed(&packed)?;
    let (mut ours, mut floors) = (Vec::new(), [const { Vec::new() }; 4]);
    let mut theirs: Vec<_> = settings
        .into_iter()
        .map(|setting| (setting, Vec::new()))
        .collect();
    for round in 1..=args.rounds {
        eprintln!("round {round} of {}", args.rounds);
        ours.push(undisturbed(|| {
            measure_pagepress(args, None, &corpus, round)
        })?);
        for (wait, [nothing, fault]) in [Wait::Sleep, Wait::Poll]
            .into_iter()
            .zip(floors.as_chunks_mut().0)
        {
            let mut client = Client::connect(&packed.socket, wait, &corpus)?;
            let count = args.faults as usize;
            nothing.push(median(&undisturbed(|| client.flushes(count))?));
            fault.push(median(&undisturbed(|| client.faults(round.into(), count))?));
        }
        for (setting, samples) in &mut theirs {
            let sample = undisturbed(|| {
                let peer = Peer::spawn(*setting)?;
                measure(args, &peer.socket(), &corpus, round)
            });
            samples.push(sample.with_context(|| format!("the peer with {setting}"))?);
        }
    }
    print(&ours, &theirs);

    let [nothing, packed, polled_nothing, polled_packed] = floors.map(|rounds| median(&rounds));
    let decode = codecs::bare_decode(corpus.as_chunks().0)?;
    let rows = [
        report::row("A request that does nothing", &[nothing, polled_nothing], 1),
        report::row(
            "The floor: that, and the bare decode",
            &[nothing + decode, polled_nothing + decode],
            1,
        ),
        report::row(
            "A fault on a fresh page",
            &[COLUMNS[0].median(&ours), COLUMNS[2].median(&ours)],
            1,
        ),
        report::row("A fault on a packed page", &[packed, polled_packed], 1),
    ];
    report::table(&["Median, µs", "Sleeping client", "Polling client"], rows);
    if let Some(best) = theirs
        .iter()
        .map(|(_, samples)| COLUMNS[0].median(samples))
        .reduce(f64::min)
    {
        report::targets([(
            "Median fault on a packed page ÷ the peer's best",
            packed / best,
            Bound::AtMost(1.0),
        )]);
    }
    (args.against.as_deref()).map_or(Ok(()), |program| against(args, &corpus, program))
}

fn against(args: &Args, corpus: &[u8], program: &Path) -> Result<()> {
    let rounds = 3 * args.rounds;
    let other = Build {
        program,
        flags: &[],
    };
    let pairs = paired(args, corpus, &other, rounds)?;
    println!(
        "\nThis build ÷ {}, in {rounds} paired rounds.",
        program.display()
    );
    let rows = COLUMNS.iter().map(|column| {
        let ratios = column.ratios(&pairs);
        let figures = [0.5, 0.25, 0.75].map(|share| quantile(&ratios, share));
        report::row(column.title, &figures, 2)
    });
    report::table(
        &["Ratio of", "Median", "Lower quartile", "Upper quartile"],
        rows,
    );
    Ok(())
}

/// The builds take turns at going first.
fn paired(args: &Args, corpus: &[u8], other: &Build<'_>, rounds: u32) -> Result<Vec<Pair>> {
    let pair = |round: u32| {
        let on = |build| undisturbed(|| measure_pagepress(args, build, corpus, round));
        Ok(match round % 2 {
            0 => Pair {
                ours: on(None)?,
                other: on(Some(other))?,
            },
            _ => Pair {
                other: on(Some(other))?,
                ours: on(None)?,
            },
        })
    };
    (1..=rounds).map(pair).collect()
}

/// The peer is the same on both sides of a ratio of ratios, so it is left out.
pub fn safety(args: &Args) -> Result<()> {
    let baseline = built::program("pagepress-no-checksums").context("scripts/bench builds it")?;
    let corpus = args.corpus()?;
    let rounds = 3 * args.rounds;
    let method = format!(
        "The speed figures, against a build without checksums and run with `--no-sandbox`. Medians of {rounds} paired rounds."
    );
    report::section("The cost of safety", &method);
    let bare = Build {
        program: &baseline,
        flags: &["--no-sandbox"],
    };
    let pairs = paired(args, &corpus, &bare, rounds)?;
    report::targets(COLUMNS.iter().map(|column| {
        let ratios = column.ratios(&pairs);
        let lower_is_better = (column.better)(0.0, 1.0) == 0.0;
        (
            column.title,
            median(&ratios),
            if lower_is_better {
                Bound::AtMost(1.1)
            } else {
                Bound::AtLeast(0.9)
            },
        )
    }));
    Ok(())
}

/// Names the peer, and each setting that it refuses on this host.
fn working_settings() -> Result<Vec<Setting>> {
    println!("\nThe peer is {}, on tmpfs.", peer::version()?);
    let mut settings = Vec::new();
    for setting in Setting::all() {
        match Peer::spawn(setting) {
            Ok(_) => settings.push(setting),
            Err(error) => println!("\nIt does not start with {setting}: {error:#}"),
        }
    }
    ensure!(!settings.is_empty(), "the peer starts with no setting");
    Ok(settings)
}

fn measure_pagepress(
    args: &Args,
    other: Option<&Build<'_>>,
    corpus: &[u8],
    round: u32,
) -> Result<Sample> {
    let mut daemon = args.roomy_daemon()?;
    if let Some(Build { program, flags }) = other {
        daemon.kill();
        std::fs::remove_dir_all(&daemon.state_dir)?;
        std::fs::remove_file(&daemon.spill)?;
        daemon.binary = program.into();
        daemon
            .args
            .extend(flags.iter().map(|&flag| flag.to_owned()));
        daemon.start()?;
    }
    let sample = measure(args, &daemon.socket, corpus, round)
        .with_context(|| format!("pagepress, which logged:\n{}", daemon.log()))?;
    let spilled = daemon
        .metrics()?
        .labelled("pagepress_tier_pages", "tier", "spill");
    ensure!(
        spilled == 0.0 || args.sets("--pool-max"),
        "{spilled} pages were spilled from a pool with room for all"
    );
    Ok(sample)
}

/// Within a round, every back end gets the same requests in the same order.
fn measure(args: &Args, socket: &Path, corpus: &[u8], round: u32) -> Result<Sample> {
    let seed = u64::from(round) * 3;
    let count = args.faults as usize;
    let mut client = Client::connect(socket, Wait::Sleep, corpus)?;
    let store = client.store()?;
    let faults = client.faults(seed, count)?;
    let load = client.load(seed + 1)?;
    // A back end serves one connection at a time.
    drop(client);
    let polled = Client::connect(socket, Wait::Poll, corpus)?.faults(seed + 2, count)?;
    let mib = corpus.len() as f64 / MIB;
    Ok(Sample {
        fault: median(&faults),
        fault_p99: quantile(&faults, 0.99),
        polled_fault: median(&polled),
        store: mib / store.as_secs_f64(),
        load: mib / load.as_secs_f64(),
    })
}

fn print(ours: &[Sample], theirs: &[(Setting, Vec<Sample>)]) {
    let row = |name: String, samples: &[Sample]| {
        let figures = COLUMNS
            .iter()
            .map(|column| format!("{:.1}", column.median(samples)));
        once(name).chain(figures).collect()
    };
    let mut rows: Vec<Vec<_>> = vec![row("pagepress".into(), ours)];
    rows.extend(
        theirs
            .iter()
            .map(|(setting, samples)| row(format!("peer, {setting}"), samples)),
    );

    let ratios: Vec<_> = COLUMNS
        .iter()
        .filter_map(|column| {
            let figures = theirs.iter().map(|(_, samples)| column.median(samples));
            Some(column.median(ours) / figures.reduce(column.better)?)
        })
        .collect();
    if !ratios.is_empty() {
        let figures = ratios.iter().map(|ratio| format!("{ratio:.2}"));
        rows.push(
            once("pagepress ÷ the peer's best".into())
                .chain(figures)
                .collect(),
        );
    }
    let header: Vec<_> = once("Back end")
        .chain(COLUMNS.map(|column| column.title))
        .collect();
    report::table(&header, rows);
    if !ratios.is_empty() {
        report::targets(
            COLUMNS.iter().zip(ratios).filter_map(|(column, ratio)| {
                column.target.map(|(what, bound)| (what, ratio, bound))
            }),
        );
    }
}
