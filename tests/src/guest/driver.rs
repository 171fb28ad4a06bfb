//! The guest driver, built from this checkout for a test kernel.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::{Result, ensure};
use tempfile::TempDir;

use super::kernel::Kernel;
use crate::host::cache;

/// What a guest swaps through.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Driver {
    /// The kernel's virtio_blk.
    Stock,
    /// `pagepress.ko`.
    Module,
}

pub fn source_dir() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../guest-driver")
}

/// `pagepress.ko` for `kernel`, built once in a process. Any warning under `W=1` is an error.
pub fn module(kernel: &Kernel) -> Result<Vec<u8>> {
    static BUILT: Mutex<BTreeMap<PathBuf, Vec<u8>>> = Mutex::new(BTreeMap::new());
    let mut built = BUILT
        .lock()
        .unwrap_or_else(|poisoned| poisoned.into_inner());
    if !built.contains_key(&kernel.dir) {
        built.insert(kernel.dir.clone(), build(kernel)?);
    }
    Ok(built[&kernel.dir].clone())
}

/// Builds from what `make install` gives DKMS, which shows that to be complete.
fn build(kernel: &Kernel) -> Result<Vec<u8>> {
    let root = TempDir::with_prefix("pagepress-module-")?;
    make(
        &source_dir(),
        kernel,
        &["install", &format!("DESTDIR={}", root.path().display())],
    )?;
    let source = root
        .path()
        .join(concat!("usr/src/pagepress-", env!("CARGO_PKG_VERSION")));
    // Debug information would only take up the guest's RAM.
    make(&source, kernel, &["-j4", "W=1", "KCFLAGS=-Werror -g0"])?;
    Ok(fs::read(source.join("pagepress.ko"))?)
}

fn make(dir: &Path, kernel: &Kernel, args: &[&str]) -> Result<()> {
    let output = cache::command("make")?
        .env(
            "LD_LIBRARY_PATH",
            kernel.dir.join("headers/usr/lib/x86_64-linux-gnu"),
        )
        .arg("-C")
        .arg(dir)
        .arg(format!("KDIR={}", kernel.dir.join("build").display()))
        .args(args)
        .output()?;
    let errors = String::from_utf8_lossy(&output.stderr);
    let warned = errors
        .lines()
        .any(|line| line.contains("WARNING") || line.contains(": warning"));
    ensure!(
        output.status.success() && !warned,
        "make for Linux {} said:\n{errors}",
        kernel.series
    );
    Ok(())
}
