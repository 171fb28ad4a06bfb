//! `scripts/bench kills` is the long run of this.

use anyhow::Result;
use pagepress_tests::verify::kills;

#[test]
fn kills_at_random_moments_lose_no_page_and_leak_no_space() -> Result<()> {
    let tally = kills::run(120, 1, &[])?;
    assert!(
        tally.replayed > 0
            && tally.cleaned_zones > 0
            && tally.packed_pages > 0
            && tally.deep_pages > 0
            && tally.raised_pages > 0
            && tally.spill_faults > 0,
        "{tally:?}"
    );
    Ok(())
}
