//! The tables.

use clap::ValueEnum;

use super::case::Case;
use super::machine::{BUDGET_MIB, PEERS, Swap};
use super::trial::{Counts, Ending, Trial};
use crate::support::report::{self, Bound};
use crate::support::stats::median;

const COLUMNS: [&str; 11] = [
    "Program",
    "Swap",
    "Runs",
    "Time, s",
    "Major faults",
    "Pages in",
    "Pages out",
    "Disk reads",
    "Disk writes, MiB",
    "Files read, MiB",
    "Peak RAM, MiB",
];
const COUNTS: [fn(Counts) -> f64; 6] = [
    |counts| counts.major_faults,
    |counts| counts.pages_in,
    |counts| counts.pages_out,
    |counts| counts.disk_reads,
    |counts| counts.disk_written_mib,
    |counts| counts.input_read_mib,
];

/// The median of `count` over the runs that finished, if any did.
fn counted(trials: &[&Trial], count: fn(Counts) -> f64) -> Option<f64> {
    let finished = trials.iter().filter_map(|trial| trial.counts());
    let values: Vec<_> = finished.map(count).collect();
    (!values.is_empty()).then(|| median(&values))
}

/// `figure` stands for the run's time.
fn outcome(trial: &Trial, figure: &str) -> String {
    match trial.ending {
        Ending::Finished { .. } => figure.to_owned(),
        Ending::OutOfMemory => "OOM kill".to_owned(),
        Ending::TooSlow => format!("over {figure}"),
    }
}

/// That of the middle one of some runs of one kind.
fn time(trials: &[&Trial]) -> String {
    Trial::middle(trials.iter().copied()).map_or(String::new(), |middle| {
        outcome(middle, &format!("{:.1}", middle.seconds))
    })
}

/// The columns from the time on, for some runs of one kind.
pub fn figures(trials: &[&Trial]) -> Vec<String> {
    let mut row = vec![time(trials)];
    let peak = trials.iter().map(|trial| trial.peak_mib).reduce(f64::max);
    let numbers = COUNTS.map(|count| counted(trials, count));
    let shown = |number: Option<f64>| number.map_or(String::new(), |number| format!("{number:.0}"));
    row.extend(numbers.into_iter().chain([peak]).map(shown));
    row
}

pub fn print(cases: &[Case]) {
    let mut rows = Vec::new();
    for case in cases {
        for &swap in Swap::value_variants() {
            let trials: Vec<_> = case.trials(swap).collect();
            if !trials.is_empty() {
                let name = [case.title(), swap.title().into(), trials.len().to_string()];
                rows.push([name.into(), figures(&trials)].concat());
            }
        }
    }
    report::table(&COLUMNS, rows);
    print_ratios(cases);
    report::targets(
        [Swap::Pagepress, Swap::Cached]
            .into_iter()
            .flat_map(|ours| {
                let each = cases.iter().flat_map(move |case| targets_of(case, ours));
                each.chain(overall(cases, ours))
            }),
    );
}

/// A row for each case: pagepress's time, and the others' as multiples of it.
fn print_ratios(cases: &[Case]) {
    let variants: [(&str, &[Swap]); 2] = [
        ("disks cached", &[Swap::Cached]),
        ("stock driver", &[Swap::Stock]),
    ];
    let (names, columns): (Vec<_>, Vec<_>) = variants.into_iter().chain(PEERS).unzip();
    let rows = cases.iter().map(|case| {
        let ours: Vec<_> = case.trials(Swap::Pagepress).collect();
        let ratios = columns.iter().map(|kinds| {
            let best = case.best(|swap| kinds.contains(&swap));
            best.map_or(String::new(), |best| {
                outcome(best.trial, &format!("{:.2}", best.ratio))
            })
        });
        [case.title(), time(&ours)]
            .into_iter()
            .chain(ratios)
            .collect()
    });
    report::table(&[&["Program", "pagepress, s"], &names[..]].concat(), rows);
}

type Target = (String, f64, Bound);

/// The time of `ours` as a multiple of that of the fastest kind that is `eligible`.
fn against(case: &Case, ours: Swap, eligible: impl Fn(Swap) -> bool) -> Option<f64> {
    Some(case.compare(ours)?.ratio / case.best(eligible)?.ratio)
}

fn targets_of(case: &Case, ours: Swap) -> Vec<Target> {
    let mut targets = Vec::new();
    let mut add = |what: &str, figure: Option<f64>, bound| {
        let what = format!("{}, {}: {what}", case.title(), ours.title());
        targets.extend(figure.map(|figure| (what, figure, bound)));
    };
    let best = against(case, ours, Swap::is_rival);
    add("time ÷ the best rival's", best, Bound::AtMost(1.05));
    if case.is_too_large_for_zram() {
        add(
            "time ÷ disk swap's, where zram is killed",
            against(case, ours, |swap| swap == Swap::Disk),
            Bound::AtMost(0.5),
        );
    } else if case.fits_in_zram() {
        let trials: Vec<_> = case.trials(ours).collect();
        let share = counted(&trials, |counts| {
            100.0 * counts.disk_reads / counts.pages_in.max(1.0)
        });
        add("disk reads, % of pages in", share, Bound::AtMost(2.0));
    }
    let stock = case.trials(Swap::Stock).filter(|_| ours == Swap::Pagepress);
    let peak =
        (case.trials(ours).chain(stock)).map(|trial| trial.budgeted_peak_mib / BUDGET_MIB as f64);
    add(
        "peak ÷ the budget",
        peak.reduce(f64::max),
        Bound::AtMost(1.05),
    );
    targets
}

/// Over the cases in which zram finished.
fn overall(cases: &[Case], ours: Swap) -> Option<Target> {
    let finished =
        |case: &&Case| (case.trials(Swap::ZramLz4)).all(|trial| trial.counts().is_some());
    let logs: Vec<_> = (cases.iter().filter(finished))
        .filter_map(|case| Some(against(case, ours, |swap| swap == Swap::ZramLz4)?.ln()))
        .collect();
    let what = format!(
        "{}: time ÷ zram with lz4's, geometric mean of {}",
        ours.title(),
        logs.len()
    );
    let mean = logs.iter().sum::<f64>() / logs.len() as f64;
    (!logs.is_empty()).then(|| (what, mean.exp(), Bound::AtMost(0.9)))
}
