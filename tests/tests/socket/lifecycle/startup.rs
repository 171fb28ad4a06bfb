//! A start that cannot go ahead says why in one line, and destroys nothing.

use std::fs;
use std::path::Path;

use anyhow::Result;
use pagepress_tests::client::Queue;
use pagepress_tests::daemon::Daemon;

use pagepress_tests::verify::steps::{
    MIB, assert_refuses, connect, halving, verify, wait_for_disconnect, with_client,
};

const SOMEBODYS: &str = "somebody's only copy\n";

fn name(path: &Path) -> &str {
    path.to_str().expect("the path is UTF-8")
}

/// A daemon with pages in its pool and its spill, which must survive.
struct Incumbent {
    daemon: Daemon,
    queue: Queue,
    data: Vec<u8>,
}

impl Incumbent {
    fn new() -> Result<Self> {
        let (daemon, mut queue) = with_client(&["--size", "64M", "--pool-max", "1M"])?;
        let data = halving(1, 4 * MIB);
        queue.write(0, &data)?;
        Ok(Self {
            daemon,
            queue,
            data,
        })
    }

    /// A daemon with the same flags and folders of its own, not started.
    fn rival(&self) -> Result<Daemon> {
        let mut rival = Daemon::new(&[])?;
        rival.args.clone_from(&self.daemon.args);
        Ok(rival)
    }

    fn verify(&mut self) -> Result<()> {
        verify(&mut self.queue, 0, &self.data)
    }

    fn restart_and_verify(&mut self) -> Result<()> {
        self.daemon.start()?;
        self.queue = connect(&self.daemon)?;
        self.verify()
    }
}

#[test]
fn a_bad_flag_is_named_and_nothing_is_created() -> Result<()> {
    let cases: [&[&str]; 6] = [
        &["--no-such-flag"],
        &["--size", "plenty"],
        &["--size", "0"],
        &["--pool-max", "12Q"],
        &["--pool-max", "4K"],
        &["--codec", "morse"],
    ];
    for args in cases {
        let daemon = Daemon::new(args)?;
        assert_refuses(&daemon, &args[..1])?;
        for path in [&daemon.socket, &daemon.state_dir, &daemon.spill] {
            assert!(!path.exists(), "{args:?} left {path:?}");
        }
    }
    Ok(())
}

#[test]
fn a_socket_in_use_is_refused_and_its_daemon_goes_on() -> Result<()> {
    let mut first = Incumbent::new()?;
    let mut rival = first.rival()?;
    rival.socket.clone_from(&first.daemon.socket);
    assert_refuses(&rival, &[name(&rival.socket), "in use"])?;
    first.verify()?;

    // With no front end attached, the rival must not pass for a new one.
    drop(first.queue);
    wait_for_disconnect(&first.daemon)?;
    assert_refuses(&rival, &[name(&rival.socket), "in use"])?;
    verify(&mut connect(&first.daemon)?, 0, &first.data)
}

#[test]
fn a_stale_socket_is_replaced() -> Result<()> {
    let mut first = Incumbent::new()?;
    first.daemon.kill();
    assert!(first.daemon.socket.exists());
    first.restart_and_verify()
}

#[test]
fn a_file_at_the_socket_path_is_left_alone() -> Result<()> {
    let daemon = Daemon::new(&[])?;
    fs::write(&daemon.socket, SOMEBODYS)?;
    assert_refuses(&daemon, &[name(&daemon.socket), "not a socket"])?;
    assert_eq!(fs::read_to_string(&daemon.socket)?, SOMEBODYS);
    Ok(())
}

#[test]
fn a_state_directory_in_use_is_refused() -> Result<()> {
    let mut first = Incumbent::new()?;
    let mut rival = first.rival()?;
    rival.state_dir.clone_from(&first.daemon.state_dir);
    assert_refuses(&rival, &[name(&rival.state_dir), "in use"])?;
    first.verify()
}

#[test]
fn state_of_another_size_is_refused_and_kept() -> Result<()> {
    let mut first = Incumbent::new()?;
    first.daemon.stop()?;
    let args = first.daemon.args.clone();
    for size in ["32M", "128M"] {
        first.daemon.args[1] = size.to_owned();
        assert_refuses(&first.daemon, &[name(&first.daemon.state_dir), "size"])?;
    }
    first.daemon.args = args;
    first.restart_and_verify()
}

#[test]
fn an_unwritable_spill_path_is_named() -> Result<()> {
    // Permissions would not stop root; a file in place of a folder does.
    let mut daemon = Daemon::new(&[])?;
    let file = daemon.disk.path().join("file");
    fs::write(&file, SOMEBODYS)?;
    daemon.spill = file.join("spill");
    assert_refuses(&daemon, &[name(&file), "spill"])?;
    assert_eq!(fs::read_to_string(&file)?, SOMEBODYS);

    daemon.spill = daemon.disk.path().join("spill");
    daemon.start()
}

#[test]
fn somebodys_file_becomes_the_spill_only_when_asked() -> Result<()> {
    let mut daemon = Daemon::new(&["--pool-max", "1M"])?;
    // Many a disk image begins with zeroes.
    for zeroes in [0, MIB as usize] {
        let contents = [&vec![0; zeroes], SOMEBODYS.as_bytes()].concat();
        fs::write(&daemon.spill, &contents)?;
        assert_refuses(&daemon, &[name(&daemon.spill), "--spill-overwrite"])?;
        assert!(fs::read(&daemon.spill)? == contents, "the file changed");
    }

    daemon.args.push("--spill-overwrite".to_owned());
    daemon.start()?;
    let mut queue = connect(&daemon)?;
    let data = halving(1, 4 * MIB);
    queue.write(0, &data)?;
    verify(&mut queue, 0, &data)
}

#[test]
fn the_spill_of_a_running_daemon_is_refused() -> Result<()> {
    let mut first = Incumbent::new()?;
    let mut rival = first.rival()?;
    rival.spill.clone_from(&first.daemon.spill);
    assert_refuses(&rival, &[name(&rival.spill), "in use"])?;
    rival.args.push("--spill-overwrite".to_owned());
    assert_refuses(&rival, &[name(&rival.spill), "in use"])?;
    first.verify()
}

#[test]
fn the_spill_of_a_stopped_daemon_is_refused() -> Result<()> {
    let mut first = Incumbent::new()?;
    first.daemon.stop()?;
    let mut rival = first.rival()?;
    rival.spill.clone_from(&first.daemon.spill);
    assert_refuses(&rival, &[name(&rival.spill)])?;
    first.restart_and_verify()
}
