//! A disk as if across a network: nbdkit serves an image, and delays each read.
//!
//! QEMU's own throttle limits only the rate of requests, and so delays none for a guest that is slower than that.

use std::path::{Path, PathBuf};

use anyhow::Result;
use pagepress_tests::host::cache;
use pagepress_tests::host::server::Server;
use tempfile::TempDir;

pub const DELAY: &str = "1ms";

pub fn serve(image: &Path) -> Result<Server> {
    let parts = cache::dir()?.join("packages/nbdkit/usr/lib/x86_64-linux-gnu/nbdkit");
    let mut command = cache::command("nbdkit")?;
    command
        .args(["--exit-with-parent", "--readonly"])
        .args(["--unix", "socket", "--pidfile", "pid", "--filter"])
        .arg(parts.join("filters/nbdkit-delay-filter.so"))
        .arg(parts.join("plugins/nbdkit-file-plugin.so"))
        .arg(image)
        .arg(format!("delay-read={DELAY}"));
    let dir = TempDir::with_prefix("pagepress-nbd-")?;
    Server::spawn("nbdkit", &mut command, dir)
}

/// What QEMU takes in place of a file's name.
pub fn address(disk: &Server) -> PathBuf {
    format!("nbd:unix:{}", disk.socket().display()).into()
}
