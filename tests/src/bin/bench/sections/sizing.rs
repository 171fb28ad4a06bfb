//! The sizing policy in the simulator. No figure here depends on the machine's speed.

use std::fs;
use std::path::Path;

use anyhow::Result;
use pagepress_tests::sim::host;
use pagepress_tests::sim::record;
use pagepress_tests::sim::study::{FAST_DISK, Point, SLOW_DISK, Turns, interesting, mean};
use pagepress_tests::sim::trace::Trace;
use pagepress_tests::sim::vm::Scheme;

use crate::support::args::Args;
use crate::support::chart::{self, Line};
use crate::support::report::{self, Bound};

const SYNTHETIC_PAGES: usize = 4000;
/// Seconds between the starts of VMs that take turns: more than `rand` takes on a fast disk.
const TURN: f64 = 600.0;
/// RAM, as shares of the footprint.
const SIZES: [f64; 7] = [0.35, 0.45, 0.55, 0.65, 0.75, 0.85, 0.95];
const DISKS: [(&str, f64); 2] = [("5 ms", SLOW_DISK), ("100 µs", FAST_DISK)];

/// A trace's points over [`SIZES`] for each disk, and over the interesting range.
struct Study<'a> {
    trace: &'a Trace,
    wide: [Vec<Point>; 2],
    interesting: Vec<Point>,
}

pub fn run(args: &Args) -> Result<()> {
    report::section(
        "Sizing, simulated",
        "Paging cost with RAM at 35% to 95% of each trace's footprint. The best fixed split is the cheapest of 17 in hindsight.",
    );
    let mut traces = Vec::new();
    for program in record::PROGRAMS.into_iter().chain(record::HELD_OUT) {
        traces.push(record::trace(program)?);
    }
    let real = traces.len();
    traces.extend([Trace::rand, Trace::phases, Trace::thrasher].map(|make| make(SYNTHETIC_PAGES)));
    let studies: Vec<_> = std::thread::scope(|scope| {
        let threads: Vec<_> = traces
            .iter()
            .map(|trace| scope.spawn(|| study(trace)))
            .collect();
        threads
            .into_iter()
            .map(|thread| thread.join().expect("a study does not panic"))
            .collect()
    });

    let worst =
        |points: &[Point], figure: fn(&Point) -> f64| points.iter().map(figure).fold(0.0, f64::max);
    report::table(
        &[
            "Trace",
            "Pages",
            "Ratio",
            "÷ best split, 5 ms",
            "worst",
            "÷ best split, 100 µs",
            "worst",
            "÷ uncompressed, 5 ms",
            "÷ uncompressed, 100 µs",
            "worst",
            "÷ uncompressed, interesting range",
        ],
        studies.iter().map(
            |Study {
                 trace,
                 wide: [slow, fast],
                 interesting,
             }| {
                let mean_of =
                    |points: &[Point], figure: fn(&Point) -> f64| mean(points.iter().map(figure));
                let (best, plain) = (Point::against_best, Point::against_uncompressed);
                let figures = [
                    trace.ratio,
                    mean_of(slow, best),
                    worst(slow, best),
                    mean_of(fast, best),
                    worst(fast, best),
                    mean_of(slow, plain),
                    mean_of(fast, plain),
                    worst(fast, plain),
                    mean_of(interesting, plain),
                ];
                let mut row = report::row(trace.name, &figures, 2);
                row.insert(1, trace.pages.to_string());
                row
            },
        ),
    );

    let mut targets = Vec::new();
    for (index, (disk, _)) in DISKS.iter().enumerate() {
        let points = studies.iter().flat_map(|study| {
            study.wide[index]
                .iter()
                .map(move |point| (study.trace, point))
        });
        targets.push((
            format!("Mean cost ÷ the best fixed split's, {disk}"),
            mean(points.clone().map(|point| point.1.against_best())),
            Bound::AtMost(1.1),
        ));
        let means =
            (studies.iter()).map(|study| mean(study.wide[index].iter().map(Point::against_best)));
        targets.push((
            format!("The same for the worst trace, {disk}"),
            means.fold(0.0, f64::max),
            Bound::AtMost(1.3),
        ));
        if let Some((trace, point)) =
            points.max_by(|a, b| a.1.against_best().total_cmp(&b.1.against_best()))
        {
            println!(
                "\nWorst with {disk}: {} at {:.0}%, {:.2} times the best split: {:.1} ms against {:.1}, with {} faults, {} of them on disk.",
                trace.name,
                point.memory * 100.0,
                point.against_best(),
                point.adaptive.seconds * 1e3,
                point.best_seconds * 1e3,
                point.adaptive.faults,
                point.adaptive.disk_faults
            );
        }
    }
    let removed = |studies: &[Study<'_>]| {
        100.0
            - 100.0
                * mean(
                    studies
                        .iter()
                        .flat_map(|study| &study.interesting)
                        .map(Point::against_uncompressed),
                )
    };
    targets.push((
        "% of paging cost removed in the interesting range, real programs".to_owned(),
        removed(&studies[..real]),
        Bound::AtLeast(50.0),
    ));
    targets.push((
        "The same, all traces".to_owned(),
        removed(&studies),
        Bound::AtLeast(50.0),
    ));
    let loops = thrasher(&traces[traces.len() - 1]);
    let worst_loop = |least: f64| {
        let points = loops.iter().step_by(2).flat_map(|line| &line.1);
        points
            .filter(|point| point.0 >= least)
            .map(|point| point.1)
            .fold(0.0, f64::max)
    };
    println!(
        "\n`thrasher` at 20 and 50 times the RAM: {:.2} and {:.2} of no compression.",
        worst_loop(0.05),
        worst_loop(0.02)
    );
    targets.push((
        "Worst `thrasher` ÷ no compression, at up to 10 times the RAM".to_owned(),
        worst_loop(0.1),
        Bound::AtMost(1.05),
    ));
    report::targets(targets);
    many_vms(&traces[real]);
    args.plots
        .as_deref()
        .map_or(Ok(()), |dir| plot(dir, &studies, &loops))
}

