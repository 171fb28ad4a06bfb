//! The chart: each rival's time as a multiple of ours.

use super::case::Case;
use super::machine::Swap;
use crate::support::chart::{self, Dot};

/// Each with the kinds of which the fastest is shown.
const SERIES: [(&str, &[Swap]); 6] = [
    ("zram, lz4", &[Swap::ZramLz4]),
    ("zram, zstd", &[Swap::ZramZstd]),
    ("zswap", &[Swap::Zswap]),
    ("disk", &[Swap::Disk]),
    (
        "best fixed split",
        &[Swap::Fixed7, Swap::Fixed6, Swap::Fixed5, Swap::Fixed4],
    ),
    ("ample RAM", &[Swap::Ample]),
];

pub fn draw(cases: &[Case], times: &str) -> String {
    let has_run = |kinds: &[Swap]| {
        (cases.iter()).any(|case| case.best(|swap| kinds.contains(&swap)).is_some())
    };
    let (names, series): (Vec<_>, Vec<_>) = SERIES
        .into_iter()
        .filter(|(_, kinds)| has_run(kinds))
        .unzip();
    let rows = cases.iter().filter_map(|case| {
        let ours = case.seconds(Swap::Pagepress)?;
        let dots = series.iter().map(|kinds| {
            let (swap, seconds) = case.best(|swap| kinds.contains(&swap))?;
            Some(Dot {
                ratio: seconds / ours,
                is_lower_bound: case.trials(swap).all(|trial| trial.counts().is_none()),
            })
        });
        Some((case.title(), dots.collect()))
    });
    chart::dots(
        &format!("Time as a multiple of pagepress's ({times})"),
        "Right of the line, pagepress is faster. A hollow dot was stopped there, or killed for lack of memory.",
        &names,
        &rows.collect::<Vec<_>>(),
    )
}
