//! Steps that several tests take.

use std::path::Path;

use anyhow::{Result, ensure};
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::{Builder, Driver, Guest, Job};
use pagepress_tests::host::wait;

pub fn guest_on(daemon: &Daemon) -> Builder {
    Guest::builder().socket(&daemon.socket)
}

/// One MiB at the start of the disk, read past the guest's cache.
pub const READ: &str = "dd if=/dev/vda bs=64k count=16 iflag=direct status=none";

/// Writes new random bytes where [`READ`] reads, and returns their digest.
pub fn write_random(guest: &mut Guest) -> Result<String> {
    guest.run(
        "dd if=/dev/urandom of=/tmp/data bs=64k count=16 iflag=fullblock status=none
         dd if=/tmp/data of=/dev/vda bs=64k oflag=direct status=none
         md5sum </tmp/data",
    )
}

pub fn read_digest(guest: &mut Guest) -> Result<String> {
    guest.run(&format!("set -o pipefail; {READ} | md5sum"))
}

/// Fails if the guest's kernel complained or the daemon refused a request.
pub fn check_healthy(guest: &Guest, daemon: &Daemon) -> Result<()> {
    guest.check_kernel_log()?;
    let refused = daemon.metrics()?.get("pagepress_refused_requests_total");
    ensure!(
        refused == 0.0,
        "{refused} requests were refused:\n{}",
        daemon.log()
    );
    Ok(())
}

/// A self-checking load that keeps a guest of the default size swapping until it is finished.
pub struct Load(Job);

impl Load {
    pub fn start(guest: &mut Guest, driver: Driver) -> Result<Self> {
        guest.up(driver)?;
        guest
            .spawn("guest-load --mib 128 --threads 2 --forks 1 --until /tmp/enough")
            .map(Self)
    }

    /// Fails unless the load has found every page as it left it.
    pub fn finish(self, guest: &mut Guest) -> Result<()> {
        guest.run("touch /tmp/enough")?;
        guest.wait(self.0).map(drop)
    }
}

/// Waits until pages have moved both ways, so that what comes next meets a busy device.
pub fn await_swapping(daemon: &Daemon) -> Result<()> {
    let counts = || {
        let metrics = daemon.metrics().expect("the daemon answers");
        ["pagepress_written_pages_total", "pagepress_faults_total"].map(|name| metrics.get(name))
    };
    let before = counts();
    wait::until("the guest to swap", 300, || {
        std::thread::sleep(std::time::Duration::from_millis(50));
        counts()
            .iter()
            .zip(before)
            .all(|(now, before)| now - before > 500.0)
    })
}

/// The `installed` daemon is replaced under the guest's load by the one that the tests built.
pub fn swap_through_an_upgrade(
    installed: &Path,
    driver: Driver,
    equip: impl FnOnce(Builder) -> Builder,
) -> Result<()> {
    let mut daemon = Daemon::new(&["--pool-max", "8M"])?;
    let next = std::mem::replace(&mut daemon.binary, installed.to_owned());
    daemon.start()?;
    let mut guest = equip(guest_on(&daemon)).boot()?;
    let load = Load::start(&mut guest, driver)?;
    await_swapping(&daemon)?;
    assert!(daemon.stop()?.success());
    daemon.binary = next;
    daemon.start()?;
    await_swapping(&daemon)?;
    load.finish(&mut guest)?;
    check_healthy(&guest, &daemon)
}

/// A domain that an operator has already. It swaps if it finds the device.
const DOMAIN: &str = "<domain type='qemu'><name>web</name><memory unit='MiB'>160</memory>
  <os><type machine='q35'>hvm</type><kernel>/var/lib/libvirt/boot/vmlinuz</kernel>
  <initrd>/var/lib/libvirt/boot/initramfs</initrd><cmdline>console=ttyS0 no_timer_check cryptomgr.notests</cmdline></os>
  <features><acpi/></features>
  <devices><serial type='file'><source path='/var/log/libvirt/qemu/web.console'/></serial></devices></domain>";
/// Gives libvirt what [`export_domain`] wrote.
pub const DEFINE: &str = "cp vmlinuz initramfs /var/lib/libvirt/boot; virsh define web.xml";

/// Writes the files of the domain `web`, which runs the script `work`.
pub fn export_domain(dir: &Path, work: &str) -> Result<()> {
    let modules = ["virtio_pci", "virtio_blk", "virtio_balloon"];
    Guest::builder()
        .modules(&modules)
        .file("/shell.sh", work)
        .export(dir)?;
    Ok(std::fs::write(dir.join("web.xml"), DOMAIN)?)
}
