//! Guests that are attached as `pagepress attach` says, and detached again.

use anyhow::Result;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::{Driver, Guest};
use pagepress_tests::host::cache;
use pagepress_tests::host::wait;
use pagepress_tests::verify::steps::wait_for;
use serde_json::{Value, json};

use crate::support::check_healthy;

#[test]
fn the_printed_arguments_boot_a_guest_that_can_then_be_unplugged_and_migrated() -> Result<()> {
    let mut daemon = Daemon::new(&[])?;
    daemon.set_budget("160M", "--qmp-listen", "it's a,b $(x).qmp");
    daemon.start()?;
    let qemu = cache::command("qemu-system-x86_64")?
        .get_program()
        .to_string_lossy()
        .into_owned();
    let printed = daemon
        .ask(&[
            "attach", "--memory", "192M", "--bus", "slot1", "--qemu", &qemu,
        ])?
        .text()?;
    let mut guest = Guest::builder()
        .modules(&["virtio_pci", "virtio_blk", "virtio_balloon"])
        .with_module()
        .qemu_args(&["-device", "pcie-root-port,id=slot1,chassis=1"])
        .attached_by(&printed)?
        .boot()?;
    guest.up(Driver::Module)?;
    guest.run("guest-load --mib 130")?;
    wait_for(&daemon, "the budget", |now| {
        now.get("pagepress_budget_met") == 1.0 && now.get("pagepress_faults_total") > 1000.0
    })?;
    let pid = guest.qemu.pid().to_string();
    let report = daemon.ask(&["doctor", "--pid", &pid])?.text()?;
    assert!(
        report.contains("the balloon gives way") && report.contains("will wait while"),
        "{report}"
    );

    // Moving it.
    daemon.ask(&["set", "--budget", "none"])?.text()?;
    wait_for(&daemon, "the balloon to empty", |now| {
        now.get("pagepress_guest_ram_bytes") == f64::from(192 << 20)
    })?;
    guest.down()?;
    check_healthy(&guest, &daemon)?;
    let migrate = |guest: &mut Guest| {
        guest
            .qmp
            .execute("migrate", json!({ "uri": "exec:cat >/dev/null" }))
    };
    assert!(migrate(&mut guest).is_err());
    guest
        .qmp
        .execute("device_del", json!({ "id": "pagepress" }))?;
    wait::until("QEMU to accept the migration", 60, || {
        migrate(&mut guest).is_ok()
    })?;
    wait::until("the migration to end", 60, || {
        guest
            .qmp
            .execute("query-migrate", json!({}))
            .is_ok_and(|info: Value| info["status"] == "completed")
    })
}
