//! What an operator does to a swapping guest through QMP.

use anyhow::Result;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::Driver;
use serde_json::json;

use crate::support::{Load, await_swapping, check_healthy, guest_on};

#[test]
fn pausing_a_swapping_guest_keeps_every_page() -> Result<()> {
    let daemon = Daemon::spawn(&["--pool-max", "8M"])?;
    let mut guest = guest_on(&daemon).vcpus(2).boot()?;
    let load = Load::start(&mut guest, Driver::Stock)?;
    for _ in 0..10 {
        await_swapping(&daemon)?;
        guest.qmp.execute("stop", json!({}))?;
        assert!(daemon.metrics()?.get("pagepress_stored_pages") > 0.0);
        guest.qmp.execute("cont", json!({}))?;
    }
    load.finish(&mut guest)?;
    check_healthy(&guest, &daemon)
}

#[test]
fn migration_is_refused_and_the_guest_runs_on() -> Result<()> {
    let daemon = Daemon::spawn(&[])?;
    let mut guest = guest_on(&daemon).boot()?;
    let load = Load::start(&mut guest, Driver::Stock)?;
    await_swapping(&daemon)?;
    let migration = guest
        .qmp
        .execute("migrate", json!({ "uri": "exec:cat >/dev/null" }));
    let refusal = migration.expect_err("QEMU began to migrate").to_string();
    assert!(refusal.contains("Migration disabled"), "{refusal}");
    assert_eq!(
        guest.qmp.execute("query-status", json!({}))?["status"],
        "running"
    );
    load.finish(&mut guest)?;
    check_healthy(&guest, &daemon)
}
