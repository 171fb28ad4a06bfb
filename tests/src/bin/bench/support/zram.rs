//! zram, in a test guest, holding the same pages.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};
use pagepress_tests::guest::{Guest, Kernel};
use tempfile::NamedTempFile;

/// Bytes of `pages` for each byte of `mem_used_total`, with each algorithm.
pub fn ratios(pages: &[u8], algorithms: &[&str]) -> Result<Vec<f64>> {
    let file = NamedTempFile::with_prefix_in("pagepress-pages-", "/dev/shm")?;
    fs::write(&file, pages)?;
    let drive = format!(
        "if=virtio,format=raw,readonly=on,file={}",
        file.path().display()
    );
    let measure = |algorithm: &&str| {
        eprintln!("zram with {algorithm}");
        // The newest kernel's zram is the densest, but Debian builds it without LZO.
        let kernel = if algorithm.starts_with("lzo") {
            Kernel::oldest()?
        } else {
            Kernel::newest()?
        };
        let mut guest = Guest::builder()
            .kernel(&kernel)
            .ram_mib(160 + (pages.len() as u64 >> 20))
            .modules(&["virtio_pci", "virtio_blk", algorithm, "zram"])
            .qemu_args(&["-drive", &drive])
            .timeout(Duration::from_secs(1800))
            .boot()?;
        let stat = guest.run(&format!(
            "cd /sys/block/zram0; echo {algorithm} >comp_algorithm; echo {} >disksize
             dd if=/dev/vda of=/dev/zram0 bs=1M iflag=direct oflag=direct status=none; cat mm_stat",
            pages.len()
        ))?;
        let fields: Vec<f64> = stat
            .split_whitespace()
            .map(str::parse)
            .collect::<Result<_, _>>()?;
        let [stored, _, used] = *fields.first_chunk().context("a short mm_stat")?;
        anyhow::ensure!(stored == pages.len() as f64, "zram holds {stored} bytes");
        Ok(stored / used)
    };
    algorithms.iter().map(measure).collect()
}
