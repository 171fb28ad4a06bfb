//! The deployment page, run as it is written in a Debian system with libvirt.
//!
//! That system is also a guest of ours, so the page's commands for a guest run in it too.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};
use pagepress_tests::capture::text_disk;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::Guest;
use pagepress_tests::guest::packages::{self, UNLOAD};
use pagepress_tests::host::built::checkout;
use pagepress_tests::host::cache;
use pagepress_tests::host::command::run;

use crate::support::{DEFINE, export_domain, guest_on};

const WORK: &str = "pagepress-guest up; mkdir /cgroup; mount -t cgroup2 none /cgroup
  echo +memory >/cgroup/cgroup.subtree_control; mkdir /cgroup/load; echo 6M >/cgroup/load/memory.max
  (echo 0 >/cgroup/load/cgroup.procs; guest-load --mib 10); echo finished; exec sleep 9999";

#[test]
#[ignore = "it builds a module and boots a guest within an emulated one; scripts/test --slow runs it"]
fn every_command_of_the_deployment_page_works() -> Result<()> {
    let (daemon, dir) = (Daemon::spawn(&["--cache-size", "64M"])?, packages::build()?);
    export_domain(dir.path(), WORK)?;
    // A boot sector that halts, where an empty disk would keep the firmware busy.
    fs::write(
        dir.path().join("db.img"),
        [&[0xfa, 0xf4][..], &[0; 508], &[0x55, 0xaa]].concat(),
    )?;
    let archive = packages::archive(dir.path())?;
    let data = text_disk(32)?;
    let mut format = cache::command("mke2fs")?;
    format.args([
        "-qF",
        "-t",
        "ext4",
        "-b",
        "4096",
        "-d",
        "/usr/share/common-licenses",
    ]);
    run(format.arg(data.path()))?.text()?;
    let machine =
        (guest_on(&daemon).system("full")?.carrying(archive.path())).disk("data", data.path(), "");
    let mut system = machine
        .ram_mib(3072)
        .vcpus(2)
        .timeout(Duration::from_secs(1200))
        .boot()?;
    system.run(&format!(
        "{UNLOAD}; {DEFINE}
         qemu-img convert -f raw -O qcow2 db.img db.qcow2
         truncate -s 1G /var/tmp/volume; mkdir /dev/vg0; ln -s $(losetup -f --show /var/tmp/volume) /dev/vg0/big"
    ))?;

    let page = fs::read_to_string(checkout().join("docs/deployment.md"))?;
    for block in page.split("```sh\n").skip(1) {
        let script = block.split_once("```").context("a block has no end")?.0;
        // This one is for the checkout, and has made the packages.
        if script.starts_with("scripts/package") {
            continue;
        }
        if script.contains("/dev/urandom") {
            is_deployed(&mut system)?;
        }
        let began = std::time::Instant::now();
        let output = system.run(&format!(
            "cat >block <<'PAGE'\n{script}PAGE\nbash -e -o pipefail block"
        ))?;
        eprintln!("{script}{output}\n({:.0?})\n", began.elapsed());
    }
    system.run("until journalctl -u pagepress | grep 'web: the guest has its'; do sleep 2; done; virsh destroy web")?;

    let page = fs::read_to_string(checkout().join("docs/cache.md"))?;
    let from_boot = page
        .split("```sh\n")
        .find(|block| block.starts_with("systemctl enable"));
    let (from_boot, _) = from_boot
        .and_then(|block| block.split_once("```"))
        .context("no such block")?;
    system.run(from_boot)?;

    system.run("systemctl reboot; sleep 600")?;
    let status =
        system.run("systemctl is-system-running --wait || true; pagepress-guest status")?;
    assert!(
        status.contains("device: /dev/pagepress0") && status.contains("priority 32767"),
        "{status}"
    );
    system.run("mkdir /sys/fs/cgroup/load; echo 32M >/sys/fs/cgroup/load/memory.max; echo 0 >/sys/fs/cgroup/load/cgroup.procs; ./guest-load --mib 64")?;
    assert!(daemon.metrics()?.get("pagepress_faults_total") > 1000.0);
    system.run("for pass in $(seq 8); do echo 1 >/proc/sys/vm/drop_caches; cmp /srv/GPL-3 /usr/share/common-licenses/GPL-3; sleep 0.3; done")?;
    assert!(
        daemon
            .metrics()?
            .labelled("pagepress_cache_reads_total", "result", "hit")
            > 0.0
    );
    Ok(())
}

/// libvirt's guest has swapped, its balloon has obeyed, and Prometheus has seen that.
fn is_deployed(system: &mut Guest) -> Result<()> {
    let console = system.run(
        "pagepress set web --budget 144M
         until grep -q -e finished -e 'Kernel panic' /var/log/libvirt/qemu/web.console; do sleep 2; done; tail /var/log/libvirt/qemu/web.console",
    )?;
    assert!(console.contains("every page was right"), "{console}");
    let status = system.run(
        "until pagepress status web | grep -q 'MiB, met'; do sleep 1; done; pagepress status web",
    )?;
    eprintln!("{status}");
    system.run(
        "until curl -sG 127.0.0.1:9090/api/v1/query --data-urlencode 'query=pagepress_budget_met == 1' | grep -q value; do sleep 2; done",
    )?;
    Ok(())
}