fn many_vms(trace: &Trace) {
    println!(
        "\nVMs that run `{}` in half of its footprint, with one budget for their pools that holds \
         half of what they swap out. Paging cost ÷ that with the budget split evenly.",
        trace.name
    );
    let rows = [2, 10, 50].map(|count| {
        let figures =
            [TURN, 0.0].map(|gap| Turns::new(trace, count, gap, FAST_DISK).against_even());
        report::row(&count.to_string(), &figures, 2)
    });
    report::table(
        &["VMs, 100 µs disk", "One after another", "All at once"],
        rows,
    );
}

fn study(trace: &Trace) -> Study<'_> {
    let points = |sizes: &[f64], disk| {
        sizes
            .iter()
            .map(|&memory| Point::new(trace, memory, disk))
            .collect()
    };
    Study {
        trace,
        wide: DISKS.map(|(_, disk)| points(&SIZES, disk)),
        interesting: points(&interesting(trace, 6), SLOW_DISK),
    }
}

/// For each disk, the policy and then a plain pool of half of RAM, against no compression.
fn thrasher(trace: &Trace) -> Vec<Line> {
    let line = |name: String, disk: f64, scheme: Scheme| {
        let points = [
            0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.65, 0.7, 0.83, 0.95,
        ]
        .map(|memory| {
            let cost = |scheme| {
                host::run(trace, (trace.pages as f64 * memory) as usize, disk, scheme).seconds
            };
            (memory, cost(scheme) / cost(Scheme::Uncompressed))
        });
        (name, points.into())
    };
    let both = |(name, disk): (&str, f64)| {
        [
            line(format!("pagepress, {name}"), disk, Scheme::Adaptive),
            line(format!("plain LRU, {name}"), disk, Scheme::Plain(0.5)),
        ]
    };
    DISKS.into_iter().flat_map(both).collect()
}

fn plot(dir: &Path, studies: &[Study<'_>], loops: &[Line]) -> Result<()> {
    let axes = (
        "RAM, as a share of the footprint",
        "Paging cost ÷ uncompressed",
    );
    let level = |name: &str, value: f64| (name.to_owned(), vec![(0.0, value), (1.0, value)]);
    let costs = studies.iter().map(|study| {
        let points = study.wide[0]
            .iter()
            .map(|point| (point.memory, point.against_uncompressed()));
        (study.trace.name.to_owned(), points.collect())
    });
    let costs: Vec<Line> = costs.chain([level("paper: about 60%", 0.6)]).collect();
    fs::write(
        dir.join("sizing-cost.svg"),
        chart::lines("Paging cost with a 5 ms disk", axes, 1.0, &costs),
    )?;
    let loops = [
        loops,
        &[
            level("paper: 2 times slower", 2.0),
            level("paper: 3 times slower", 3.0),
        ],
    ]
    .concat();
    fs::write(
        dir.join("sizing-loop.svg"),
        chart::lines("thrasher", axes, 3.0, &loops),
    )?;

    let phases = &studies[studies.len() - 2];
    let histories = DISKS.iter().zip(&phases.wide).map(|((disk, _), points)| {
        let history = &points[3].adaptive.history;
        (
            format!("{disk} disk"),
            history
                .iter()
                .copied()
                .step_by(history.len() / 300 + 1)
                .collect(),
        )
    });
    let axes = ("Progress through the trace", "The pool's share of RAM");
    let title = "The split on phases, with RAM at 65% of the footprint";
    Ok(fs::write(
        dir.join("sizing-phases.svg"),
        chart::lines(title, axes, 0.5, &histories.collect::<Vec<_>>()),
    )?)
}
