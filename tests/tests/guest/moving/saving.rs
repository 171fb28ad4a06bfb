//! Guests that are saved to a file.

use anyhow::Result;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::Guest;
use pagepress_tests::host::command::{isolated, run};
use pagepress_tests::host::wait;
use serde_json::json;

use crate::support::{READ, check_healthy, guest_on, read_digest, write_random};

fn assert_read_fails(guest: &mut Guest, daemon: &Daemon) -> Result<()> {
    let read = guest.try_run(&format!("{READ} >/tmp/read"))?;
    assert!(read.text.contains("Input/output error"), "{read:?}");
    assert_eq!(guest.run("wc -c </tmp/read")?, "0");
    assert!(
        daemon.log().contains("another state of the guest"),
        "{}",
        daemon.log()
    );
    Ok(())
}

#[test]
fn a_guest_saved_while_the_daemon_was_down_comes_back_once_and_no_other_reads_its_pages()
-> Result<()> {
    let mut daemon = Daemon::spawn(&[])?;
    let (builder, file) = (guest_on(&daemon), daemon.disk.path().join("saved"));
    let mut guest = builder.boot()?;
    let written = write_random(&mut guest)?;
    daemon.stop()?;
    // QEMU lifts its refusal only once it has seen the daemon go.
    wait::until("the save", 60, || guest.save(&file).is_ok())?;
    drop(guest);
    daemon.start()?;

    let mut other = builder.boot()?;
    assert_eq!(
        read_digest(&mut other)?,
        other.run("head -c 1048576 /dev/zero | md5sum")?
    );
    write_random(&mut other)?;
    drop(other);

    let mut guest = builder.restore(&file)?;
    assert_eq!(read_digest(&mut guest)?, written);
    write_random(&mut guest)?;
    check_healthy(&guest, &daemon)?;
    drop(guest);
    assert_read_fails(&mut builder.restore(&file)?, &daemon)
}

#[test]
fn loadvm_gets_the_pages_of_its_snapshot_or_errors() -> Result<()> {
    let daemon = Daemon::spawn(&["--migratable"])?;
    let image = daemon.disk.path().join("snapshots.qcow2");
    run(isolated("qemu-img")?
        .args(["create", "-f", "qcow2"])
        .arg(&image)
        .arg("1M"))?
    .text()?;
    let drive = format!("if=none,format=qcow2,file={}", image.display());
    let mut guest = guest_on(&daemon).qemu_args(&["-drive", &drive]).boot()?;
    let monitor = |guest: &mut Guest, command: &str| -> Result<()> {
        let words = guest
            .qmp
            .execute("human-monitor-command", json!({ "command-line": command }))?;
        assert_eq!(words, "");
        Ok(())
    };
    let written = write_random(&mut guest)?;
    monitor(&mut guest, "savevm first")?;
    monitor(&mut guest, "loadvm first")?;
    assert_eq!(read_digest(&mut guest)?, written);
    write_random(&mut guest)?;
    monitor(&mut guest, "loadvm first")?;
    assert_read_fails(&mut guest, &daemon)
}
