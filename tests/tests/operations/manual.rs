//! The manual's tables: they match the program, and give figures without judging them.

use std::collections::BTreeSet;

use anyhow::Result;
use pagepress_tests::host::built::checkout;
use pagepress_tests::host::command::pagepress;

use crate::markdown::{self, Cell, Page};
use crate::prometheus::Everything;

/// The first word in the first cell of each row that begins with code.
fn rows(page: &str) -> Result<BTreeSet<String>> {
    let page = std::fs::read_to_string(checkout().join("docs").join(page))?;
    let cells = page.lines().filter_map(|line| line.strip_prefix("| `"));
    Ok(cells
        .filter_map(|cell| cell.split(['`', ' ']).next())
        .map(str::to_owned)
        .collect())
}

#[test]
fn the_metrics_page_lists_exactly_the_live_metrics_and_reasons() -> Result<()> {
    let live = Everything::start()?.fleet.daemon.metrics()?.0;
    let names = live
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    let reasons = live
        .split("reason=\"")
        .skip(1)
        .filter_map(|rest| rest.split('"').next());
    let live: BTreeSet<String> = names.chain(reasons).map(str::to_owned).collect();
    let differences: Vec<_> = rows("metrics.md")?
        .symmetric_difference(&live)
        .cloned()
        .collect();
    assert!(live.len() > 60 && differences.is_empty(), "{differences:?}");
    Ok(())
}

#[test]
fn the_configuration_page_lists_exactly_the_flags_of_serve() -> Result<()> {
    let help = pagepress(&["serve", "--help"])?.text()?;
    let flags = help
        .lines()
        .filter_map(|line| line.split_whitespace().next())
        .filter(|word| word.starts_with("--"));
    let mut listed = rows("configuration.md")?;
    listed.retain(|word| word.starts_with("--"));
    assert_eq!(listed, flags.map(str::to_owned).collect());
    Ok(())
}

/// The benchmarks print their figures beside the project's targets, which tell an operator nothing.
fn is_verdict(cell: &Cell) -> bool {
    let text = cell.text.trim().to_lowercase();
    match cell.is_header {
        true => ["target", "result"].contains(&text.trim_end_matches('s')),
        false => ["met", "not met", "missed"].contains(&&*text),
    }
}

#[test]
fn no_table_has_targets_or_says_met_or_missed() -> Result<()> {
    let pasted = Page::parse("| Figure | Target | Result |\n|--|--|--|\n| 1 | 2 | **missed** |");
    assert_eq!(pasted.cells.into_iter().filter(is_verdict).count(), 3);

    let mut verdicts = Vec::new();
    for (path, page) in markdown::pages(&markdown::files()?)? {
        let cells = page.cells.into_iter().filter(is_verdict);
        verdicts
            .extend(cells.map(|cell| format!("{}:{}: {}", path.display(), cell.line, cell.text)));
    }
    assert!(verdicts.is_empty(), "{}", verdicts.join("\n"));
    Ok(())
}
