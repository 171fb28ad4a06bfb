//! The Debian packages, built from this checkout with the daemon under test.

use std::path::Path;

use anyhow::Result;
use tempfile::{NamedTempFile, TempDir};

use crate::host::built::{self, checkout};
use crate::host::command::{isolated, run};

/// A folder with both packages, and a later revision of each in `next/`.
pub fn build() -> Result<TempDir> {
    let dir = tempfile::tempdir()?;
    for (folder, revision) in [("", "1"), ("next", "2")] {
        let mut package = isolated(checkout().join("scripts/package"))?;
        run(package
            .arg(dir.path().join(folder))
            .arg(built::daemon()?)
            .arg(revision))?
        .text()?;
    }
    Ok(dir)
}

/// `dir` with our test programs added, for [`crate::guest::Builder::carrying`].
pub fn archive(dir: &Path) -> Result<NamedTempFile> {
    for name in ["front-end", "guest-load"] {
        std::fs::copy(built::program(name)?, dir.join(name))?;
    }
    let archive = NamedTempFile::new()?;
    run(isolated("tar")?
        .arg("-cf")
        .arg(archive.path())
        .arg("-C")
        .arg(dir)
        .arg("."))?
    .text()?;
    Ok(archive)
}

/// Unpacks that archive in the guest's working folder.
pub const UNLOAD: &str = "udevadm settle; tar -xf /dev/disk/by-id/virtio-cargo --no-same-owner";
