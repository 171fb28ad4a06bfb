//! SIGHUP.

use anyhow::Result;
use pagepress_tests::daemon::fleet::Fleet;
use pagepress_tests::verify::steps::{
    MIB, alike, halving, metric, verify, wait_for, wait_until_deep, wait_until_packed,
};

#[test]
fn a_reload_adds_removes_and_retunes_without_disturbing_the_rest() -> Result<()> {
    let mut fleet = Fleet::spawn("[vm.kept]\n[vm.tuned]\n[vm.removed]")?;
    let data = halving(1, 8 * MIB);
    let mut queues = ["kept", "tuned", "removed"].map(|vm| fleet.connect(vm).unwrap());
    queues
        .iter_mut()
        .try_for_each(|queue| queue.write(0, &data))?;

    let group = rustix::process::getegid().as_raw();
    let changed = format!(
        "[vm.kept]\n[vm.tuned]\npool-max = '2M'\n[vm.added]\nsize = '64M'\npool-max = '1M'\nsocket-group = {group}\n"
    );
    fleet.reload(&changed)?;
    let mut added = fleet.connect("added")?;
    added.write(0, &data)?;
    verify(&mut added, 0, &data)?;
    wait_for(&fleet.daemon, "the lower cap", |now| {
        now.of("tuned").get("pagepress_zones") <= 8.0
    })?;
    // libblkio does not reconnect, so these connections were never dropped.
    queues[..2]
        .iter_mut()
        .try_for_each(|queue| verify(queue, 0, &data))?;
    assert!(!fleet.socket("removed").exists() && !fleet.daemon.metrics()?.0.contains("removed"));

    fleet.reload(&format!("{changed}[vm.removed]"))?;
    verify(&mut fleet.connect("removed")?, 0, &data)?;
    let log = fleet.daemon.log();
    assert!(
        log.matches("WARN").count() == 1 && log.contains("removed: removed while connected"),
        "{log}"
    );
    assert!(fleet.daemon.stop()?.success() && !fleet.socket("added").exists());
    Ok(())
}

#[test]
fn a_reload_turns_deep_packing_on() -> Result<()> {
    let config = |age| format!("[vm.a]\nrecompress-after = '0s'\ndeep-after = '{age}'");
    let fleet = Fleet::spawn(&config("never"))?;
    let (mut queue, data) = (fleet.connect("a")?, alike(512));
    queue.write(0, &data)?;
    wait_until_packed(&fleet.daemon)?;
    assert_eq!(
        metric(&fleet.daemon, "pagepress_deep_packed_pages_total")?,
        0
    );

    fleet.reload(&config("0s"))?;
    wait_until_deep(&fleet.daemon, 256)?;
    verify(&mut queue, 0, &data)
}

#[test]
fn a_bad_file_changes_nothing() -> Result<()> {
    let good = "[vm.a]\npool-max = '8M'\n[vm.b]\n";
    let fleet = Fleet::spawn(good)?;
    let (mut queue, data) = (fleet.connect("b")?, halving(1, MIB));
    queue.write(0, &data)?;
    let (taken, elsewhere) = (fleet.socket("a"), tempfile::tempdir()?);
    let start = "[vm.new]\n[vm.a]\npool-max = '4M'\n";
    for (config, cause) in [
        (format!("{start}[vm.b"), "toml:7"),
        (format!("{start}pool-min = '5M'"), "over pool-max"),
        (
            format!("{start}size = '1G'"),
            "size cannot change under a guest",
        ),
        (
            format!("{start}codec = 'zstd'"),
            "codec can only be changed by a restart",
        ),
        (format!("{start}budget = '1G'"), "needs a monitor"),
        (format!("{start}[vm.z]\nsocket-path = {taken:?}"), "in use"),
        (
            format!(
                "{start}[vm.z]\nspill = {:?}",
                elsewhere.path().join("spill")
            ),
            "confined",
        ),
        (
            format!(
                "{start}[vm.z]\nspill = {:?}",
                fleet.daemon.spill.join("a.spill")
            ),
            "in use",
        ),
        (format!("budget = '1M'\n{start}"), "over the host's budget"),
        (format!("no-sandbox = true\n{start}"), "without a restart"),
    ] {
        let refusal = fleet.reload(&config).expect_err(&config).to_string();
        assert!(refusal.contains(cause), "{refusal}");
        let now = fleet.daemon.metrics()?.of("a");
        assert_eq!(now.get("pagepress_pool_max_bytes"), (8 * MIB) as f64);
        assert_eq!(now.get("pagepress_config_stale"), 1.0);
        assert!(!fleet.socket("new").exists() && !fleet.daemon.state_dir.join("new").exists());
        verify(&mut queue, 0, &data)?;
    }
    fleet.reload(good)?;
    assert_eq!(metric(&fleet.daemon, "pagepress_config_stale")?, 0);
    Ok(())
}
