//! What an operator does to a swapping guest. The steps share one boot and one load.

use anyhow::{Context, Result};
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::{Driver, Guest};
use serde_json::json;

use crate::support::{Load, await_swapping, check_healthy, guest_on};

#[test]
#[ignore = "it can take a minute or more; scripts/test --slow runs it"]
fn a_swapping_guest_keeps_every_page_through_pauses_a_refused_migration_and_daemon_restarts()
-> Result<()> {
    let mut daemon = Daemon::spawn(&["--pool-max", "8M"])?;
    let mut guest = guest_on(&daemon).vcpus(2).boot()?;
    let load = Load::start(&mut guest, Driver::Stock)?;
    pause(&mut guest, &daemon).context("pausing")?;
    try_to_migrate(&mut guest, &daemon).context("migrating")?;
    restart_daemon(&mut daemon).context("restarting")?;
    load.finish(&mut guest)?;
    check_healthy(&guest, &daemon)
}

fn pause(guest: &mut Guest, daemon: &Daemon) -> Result<()> {
    for _ in 0..10 {
        await_swapping(daemon)?;
        guest.qmp.execute("stop", json!({}))?;
        assert!(daemon.metrics()?.get("pagepress_stored_pages") > 0.0);
        guest.qmp.execute("cont", json!({}))?;
    }
    Ok(())
}

fn try_to_migrate(guest: &mut Guest, daemon: &Daemon) -> Result<()> {
    await_swapping(daemon)?;
    let migration = guest
        .qmp
        .execute("migrate", json!({ "uri": "exec:cat >/dev/null" }));
    let refusal = migration.expect_err("QEMU began to migrate").to_string();
    assert!(refusal.contains("Migration disabled"), "{refusal}");
    assert_eq!(
        guest.qmp.execute("query-status", json!({}))?["status"],
        "running"
    );
    // A restart sets the count of refused requests back to zero.
    check_healthy(guest, daemon)
}

fn restart_daemon(daemon: &mut Daemon) -> Result<()> {
    for _ in 0..3 {
        await_swapping(daemon)?;
        assert!(daemon.stop()?.success(), "{}", daemon.log());
        daemon.start()?;
    }
    Ok(())
}
