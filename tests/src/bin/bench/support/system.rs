//! A guest that runs Debian's programs from one disk, on a shop's orders from another.

use std::path::Path;

use anyhow::Result;
use pagepress_tests::guest::{Builder, Guest, Kernel};

use super::disks;

/// The programs' system at `/system`, with the input and the workloads in it.
pub const MOUNTS: &str = "mkdir /system; mount -r -t ext4 /dev/programs /system; cd /system
    mount -r -t ext4 /dev/orders data; mount -o bind /work work
    for folder in dev proc tmp; do mount -o bind /$folder $folder; done";
/// Makes `/dev/SERIAL` for each disk, and `/SERIAL` for its folder in sysfs.
pub const NAME_DISKS: &str = "for disk in /sys/block/vd*; do
    serial=$(cat $disk/serial); ln -s ${disk##*/} /dev/$serial; ln -s $disk /$serial; done";

/// `workloads` go in `/work`, and `modules` are loaded beside those for the disks.
pub fn guest(workloads: &[(&str, &str)], modules: &[&str]) -> Result<Builder> {
    let for_disks = ["virtio_pci", "virtio_blk", "crc32c_generic", "ext4"];
    let builder = Guest::builder()
        .stock_kernel_settings()
        .kernel(&Kernel::generic()?)
        .kernel_args("rootfstype=ramfs")
        .modules(&[&for_disks, modules].concat());
    let builder = with_disk(builder, "programs", &disks::programs()?);
    let builder = with_disk(builder, "orders", &disks::input()?);
    Ok(workloads.iter().fold(builder, |builder, (name, text)| {
        builder.file(&format!("/work/{name}"), *text)
    }))
}

/// All but the swap are read-only. The host caches none.
pub fn with_disk(builder: Builder, serial: &str, image: &Path) -> Builder {
    let read_only = if serial == "swap" { "off" } else { "on" };
    builder.disk(serial, image, &format!("cache=none,readonly={read_only}"))
}
