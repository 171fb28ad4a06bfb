//! The daemon as it is installed, and the packages in a system with systemd.

use std::path::Path;
use std::process::Command;

use anyhow::Result;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::packages::{self, UNLOAD};
use pagepress_tests::guest::{Driver, Guest};
use pagepress_tests::host::built::checkout;
use pagepress_tests::host::command::run;

use crate::support::{check_healthy, guest_on, swap_through_an_upgrade};

fn serves_a_real_guest_through_an_upgrade(installed: &Path) -> Result<()> {
    swap_through_an_upgrade(installed, Driver::Stock, |guest| guest)
}

#[test]
#[ignore = "it can take a minute or more; scripts/test --slow runs it"]
fn the_daemon_from_the_package_serves_a_real_guest() -> Result<()> {
    let dir = packages::build()?;
    run(Command::new("sh")
        .args(["-c", "dpkg -x pagepress_*.deb root"])
        .current_dir(dir.path()))?
    .text()?;
    serves_a_real_guest_through_an_upgrade(&dir.path().join("root/usr/bin/pagepress"))
}

#[test]
#[ignore = "it builds everything anew; scripts/test --slow runs it"]
fn the_daemon_from_a_git_url_serves_a_real_guest() -> Result<()> {
    let root = tempfile::tempdir()?;
    let url = format!("file://{}", checkout().canonicalize()?.display());
    let mut install = Command::new("cargo");
    install
        .args(["install", "--locked", "--git", &url, "pagepress", "--root"])
        .arg(root.path());
    run(install.current_dir(root.path()))?.text()?;
    serves_a_real_guest_through_an_upgrade(&root.path().join("bin/pagepress"))
}

/// One guest plays both parts: a host with the daemon's units, and a guest of ours.
#[test]
#[ignore = "it makes and boots a whole system; scripts/test --slow runs it"]
fn the_packages_work_under_systemd() -> Result<()> {
    let (daemon, dir) = (Daemon::spawn(&[])?, packages::build()?);
    let archive = packages::archive(dir.path())?;
    let mut system = guest_on(&daemon)
        .system("base")?
        .carrying(archive.path())
        .ram_mib(512)
        .vcpus(2)
        .boot()?;
    system.run(&format!(
        "{UNLOAD}; dpkg -i pagepress_*.deb pagepress-guest_*.deb"
    ))?;
    let complaints = system.run(
        "ls /usr/share/man/man1/pagepress-serve.1.gz /usr/share/bash-completion/completions/pagepress >/dev/null
         systemd-analyze verify --man=no pagepress.service pagepress@x.service pagepress-guest.service",
    )?;
    assert_eq!(complaints, "");
    keeps_pages_under_both_units(&mut system)?;

    // Without kernel headers, and with no step but the installation.
    system.run("systemctl reboot; sleep 600")?;
    let status = system
        .run("systemctl is-system-running --wait || systemctl --failed; pagepress-guest status")?;
    assert!(
        status.starts_with("running")
            && status.contains("virtio_blk")
            && status.contains("priority 32767"),
        "{status}"
    );
    assert!(
        system
            .run("pagepress status")?
            .contains("web: waiting for QEMU")
    );
    system.run(
        "dpkg --purge pagepress pagepress-guest; ! pgrep -x pagepress; [ ! -e /dev/shm/pagepress ]",
    )?;
    check_healthy(&system, &daemon)
}

fn keeps_pages_under_both_units(system: &mut Guest) -> Result<()> {
    // Each `systemctl` returns only once its daemon has said that it serves.
    system.run(
        "printf '[vm.web]\\npool-max = \"2M\"\\n' >>/etc/pagepress/pagepress.toml; systemctl reload pagepress
         echo 'OPTIONS=--pool-max 2M' >/etc/pagepress/db-1.env; systemctl start pagepress@db-1
         head -c 6000000 /usr/lib/x86_64-linux-gnu/libcrypto.so.3 >data; truncate -s 6M data
         for vm in web db-1; do
             mkfifo /tmp/$vm
             ./front-end /run/pagepress/*$vm.sock /tmp/$vm <data >/tmp/$vm.log 2>&1 &
             until [ -s /tmp/$vm.log ]; do sleep 0.1; done; grep -q written /tmp/$vm.log
         done",
    )?;
    let daemons = "pgrep -u pagepress -x pagepress";
    for disturbance in [
        "dpkg -i next/pagepress_*.deb",
        "systemctl kill -s KILL pagepress pagepress@db-1; sleep 1
         until systemctl -q is-active pagepress && systemctl -q is-active pagepress@db-1; do sleep 0.2; done",
    ] {
        let before = system.run(daemons)?;
        system.run(&format!("{disturbance}; cmp data /tmp/web; cmp data /tmp/db-1"))?;
        let after = system.run(daemons)?;
        assert!(after.lines().count() == 2 && after.lines().all(|pid| !before.lines().any(|old| old == pid)), "{before} {after}");
    }
    assert_eq!(system.run("journalctl -q -p warning -t pagepress")?, "");
    let log = system.run("journalctl -q -o cat -p info -t pagepress")?;
    assert!(
        log.lines().any(|line| line.starts_with("web: serving on")),
        "{log}"
    );

    assert!(
        system
            .try_run("dpkg --remove pagepress")?
            .text
            .contains("guests are connected")
    );
    let stranger = system.run(
        "setpriv --reuid=nobody --regid=nogroup --clear-groups pagepress serve --socket-path /tmp/fake.sock --state-dir /tmp/fake --no-spill 2>fake.log &
         until grep -q serving fake.log; do sleep 0.1; done; pagepress status; kill $!",
    )?;
    assert!(
        stranger.contains("another user's") && !stranger.contains("fake: "),
        "{stranger}"
    );

    let refusal = system.try_run("cp /etc/pagepress/pagepress.toml good; echo 'size = 4 G' >>/etc/pagepress/pagepress.toml; systemctl reload pagepress")?;
    assert_ne!(refusal.status, 0);
    // An upgrade does not trade a daemon that runs for one that cannot start.
    system.run("dpkg -i next/pagepress_*.deb; systemctl -q is-active pagepress; cp good /etc/pagepress/pagepress.toml")?;
    assert!(
        system
            .run("journalctl -q -p err -t pagepress")?
            .contains("go in quotes")
    );
    Ok(())
}
