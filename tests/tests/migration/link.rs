//! The peer port, its key, and what `doctor` says of them.

use std::fs::{self, Permissions};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;

use anyhow::Result;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::daemon::pair::{Pair, write_key};
use pagepress_tests::host::command::pagepress;
use pagepress_tests::verify::steps::{assert_refuses, metric};

use crate::support::{boot, expect, save};

#[test]
fn a_daemon_with_another_key_learns_nothing_and_doctor_says_why() -> Result<()> {
    let name: &[&str] = &["--name", "a-telling-name"];
    let mut pair = Pair::spawn([name; 2])?;
    let doctor = |pair: &Pair| pair.daemons[1].ask(&["doctor"]).map(|ran| ran.stdout);
    assert!(doctor(&pair)?.contains("answers, and has the same key"));
    write_key(&pair.daemons[1].disk.path().join("peer.key"), &[1; 40])?;
    pair.restart(1)?;
    let _running = boot(&pair.daemons[0])?;
    pair.relays[0].listen();
    let _next = expect(&pair.daemons[1])?;
    assert!(doctor(&pair)?.contains("it has another peer-key"));
    let wire = pair.relays[0].listen();
    assert!(!wire.is_empty() && !wire.windows(7).any(|window| window == b"telling"));
    assert_eq!(
        metric(&pair.daemons[0], "pagepress_migration_bytes_total")?,
        0
    );
    Ok(())
}

#[test]
fn strangers_that_talk_nonsense_or_nothing_get_no_answer_and_keep_no_peer_out() -> Result<()> {
    let pair = Pair::spawn([&[], &[]])?;
    let address = pair.daemons[0].peer_address()?;
    for nonsense in [
        &b"GET / HTTP/1.0\r\n\r\n"[..],
        &[0x16, 3, 1, 0xff, 0xff, 0, 0],
    ] {
        let (mut stranger, mut answer) = (TcpStream::connect(address)?, Vec::new());
        stranger.write_all(nonsense)?;
        stranger.read_to_end(&mut answer)?;
        // At most a TLS alert.
        assert!(answer.len() <= 7, "{answer:?}");
    }
    let running = boot(&pair.daemons[0])?;
    let idle = (0..100)
        .map(|_| TcpStream::connect(address))
        .collect::<Result<Vec<_>, _>>()?;
    let mut guest = save(running)?;
    let _front_end = guest.restore(&pair.daemons[1].socket)?;
    guest.verify()?;
    for mut stranger in idle {
        assert_eq!(stranger.read(&mut [0])?, 0);
    }
    Ok(())
}

#[test]
fn a_peer_gets_no_pages_of_a_vm_that_is_not_migratable() -> Result<()> {
    let mut pair = Pair::new([&[], &[]])?;
    pair.daemons[0].args.retain(|arg| arg != "--migratable");
    pair.restart(0).and_then(|()| pair.restart(1))?;
    let _running = boot(&pair.daemons[0])?;
    let _next = expect(&pair.daemons[1])?;
    assert!(
        pair.daemons[1]
            .ask(&["doctor"])?
            .stdout
            .contains("has the same key")
    );
    assert_eq!(metric(&pair.daemons[1], "pagepress_stored_pages")?, 0);
    Ok(())
}

#[test]
fn a_key_that_is_missing_short_or_open_to_others_is_refused() -> Result<()> {
    assert_refuses(
        &Daemon::new(&["--peer", "host2:9478"])?,
        &["need a peer-key"],
    )?;
    assert_refuses(
        &Daemon::new(&["--peer", "host2"])?,
        &["one host and its port"],
    )?;
    let daemon = Daemon::peer(&[])?;
    let key = daemon.disk.path().join("peer.key");
    write_key(&key, &[7; 31])?;
    assert_refuses(&daemon, &["peer.key", "31 bytes"])?;
    write_key(&key, &[7; 32])?;
    fs::set_permissions(&key, Permissions::from_mode(0o640))?;
    assert_refuses(&daemon, &["0640", "must be 0600"])?;
    fs::remove_file(&key)?;
    assert_refuses(&daemon, &["peer.key", "No such file"])
}

#[test]
fn a_config_file_lists_peers_by_name_or_address() -> Result<()> {
    let mut source = Daemon::peer(&[])?;
    source.start()?;
    let mut guest = save(boot(&source)?)?;

    let (mut daemon, port) = (Daemon::new(&[])?, source.peer_address()?.port());
    let (ram, config) = (
        daemon.ram.path().display(),
        source.disk.path().join("pagepress.toml"),
    );
    let text = format!(
        "peer = ['localhost:{port}', '127.0.0.1:{port}']\npeer-key = 'peer.key'\nsocket-dir = '{ram}'\n\
         state-dir = '{ram}/state'\nspill-dir = 'spills'\n[vm.vm]\nmigratable = true\n"
    );
    fs::write(&config, text)?;
    let findings = pagepress(&["doctor", "--config", &config.to_string_lossy()])?.stdout;
    assert_eq!(
        findings.matches("has the same key").count(),
        2,
        "{findings}"
    );
    assert!(findings.contains("set seal-key"), "{findings}");

    daemon.config = Some(config);
    daemon.start()?;
    let _front_end = guest.restore(&daemon.socket)?;
    guest.verify()?;
    assert!(daemon.log().contains("receiving"), "{}", daemon.log());
    Ok(())
}
