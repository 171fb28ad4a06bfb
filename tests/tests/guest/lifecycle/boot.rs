//! Rings that are set up, torn down and set up again.

use std::fs;

use anyhow::Result;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::Kernel;

use crate::support::{check_healthy, guest_on, read_digest, write_random};

#[test]
fn linux_takes_over_from_the_firmware_ring_on_every_boot() -> Result<()> {
    const BOOTS: usize = 6;
    let daemon = Daemon::spawn(&[])?;
    let firmware_log = daemon.ram.path().join("firmware.log");
    // The firmware starts one ring of 256 entries at most.
    let mut guest = guest_on(&daemon)
        .vcpus(2)
        .qemu_args(&["-global", "vhost-user-blk.queue-size=1024"])
        .qemu_args(&["-global", "isa-debugcon.iobase=0x402"])
        .qemu_args(&["-debugcon", &format!("file:{}", firmware_log.display())])
        .boot()?;
    for _ in 1..BOOTS {
        let written = write_random(&mut guest)?;
        guest.reboot()?;
        assert_eq!(read_digest(&mut guest)?, written);
    }
    let firmware_log = fs::read_to_string(firmware_log)?;
    assert!(
        firmware_log.matches("found virtio-blk").count() >= BOOTS,
        "{firmware_log}"
    );
    check_healthy(&guest, &daemon)
}

#[test]
fn every_vcpu_gets_a_queue_that_works() -> Result<()> {
    const VCPUS: usize = 4;
    let daemon = Daemon::spawn(&[])?;
    let mut guest = guest_on(&daemon).vcpus(VCPUS).boot()?;
    assert_eq!(
        guest.run("ls /sys/block/vda/mq | wc -l")?,
        VCPUS.to_string()
    );
    for queue in 0..VCPUS {
        // Later commands inherit the affinity of init.
        guest.run(&format!(
            "taskset -pc $(cat /sys/block/vda/mq/{queue}/cpu_list) 1"
        ))?;
        assert_eq!(write_random(&mut guest)?, read_digest(&mut guest)?);
        let metrics = daemon.metrics()?;
        let requests = metrics.labelled(
            "pagepress_queue_requests_total",
            "queue",
            &queue.to_string(),
        );
        assert!(requests >= 32.0, "queue {queue} served {requests} requests");
    }
    check_healthy(&guest, &daemon)
}

#[test]
fn unbind_and_bind_leave_no_stale_ring_index_on_any_kernel() -> Result<()> {
    for kernel in Kernel::all()? {
        let daemon = Daemon::spawn(&[])?;
        let mut guest = guest_on(&daemon).kernel(&kernel).vcpus(2).boot()?;
        for _ in 0..5 {
            let written = write_random(&mut guest)?;
            guest.run(
                "cd /sys/bus/virtio/drivers/virtio_blk
                 echo virtio0 >unbind; test ! -e /dev/vda; echo virtio0 >bind",
            )?;
            assert_eq!(read_digest(&mut guest)?, written, "on {}", kernel.series);
        }
        check_healthy(&guest, &daemon)?;
    }
    Ok(())
}
