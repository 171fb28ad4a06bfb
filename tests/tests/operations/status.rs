//! `status`, `set` and `reload`, and the socket that they use.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::process::Stdio;

use anyhow::Result;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::daemon::fleet::Fleet;
use pagepress_tests::host::built;
use pagepress_tests::host::command::{isolated, pagepress, run};
use pagepress_tests::verify::steps::{
    MIB, halving, metric, verify, wait_for, wait_until_packed, with_client,
};
use serde_json::Value;

use crate::support::AWKWARD;

fn row<'a>(text: &'a str, name: &str) -> &'a str {
    let found = text.lines().find_map(|line| line.trim().strip_prefix(name));
    found
        .unwrap_or_else(|| panic!("no {name} in:\n{text}"))
        .trim()
}

#[test]
fn capacity_data_ram_and_recompression_are_shown_apart() -> Result<()> {
    let (daemon, mut queue) = with_client(&["--size", "1G", "--recompress-after", "0s"])?;
    let data = halving(1, 16 * MIB);
    queue.write(0, &data)?;
    verify(&mut queue, 0, &data)?;
    wait_until_packed(&daemon)?;

    let text = daemon.ask(&["status"])?.text()?;
    assert!(text.starts_with("vm: connected"), "{text}");
    assert!(row(&text, "Capacity").starts_with("1 GiB"));
    assert_eq!(row(&text, "Data stored"), "16 MiB");
    assert_eq!(
        row(&text, "Recompression"),
        "on, after 0 s; 16 MiB packed, 0 KiB fresh"
    );
    assert!(
        row(&text, "RAM faults").contains("4096 in all")
            && row(&text, "RAM faults").contains("99% within")
    );
    assert_eq!(
        row(&text, "Sizing"),
        "the pool has room for what the guest is sending"
    );

    let json = daemon.ask(&["status", "--json"])?.json()?;
    let vm = &json["daemons"][0]["vms"][0];
    let held = vm["ram_held_bytes"].as_u64().unwrap();
    assert!(
        (8 * MIB..11 * MIB).contains(&held) && vm["ram_saved_bytes"] == 16 * MIB - held,
        "{vm}"
    );
    assert!(
        vm["capacity_bytes"] == 1024 * MIB
            && vm["pool_faults"]["total"] == 4096
            && vm["sizing"]["reason"] == "demand"
    );
    Ok(())
}

#[test]
fn a_daemon_is_found_without_naming_its_socket() -> Result<()> {
    // In a network namespace of its own, the kernel lists no other daemon's.
    let dir = tempfile::tempdir_in("/dev/shm")?;
    let script = "$0 status 2>&1 || true
                  $0 serve --socket-path web.sock --state-dir state --no-spill 2>log &
                  until grep -q serving log; do sleep 0.05; done; cd /; $0 status; $0 set --pool-max 8M; kill $!";
    let mut shell = isolated("unshare")?;
    shell
        .args(["-rn", "sh", "-ec", script])
        .arg(built::daemon()?)
        .current_dir(dir.path());
    let text = run(&mut shell)?.text()?;
    assert!(
        text.starts_with("pagepress: no daemon is running")
            && text.contains("web: waiting for QEMU"),
        "{text}"
    );
    Ok(())
}

#[test]
fn many_vms_get_a_row_each_and_any_name_stays_plain_text() -> Result<()> {
    let fleet = Fleet::spawn(&format!(
        "budget = '1G'\n[vm.a]\n[vm.b]\n[vm.c]\n[vm.{}]",
        Value::from(AWKWARD)
    ))?;
    let text = fleet.daemon.ask(&["status"])?.text()?;
    assert_eq!(
        text.lines()
            .filter(|line| line.ends_with("waiting for QEMU"))
            .count(),
        4,
        "{text}"
    );
    assert!(
        text.contains("of their budget of 1 GiB")
            && !text.contains('\x1b')
            && !fleet.daemon.log().contains('\x1b')
    );
    assert!(fleet.daemon.log().lines().all(|line| line.starts_with('[')));

    let json = fleet
        .daemon
        .ask(&["status", "--json", "--", AWKWARD])?
        .json()?;
    let vm = &json["daemons"][0]["vms"][0];
    assert_eq!(vm["name"], AWKWARD);
    let state = std::path::Path::new(vm["state_dir"].as_str().unwrap());
    assert!(
        state.is_dir() && state.parent() == Some(&fleet.daemon.state_dir),
        "{vm}"
    );
    fleet
        .daemon
        .ask(&["status", "d"])?
        .assert_fails_with("no VM named \"d\"");
    Ok(())
}

