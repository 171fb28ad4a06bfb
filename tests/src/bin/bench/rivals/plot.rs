//! The chart: each rival's time as a multiple of ours.

use super::case::Case;
use super::machine::{PEERS, Swap};
use crate::support::chart::{self, Dot};

pub fn draw(cases: &[Case], times: &str) -> String {
    let has_run = |kinds: &[Swap]| {
        (cases.iter()).any(|case| case.best(|swap| kinds.contains(&swap)).is_some())
    };
    let (names, series): (Vec<_>, Vec<_>) = PEERS
        .into_iter()
        .filter(|(_, kinds)| has_run(kinds))
        .unzip();
    let rows = cases.iter().map(|case| {
        let dots = series.iter().map(|kinds| {
            let best = case.best(|swap| kinds.contains(&swap))?;
            Some(Dot {
                ratio: best.ratio,
                is_lower_bound: best.trial.counts().is_none(),
            })
        });
        (case.title(), dots.collect())
    });
    chart::dots(
        &format!("Time as a multiple of pagepress's ({times})"),
        "Right of the line, pagepress is faster. A hollow dot was stopped there, or killed for lack of memory.",
        &names,
        &rows.collect::<Vec<_>>(),
    )
}
