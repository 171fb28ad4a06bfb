//! What `scripts/demo` runs, under harder terms.

use anyhow::Result;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::demo;

#[test]
#[ignore = "it takes minutes; scripts/test --slow runs it"]
fn a_program_of_twice_the_guests_ram_runs_through_a_pool_that_spills() -> Result<()> {
    let daemon = Daemon::spawn(&["--pool-max", "8M"])?;
    let report = demo::run(&daemon, 2, |line| println!("{line}"))?;
    println!("{report}");
    let swapped = report.peak.get("pagepress_stored_pages") as u64 * 4096;
    assert!(swapped > demo::GUEST_RAM_MIB << 20);
    assert!(
        report
            .peak
            .labelled("pagepress_tier_pages", "tier", "spill")
            > 0.0
    );
    assert!(
        report
            .end
            .labelled("pagepress_faults_total", "tier", "spill")
            > 0.0
    );
    Ok(())
}
