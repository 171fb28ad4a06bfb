//! Two Debian hosts with libvirt and our package, each an emulated system, on a link of their own.

use std::time::Duration;

use anyhow::Result;
use pagepress_tests::guest::Guest;
use pagepress_tests::guest::packages::{self, UNLOAD};

use crate::support::{DEFINE, export_domain};

/// Most of the file is in swap at any moment, and each round reads it all.
const WORK: &str = "pagepress-guest up; mkdir /cgroup /cold; mount -t cgroup2 none /cgroup; mount -t tmpfs none /cold
  echo +memory >/cgroup/cgroup.subtree_control; mkdir /cgroup/load; echo 3M >/cgroup/load/memory.max
  echo 0 >/cgroup/load/cgroup.procs; cat /bin/busybox /bin/busybox /bin/busybox /bin/busybox >/cold/file
  md5sum /cold/file >/tmp/sum; while md5sum -c /tmp/sum; do sleep 1; done; echo broken; exec sleep 9999";
const CONFIG: &str = r#"peer-listen = "0.0.0.0:9478"
peer = ["10.0.0.1:9478", "10.0.0.2:9478"]
peer-key = "/etc/pagepress/peer.key"
seal-key = "/var/lib/pagepress/seal.key""#;
const CONSOLE: &str = "/var/log/libvirt/qemu/web.console";

fn set_up(host: &mut Guest, number: u32) -> Result<()> {
    host.run(&format!(
        r#"{UNLOAD}; dpkg -i pagepress_*.deb; hostname host{number}
        printf '[Match]\nType=ether\n[Network]\nAddress=10.0.0.{number}/24\n' >/etc/systemd/network/link.network
        systemctl start systemd-networkd
        echo 'auth_tcp = "none"' >>/etc/libvirt/libvirtd.conf; systemctl stop libvirtd; systemctl start libvirtd-tcp.socket
        echo '/run/pagepress/* rw,' >>/etc/apparmor.d/local/abstractions/libvirt-qemu
        install -m 600 -o pagepress /dev/null /etc/pagepress/peer.key; seq 100 >/etc/pagepress/peer.key
        (echo '{CONFIG}'; cat /etc/pagepress/pagepress.toml; printf '[vm.web]\nmigratable = true\n') >config
        cp config /etc/pagepress/pagepress.toml; systemctl restart pagepress
        {DEFINE}"#
    ))
    .map(drop)
}

/// Waits for two more rounds, so that one has begun on this host.
fn await_rounds(host: &mut Guest) -> Result<()> {
    let console = host.run(&format!(
        "rounds() {{ grep -c ': OK' {CONSOLE} || true; }}; goal=$(($(rounds) + 2))
         until [ $(rounds) -ge $goal ] || grep -q -e broken -e 'Kernel panic' {CONSOLE}; do sleep 2; done; tail {CONSOLE}"
    ))?;
    assert!(
        !console.contains("broken") && !console.contains("panic"),
        "{console}"
    );
    Ok(())
}

#[test]
#[ignore = "it boots a guest within two emulated ones; scripts/test --slow runs it"]
fn libvirt_migrates_a_swapping_guest_and_saves_it_over_a_loss_of_the_hosts_ram() -> Result<()> {
    let dir = packages::build()?;
    export_domain(dir.path(), WORK)?;
    let archive = packages::archive(dir.path())?;
    let boot = |number: u32, server: &str| -> Result<Guest> {
        let link = format!(
            "stream,id=link,server={server},addr.type=unix,addr.path={}/link",
            dir.path().display()
        );
        let card = format!("virtio-net-pci,netdev=link,romfile=,mac=52:54:00:00:00:0{number}");
        let uuid = format!("5a1e0000-1111-4222-8333-00000000000{number}");
        let builder = Guest::builder().system("full")?.carrying(archive.path());
        let builder = builder.qemu_args(&["-netdev", &link, "-device", &card, "-uuid", &uuid]);
        let mut host = builder
            .ram_mib(1536)
            .timeout(Duration::from_secs(1200))
            .boot()?;
        set_up(&mut host, number).map(|()| host)
    };
    let (mut first, mut second) = (boot(1, "on")?, boot(2, "off")?);
    second.run("virsh undefine web")?;
    first.run("virsh dumpxml --inactive web | pagepress attach web --libvirt --domain - | virsh define /dev/stdin; virsh start web")?;
    await_rounds(&mut first)?;

    first.run("virsh migrate --live --persistent --timeout 60 --timeout-suspend web qemu+tcp://10.0.0.2/system tcp://10.0.0.2")?;
    drop(first);
    await_rounds(&mut second)?;

    second.run(
        "virsh managedsave web; systemctl stop pagepress; rm -r /dev/shm/pagepress/host/web
         systemctl start pagepress; pagepress status web | grep Sealed; virsh start web",
    )?;
    await_rounds(&mut second)?;
    let log = second.run("journalctl --no-pager -u pagepress")?;
    assert_eq!(log.matches("the guest has its").count(), 2, "{log}");
    Ok(())
}
