//! The three levels, as an operator sees them.

use anyhow::Result;
use pagepress_tests::daemon::estimate::{estimate, figure};
use pagepress_tests::verify::steps::{alike, metric, verify, wait_until_deep, with_client};

#[test]
fn status_the_metrics_and_the_estimate_agree_on_deep_pages() -> Result<()> {
    let flags = [
        "--recompress-after",
        "0s",
        "--deep-after",
        "0s",
        "--recompress-cpu",
        "100%",
    ];
    let (daemon, mut queue) = with_client(&flags)?;
    let data = alike(1024);
    queue.write(0, &data)?;
    wait_until_deep(&daemon, 1024)?;

    // A change of limits leaves the other settings as they are.
    daemon.ask(&["set", "--pool-max", "100M"])?.text()?;
    let status = daemon.ask(&["status", "--json"])?.json()?;
    let (vm, metrics) = (&status["daemons"][0]["vms"][0], daemon.metrics()?);
    assert!(
        vm["deep_after_seconds"] == 0.0 && vm["packed_pages"] == 1024,
        "{vm}"
    );
    for (index, name) in ["fresh", "packed", "deep"].into_iter().enumerate() {
        let level = &vm["levels"][index];
        assert_eq!(level["level"], name);
        for unit in ["pages", "bytes"] {
            let measured = metrics.labelled(&format!("pagepress_level_{unit}"), "level", name);
            assert_eq!(level[unit].as_f64(), Some(measured));
        }
    }
    let text = daemon.ask(&["status"])?.text()?;
    assert!(
        text.contains("on, after 0 s unread") && text.contains("MiB deep at "),
        "{text}"
    );

    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, &data)?;
    let estimated = figure(
        &estimate(&[file.path().to_str().unwrap()])?,
        "deep",
        "ram_bytes",
    );
    let held = metrics.get("pagepress_tier_bytes") + 8.0 * 1024.0;
    assert!(
        (estimated / held - 1.0).abs() < 0.03,
        "{estimated} against {held}"
    );

    verify(&mut queue, 0, &data)?;
    assert!(metric(&daemon, "pagepress_raised_pages_total")? > 900);
    Ok(())
}
