//! A QMP socket that is late, busy, gone or broken. The guest never runs.

use std::io::Write;
use std::os::unix::net::{UnixListener, UnixStream};

use anyhow::Result;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::{Guest, Qmp};
use pagepress_tests::verify::steps::{MIB, await_log, connect, halving, metric, verify, wait_for};

fn await_balloon(daemon: &Daemon, reachable: bool) -> Result<()> {
    wait_for(daemon, "the balloon", |now| {
        (now.get("pagepress_balloon_reachable") == 1.0) == reachable
    })
}

#[test]
fn a_monitor_that_is_busy_then_gone_then_late_is_followed_throughout() -> Result<()> {
    let mut daemon = Daemon::new(&[])?;
    let path = daemon.set_budget("64M", "--qmp", "qmp");
    let machine = Guest::builder().balloon(&path);
    let mut qemu = machine.launch_empty()?;
    qemu.connect_qmp()?;
    let other_client = Qmp::new(UnixStream::connect(&path)?)?;
    daemon.start()?;
    await_log(&daemon, "busy with another client")?;
    let (mut queue, data) = (connect(&daemon)?, halving(1, 8 * MIB));
    queue.write(0, &data)?;
    assert_eq!(metric(&daemon, "pagepress_budget_met")?, 0);

    drop(other_client);
    await_balloon(&daemon, true)?;
    assert_eq!(metric(&daemon, "pagepress_guest_ram_bytes")?, 128 * MIB);
    drop(qemu);
    await_balloon(&daemon, false)?;
    assert!(daemon.metrics()?.is_sized_by("no_balloon"));
    let _qemu = machine.launch_empty()?;
    await_balloon(&daemon, true)?;
    verify(&mut queue, 0, &data)
}

#[test]
fn qemu_can_connect_to_us_and_a_missing_balloon_is_named() -> Result<()> {
    let mut daemon = Daemon::new(&[])?;
    let path = daemon.set_budget("64M", "--qmp-listen", "qmp");
    daemon.start()?;
    let machine = Guest::builder().qemu_args(&["-qmp", &format!("unix:{}", path.display())]);
    let qemu = machine.launch_empty()?;
    await_log(&daemon, "no virtio-balloon device")?;
    drop(qemu);
    let _qemu = machine
        .qemu_args(&["-device", "virtio-balloon-pci"])
        .launch_empty()?;
    await_balloon(&daemon, true)?;
    await_log(&daemon, "lacks deflate-on-oom=on")
}

#[test]
fn a_clone_on_the_same_socket_is_named_and_the_first_keeps_its_balloon() -> Result<()> {
    let mut daemon = Daemon::new(&[])?;
    let path = daemon.set_budget("64M", "--qmp-listen", "qmp");
    daemon.start()?;
    let launch = |name: &str, mib: u64| {
        let monitor = format!("unix:{}", path.display());
        let args = [
            "-name",
            name,
            "-qmp",
            &monitor,
            "-device",
            "virtio-balloon-pci",
        ];
        Guest::builder()
            .ram_mib(mib)
            .qemu_args(&args)
            .launch_empty()
    };
    let first = launch("guest=web,debug-threads=on", 128)?;
    await_balloon(&daemon, true)?;
    let clone = launch("guest=web-clone,debug-threads=on", 256)?;
    await_log(
        &daemon,
        &format!("turned process {} (\"web-clone\") away", clone.pid()),
    )?;
    assert!(
        daemon
            .log()
            .contains(&format!("is for process {} (\"web\")", first.pid()))
    );
    assert_eq!(metric(&daemon, "pagepress_balloon_reachable")?, 1);
    assert_eq!(metric(&daemon, "pagepress_guest_ram_bytes")?, 128 * MIB);
    Ok(())
}

#[test]
fn a_monitor_that_talks_nonsense_or_without_end_harms_nothing() -> Result<()> {
    let mut daemon = Daemon::new(&[])?;
    let path = daemon.set_budget("64M", "--qmp", "qmp");
    let listener = UnixListener::bind(path)?;
    daemon.start()?;
    let before = daemon.private_bytes()?;
    listener.accept()?.0.write_all(b"(qemu) \n")?;
    await_log(&daemon, "does not speak QMP")?;
    let endless = listener.accept()?.0.write_all(&vec![b' '; 64 << 20]);
    assert!(endless.is_err() && daemon.private_bytes()? < before + 8 * MIB);

    let (mut queue, data) = (connect(&daemon)?, halving(1, 8 * MIB));
    queue.write(0, &data)?;
    verify(&mut queue, 0, &data)
}
