//! The guest driver, built from this checkout for a test kernel.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use tempfile::TempDir;

use super::kernel::Kernel;
use crate::host::built::checkout;
use crate::host::command::{isolated, run};

/// Any warning is an error. Debug information would only take up the guest's RAM, and without
/// it a host that has `pahole` would fail to make BTF.
const FLAGS: [&str; 3] = [
    "W=1",
    "KCFLAGS=-Werror -g0",
    "CONFIG_DEBUG_INFO_BTF_MODULES=",
];

const MODULES: [&str; 2] = ["pagepress.ko", "pagepress_cache.ko"];

/// What a guest swaps through.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Driver {
    /// The kernel's virtio_blk.
    Stock,
    /// `pagepress.ko`.
    Module,
}

pub fn source_dir() -> PathBuf {
    checkout().join("guest-driver")
}

/// `pagepress.ko` for `kernel`.
pub fn module(kernel: &Kernel) -> Result<Vec<u8>> {
    kept(kernel, MODULES[0])
}

pub fn cache_module(kernel: &Kernel) -> Result<Vec<u8>> {
    kept(kernel, MODULES[1])
}

/// The cache keeps the modules until anything that they are made from changes.
fn kept(kernel: &Kernel, name: &str) -> Result<Vec<u8>> {
    let dir = kernel.dir.join("built");
    fs::create_dir_all(&dir)?;
    let lock = File::open(&dir)?;
    lock.lock()?;
    let fingerprint = fingerprint()?;
    let path = |name: &str| dir.join(format!("{fingerprint:016x}-{name}"));
    if !path(name).exists() {
        for (name, module) in MODULES.iter().zip(build(&source_dir(), kernel, &MODULES)?) {
            let draft = dir.join("draft");
            fs::write(&draft, module)?;
            fs::rename(draft, path(name))?;
        }
    }
    Ok(fs::read(path(name))?)
}

/// A hash of the sources, the flags and the compiler.
fn fingerprint() -> Result<u64> {
    let mut sources = Vec::new();
    for entry in fs::read_dir(source_dir())?.chain(fs::read_dir(source_dir().join("cache"))?) {
        let entry = entry?;
        if entry.path().is_file() {
            sources.push((entry.file_name(), fs::read(entry.path())?));
        }
    }
    sources.sort();
    let compiler = run(isolated("gcc")?.arg("--version"))?.text()?;
    let mut hasher = DefaultHasher::new();
    (sources, FLAGS, compiler, env!("CARGO_PKG_VERSION")).hash(&mut hasher);
    Ok(hasher.finish())
}

/// Builds from what `make install` gives DKMS, which shows that to be complete.
pub fn build(source: &Path, kernel: &Kernel, names: &[&str]) -> Result<Vec<Vec<u8>>> {
    let root = TempDir::with_prefix("pagepress-module-")?;
    let mut install = isolated("make")?;
    run(install
        .arg("-C")
        .arg(source)
        .args(["install", &format!("DESTDIR={}", root.path().display())]))?
    .text()?;
    let source = root
        .path()
        .join(concat!("usr/src/pagepress-", env!("CARGO_PKG_VERSION")));
    make(&source, kernel, &[&["-j4"], &FLAGS[..]].concat())?;
    (names.iter().map(|name| Ok(fs::read(source.join(name))?))).collect()
}

fn make(dir: &Path, kernel: &Kernel, args: &[&str]) -> Result<()> {
    // A kernel from another suite brings its own.
    let own = kernel.dir.join("make");
    let mut make;
    if own.exists() {
        make = isolated(own)?;
    } else {
        make = isolated("make")?;
        make.env(
            "LD_LIBRARY_PATH",
            kernel.dir.join("headers/usr/lib/x86_64-linux-gnu"),
        );
        make.arg(format!("KDIR={}", kernel.dir.join("build").display()));
    }
    let output = make.current_dir(dir).args(args).output()?;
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
