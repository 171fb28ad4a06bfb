//! A disk as if across a network: nbdkit serves an image, and delays each read.
//!
//! QEMU's own throttle limits only the rate of requests, and so delays none for a guest that is slower than that.

use std::path::{Path, PathBuf};
use std::process::Child;

use anyhow::Result;
use pagepress_tests::host::{cache, wait};
use tempfile::TempDir;

pub const DELAY: &str = "1ms";

pub struct RemoteDisk {
    server: Child,
    dir: TempDir,
}

impl RemoteDisk {
    pub fn serve(image: &Path) -> Result<Self> {
        let dir = TempDir::with_prefix("pagepress-nbd-")?;
        let parts = cache::dir()?.join("packages/nbdkit/usr/lib/x86_64-linux-gnu/nbdkit");
        let server = cache::command("nbdkit")?
            .args(["--exit-with-parent", "--readonly"])
            .args(["--unix", "socket", "--pidfile", "ready", "--filter"])
            .arg(parts.join("filters/nbdkit-delay-filter.so"))
            .arg(parts.join("plugins/nbdkit-file-plugin.so"))
            .arg(image)
            .arg(format!("delay-read={DELAY}"))
            .current_dir(&dir)
            .spawn()?;
        let disk = Self { server, dir };
        wait::until("nbdkit to listen", 30, || {
            disk.dir.path().join("ready").exists()
        })?;
        Ok(disk)
    }

    /// What QEMU takes in place of a file's name.
    pub fn address(&self) -> PathBuf {
        format!("nbd:unix:{}/socket", self.dir.path().display()).into()
    }
}

impl Drop for RemoteDisk {
    fn drop(&mut self) {
        let _ = self.server.kill();
        let _ = self.server.wait();
    }
}