#[test]
fn the_live_view_follows_the_daemon_through_a_restart() -> Result<()> {
    let mut daemon = Daemon::spawn(&[])?;
    let mut view = isolated(built::daemon()?)?;
    let mut view = view
        .args(["status", "--watch", "--json", "--control"])
        .arg(daemon.control())
        .stdout(Stdio::piped())
        .spawn()?;
    let mut frames = BufReader::new(view.stdout.take().unwrap())
        .lines()
        .take(30)
        .map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    assert_eq!(frames.next().unwrap()["daemons"][0]["pid"], daemon.pid()?);
    daemon.stop()?;
    assert!(frames.any(|frame| frame["error"].is_string()));
    daemon.start()?;
    let pid = daemon.pid()?;
    assert!(frames.any(|frame| frame["daemons"][0]["pid"] == pid));
    drop(frames);
    assert!(view.wait()?.success(), "a closed pipe ends it quietly");
    Ok(())
}

#[test]
fn limits_change_while_it_runs_and_a_bad_one_changes_nothing() -> Result<()> {
    let fleet = Fleet::spawn("[vm.a]\n[vm.b]")?;
    let (daemon, mut queue, data) = (&fleet.daemon, fleet.connect("a")?, halving(1, 16 * MIB));
    queue.write(0, &data)?;
    daemon.ask(&["set", "a", "--pool-max", "2M"])?.text()?;
    wait_for(daemon, "the pool to shrink", |now| {
        now.get("pagepress_zones") <= 8.0
    })?;
    verify(&mut queue, 0, &data)?;
    daemon.ask(&["set", "--host-budget", "64M"])?.text()?;
    assert_eq!(
        daemon.metrics()?.of("b").get("pagepress_host_budget_bytes"),
        (64 * MIB) as f64
    );

    daemon
        .ask(&["set", "--pool-max", "4M"])?
        .assert_fails_with("name one of the VMs");
    daemon
        .ask(&["set", "a", "--pool-min", "4M"])?
        .assert_fails_with("over pool-max");
    daemon
        .ask(&["set", "b", "--pool-min", "64M"])?
        .assert_fails_with("over the host's budget");
    daemon
        .ask(&["set", "a", "--budget", "1G"])?
        .assert_fails_with("needs a monitor");
    assert_eq!(metric(daemon, "pagepress_pool_min_bytes")?, 2 * MIB);

    fleet.write("[vm.a]\n[vm.b]\nsise = '1G'")?;
    daemon
        .ask(&["reload"])?
        .assert_fails_with("pagepress.toml:6");
    assert!(
        daemon
            .ask(&["status"])?
            .text()?
            .contains("refused its last reload")
    );
    fleet.write("[vm.a]\npool-max = '3M'\n[vm.b]")?;
    daemon.ask(&["reload"])?.text()?;
    assert_eq!(
        daemon.metrics()?.of("a").get("pagepress_pool_max_bytes"),
        (3 * MIB) as f64
    );
    Ok(())
}

#[test]
fn the_control_socket_is_private_and_bears_with_bad_clients() -> Result<()> {
    let group = rustix::process::getegid().as_raw().to_string();
    let mut daemon = Daemon::spawn(&["--socket-group", &group])?;
    assert_eq!(daemon.control().metadata()?.mode() & 0o777, 0o600);
    let _silent = UnixStream::connect(daemon.control())?;
    for request in [
        "nonsense\n",
        "{\"set\":{\"vm\":\"vm\",\"changes\":[{\"pool_max\":18446744073709551615}]}}\n",
    ] {
        let (mut stream, mut reply) = (UnixStream::connect(daemon.control())?, String::new());
        stream.write_all(request.as_bytes())?;
        stream.read_to_string(&mut reply)?;
        assert!(reply.starts_with("{\"Err\":"), "{reply}");
    }
    assert!(
        UnixStream::connect(daemon.control())?
            .write_all(&vec![b' '; 16 << 20])
            .is_err()
    );
    daemon.ask(&["status"])?.text()?;
    daemon.stop()?;
    assert!(!daemon.control().exists());
    pagepress(&["status", "--control", "/nowhere"])?.assert_fails_with("cannot reach the daemon");
    Ok(())
}
