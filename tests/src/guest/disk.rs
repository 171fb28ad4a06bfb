//! A guest's data disk, as a file on the host.

use std::path::Path;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::builder::Builder;
use super::running::Guest;

impl Builder {
    /// Adds `image` as a disk with this `serial`. `options` are more for its `-drive`.
    pub fn disk(self, serial: &str, image: &Path, options: &str) -> Self {
        let drive = format!(
            "if=none,id={serial},format=raw,file={},{options}",
            image.display()
        );
        let device = format!("virtio-blk-pci,drive={serial},serial={serial}");
        self.qemu_args(&["-drive", drive.trim_end_matches(','), "-device", &device])
    }
}

impl Guest {
    /// The path of the disk with this `serial`.
    pub fn disk_path(&mut self, serial: &str) -> Result<String> {
        self.run(&format!(
            "echo /dev/$(grep -lx {serial} /sys/block/vd*/serial | cut -d/ -f4)"
        ))
    }

    /// Caches that disk, and returns the cached device. It needs [`Builder::with_cache`] and the module.
    pub fn cache(&mut self, serial: &str) -> Result<String> {
        let disk = self.disk_path(serial)?;
        let printed = self.run(&format!(
            "[ -d /sys/module/pagepress_cache ] || insmod /modules/pagepress_cache.ko; pagepress-guest cache {disk}"
        ))?;
        Ok(printed.lines().last().context("no path")?.to_owned())
    }

    /// One of QEMU's counts for that disk, such as `rd_bytes`.
    pub fn disk_count(&mut self, serial: &str, count: &str) -> Result<u64> {
        let disks = self.qmp.execute("query-blockstats", json!({}))?;
        let is_it = |disk: &&Value| disk["device"] == serial;
        let disk = disks.as_array().and_then(|disks| disks.iter().find(is_it));
        (disk.and_then(|disk| disk["stats"][count].as_u64())).context("no such disk or count")
    }
}
