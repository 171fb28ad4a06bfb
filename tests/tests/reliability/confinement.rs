//! The running daemon is confined. What that forbids is tested beside the sandbox's code.

use std::fs;
use std::os::unix::fs::chown;
use std::os::unix::process::ExitStatusExt;

use anyhow::Result;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::verify::steps::{MIB, connect, halving, verify};
use rustix::process::{Signal, geteuid};

/// The value of `field` in the status of each of the daemon's threads.
fn of_each_thread(daemon: &Daemon, field: &str) -> Result<Vec<String>> {
    let statuses = fs::read_dir(format!("/proc/{}/task", daemon.pid()?))?
        .filter_map(|task| fs::read_to_string(task.ok()?.path().join("status")).ok());
    Ok(statuses
        .filter_map(|status| {
            Some(
                status
                    .split_once(field)?
                    .1
                    .split_whitespace()
                    .next()?
                    .to_owned(),
            )
        })
        .collect())
}

#[test]
fn it_serves_without_root_and_every_thread_is_filtered() -> Result<()> {
    let mut daemon = Daemon::new(&["--pool-max", "1M"])?;
    if geteuid().is_root() {
        let copy = daemon.disk.path().join("pagepress");
        fs::copy(std::mem::replace(&mut daemon.binary, copy.clone()), copy)?;
        [daemon.ram.path(), daemon.disk.path()]
            .iter()
            .try_for_each(|dir| chown(dir, Some(65534), Some(65534)))?;
        daemon.wrapper = [
            "setpriv",
            "--reuid=65534",
            "--regid=65534",
            "--clear-groups",
        ]
        .map(String::from)
        .into();
    }
    daemon.start()?;
    let (mut queue, data) = (connect(&daemon)?, halving(1, 4 * MIB));
    queue.write(0, &data)?;
    verify(&mut queue, 0, &data)?;

    assert!(
        of_each_thread(&daemon, "Uid:")?
            .iter()
            .all(|uid| uid != "0")
    );
    // The test itself may be under a filter, as in a container.
    let ours = fs::read_to_string("/proc/self/status")?;
    let filters = of_each_thread(&daemon, "Seccomp_filters:")?;
    assert!(
        filters.len() > 5
            && filters
                .iter()
                .all(|count| !ours.contains(&format!("Seccomp_filters:\t{count}\n")))
    );
    assert!(!daemon.log().contains("WARN"), "{}", daemon.log());
    assert!(daemon.stop()?.success() && !daemon.socket.exists());
    Ok(())
}

#[test]
fn a_crash_leaves_no_core_dump_and_loses_no_page() -> Result<()> {
    let mut daemon = Daemon::new(&[])?;
    let allow_dumps = format!(
        "cd {}; ulimit -c \"$(ulimit -Hc)\"; exec \"$@\"",
        daemon.disk.path().display()
    );
    daemon.wrapper = ["sh", "-c", &allow_dumps, "sh"].map(String::from).into();
    daemon.start()?;
    let data = halving(1, MIB);
    connect(&daemon)?.write(0, &data)?;
    let status = daemon.end(Signal::ABORT)?;
    assert_eq!(
        (status.signal(), status.core_dumped()),
        (Some(libc::SIGABRT), false)
    );
    daemon.start()?;
    verify(&mut connect(&daemon)?, 0, &data)
}
