//! A guest's pages are seen by no one else.

use std::collections::HashSet;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Result, ensure};
use pagepress_tests::client::pages::{self, Kind};
use pagepress_tests::daemon::Daemon;
use pagepress_tests::host::built;
use pagepress_tests::verify::steps::{
    MIB, assert_refuses, connect, metric, tier, verify, wait_for_disconnect, wait_until_empty,
    with_client,
};

const SECRET: &[u8] = b"the launch code is 0000";

/// Pages that a codec cannot shorten, and pages that it can, each with the secret in it.
fn secret_pages() -> Vec<u8> {
    let mut data = [Kind::Incompressible, Kind::Compressible(2000)]
        .map(|kind| pages::of_kind(kind, 1, 512))
        .concat();
    data.chunks_mut(4096)
        .for_each(|page| page[..SECRET.len()].copy_from_slice(SECRET));
    data
}

fn holds_secret(path: &Path) -> bool {
    fs::read(path)
        .unwrap()
        .windows(SECRET.len())
        .any(|window| window == SECRET)
}

/// Another process that has written the secret pages. Killed on drop.
struct Owner(Child);

impl Owner {
    fn of(daemon: &Daemon) -> Result<Self> {
        let mut command = Command::new(built::program("front-end")?);
        let mut owner = Self(
            command
                .arg(&daemon.socket)
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .spawn()?,
        );
        owner.0.stdin.take().unwrap().write_all(&secret_pages())?;
        ensure!(
            BufReader::new(owner.0.stdout.take().unwrap())
                .lines()
                .next()
                .is_some(),
            "the front end failed"
        );
        Ok(owner)
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// LZ4 leaves the secret legible, so that a search for it means something.
fn small_daemon() -> Result<Daemon> {
    Daemon::spawn(&["--size", "16M", "--pool-max", "1M", "--codec", "lz4"])
}

fn reads_as_zeroes(daemon: &Daemon) -> Result<()> {
    verify(&mut connect(daemon)?, 0, &vec![0; 4 * MIB as usize])
}

#[test]
fn what_the_guest_wrote_is_nowhere_in_the_spill() -> Result<()> {
    let daemon = small_daemon()?;
    let _owner = Owner::of(&daemon)?;
    assert!(tier(&daemon, "pagepress_tier_pages", "spill")? > 600);
    // The search would find it: it is in the zones as plain as it was written.
    assert!(holds_secret(&daemon.state_dir.join("zones")));
    assert!(!holds_secret(&daemon.spill));
    Ok(())
}

#[test]
fn the_same_pages_in_the_same_places_never_look_the_same_across_kills() -> Result<()> {
    let (mut daemon, _) = with_client(&["--size", "16M", "--pool-max", "1M"])?;
    let data = pages::of_kind(Kind::Incompressible, 1, 512);
    let mut seen = HashSet::new();
    for _ in 0..4 {
        let mut queue = connect(&daemon)?;
        queue.write(0, &data)?;
        // A repeated nonce would give a repeated ciphertext.
        let spill = fs::read(&daemon.spill)?;
        let blocks = spill[16 << 10..]
            .as_chunks::<64>()
            .0
            .iter()
            .filter(|block| block.iter().filter(|&&byte| byte == 0).count() < 8);
        assert!(
            blocks.clone().count() > 10_000 && blocks.into_iter().all(|block| seen.insert(*block))
        );
        queue.discard(0, 2 * MIB)?;
        daemon.kill();
        daemon.start()?;
    }
    Ok(())
}

#[test]
fn pages_are_wiped_when_their_process_exits() -> Result<()> {
    let daemon = small_daemon()?;
    drop(Owner::of(&daemon)?);
    wait_until_empty(&daemon)?;
    assert!(!holds_secret(&daemon.state_dir.join("zones")));
    reads_as_zeroes(&daemon)
}

#[test]
fn pages_are_wiped_when_their_process_exited_while_the_daemon_was_down() -> Result<()> {
    let mut daemon = small_daemon()?;
    let owner = Owner::of(&daemon)?;
    daemon.kill();
    drop(owner);
    daemon.start()?;
    assert_eq!(metric(&daemon, "pagepress_stored_pages")?, 0);
    reads_as_zeroes(&daemon)
}

#[test]
fn a_stranger_neither_reads_nor_wipes_the_pages_of_an_owner_that_was_cut_off() -> Result<()> {
    let mut daemon = small_daemon()?;
    let _owner = Owner::of(&daemon)?;
    daemon.kill();
    daemon.start()?;
    assert!(connect(&daemon).is_err());
    assert!(daemon.log().contains("turned away"), "{}", daemon.log());
    assert_eq!(metric(&daemon, "pagepress_stored_pages")?, 1024);
    Ok(())
}

#[test]
fn a_new_process_does_not_read_the_pages_of_one_that_hung_up() -> Result<()> {
    let daemon = small_daemon()?;
    connect(&daemon)?.write(8 * MIB, &secret_pages())?;
    wait_for_disconnect(&daemon)?;
    let _owner = Owner::of(&daemon)?;
    assert_eq!(metric(&daemon, "pagepress_stored_pages")?, 1024);
    Ok(())
}

#[test]
fn the_socket_and_files_are_private_whatever_the_umask() -> Result<()> {
    let mut daemon = Daemon::new(&[])?;
    daemon.wrapper = ["sh", "-c", "umask 0; exec \"$@\"", "sh"]
        .map(String::from)
        .into();
    fs::write(&daemon.spill, "")?;
    daemon.start()?;
    let mode = |path: &Path| fs::metadata(path).unwrap().mode() & 0o777;
    assert_eq!(
        [&daemon.socket, &daemon.spill, &daemon.state_dir].map(|path| mode(path)),
        [0o600, 0o600, 0o700]
    );
    assert!(fs::read_dir(&daemon.state_dir)?.all(|file| mode(&file.unwrap().path()) == 0o600));

    // Root may give it to any group, and others to one of their own.
    let group = if rustix::process::geteuid().is_root() {
        4242
    } else {
        rustix::process::getegid().as_raw()
    };
    daemon.stop()?;
    daemon.args = vec!["--socket-group".into(), group.to_string()];
    daemon.start()?;
    assert_eq!(
        (mode(&daemon.socket), fs::metadata(&daemon.socket)?.gid()),
        (0o660, group)
    );
    assert_eq!(mode(&daemon.spill), 0o600);
    Ok(())
}

#[test]
fn symbolic_links_are_refused_and_their_targets_untouched() -> Result<()> {
    for place in 0..4 {
        let daemon = Daemon::new(&[])?;
        let target = daemon.disk.path().join("target");
        if place == 0 {
            fs::create_dir(&target)?
        } else {
            fs::write(&target, "")?
        }
        let link = [
            &daemon.state_dir,
            &daemon.spill,
            &daemon.socket,
            &daemon.state_dir.join("header"),
        ][place]
            .clone();
        fs::create_dir_all(link.parent().unwrap())?;
        symlink(&target, link)?;
        assert_refuses(
            &daemon,
            &[if place == 2 {
                "not a socket"
            } else {
                "symbolic link"
            }],
        )?;
        assert!(if place == 0 {
            fs::read_dir(&target)?.count() == 0
        } else {
            fs::read(&target)?.is_empty()
        });
    }
    Ok(())
}

#[test]
fn directories_that_others_control_are_refused() -> Result<()> {
    for place in 0..3 {
        let mut daemon = Daemon::new(&[])?;
        let dir = daemon.ram.path().join("shared");
        fs::create_dir(&dir)?;
        *[&mut daemon.state_dir, &mut daemon.spill, &mut daemon.socket][place] = dir.join("mine");
        fs::set_permissions(&dir, PermissionsExt::from_mode(0o777))?;
        assert_refuses(&daemon, &["any user can write", "shared"])?;
        assert_eq!(fs::read_dir(&dir)?.count(), 0);
    }
    // Root can make a directory for another user. Anyone else has root's to try.
    let mut daemon = Daemon::new(&[])?;
    fs::create_dir(&daemon.state_dir)?;
    if std::os::unix::fs::chown(&daemon.state_dir, Some(4242), None).is_err() {
        daemon.state_dir = "/usr".into();
    }
    assert_refuses(&daemon, &["belongs to another user"])
}
