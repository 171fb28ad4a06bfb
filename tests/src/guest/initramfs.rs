//! The guest's root file system, as a cpio archive.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::host::{built, cache};

const DIRECTORY: u32 = libc::S_IFDIR | 0o755;
const FILE: u32 = libc::S_IFREG | 0o755;

/// Modes and contents by path. A folder sorts before what it holds, as the kernel needs.
#[derive(Default)]
pub struct Initramfs(BTreeMap<PathBuf, (u32, Vec<u8>)>);

impl Initramfs {
    /// Adds an executable file and the folders above it.
    pub fn file(&mut self, path: impl AsRef<Path>, contents: Vec<u8>) {
        let path = Path::new("/").join(path);
        for dir in path.ancestors().skip(1) {
            self.0.insert(dir.into(), (DIRECTORY, Vec::new()));
        }
        self.0.insert(path, (FILE, contents));
    }

    /// Copies a host file into `dir`, under its own name.
    pub fn copy_into(&mut self, dir: &str, source: &Path) -> Result<PathBuf> {
        let path = Path::new(dir).join(source.file_name().context("a file has a name")?);
        self.file(&path, read(source)?);
        Ok(path)
    }

    /// Copies a host program to `/bin/name`, and its libraries to where the loader looks.
    pub fn program(&mut self, name: &str, source: &Path) -> Result<()> {
        self.file(Path::new("/bin").join(name), read(source)?);
        for library in cache::libraries(source)? {
            let dir = if library.starts_with("/lib64") {
                "/lib64"
            } else {
                "/lib"
            };
            self.copy_into(dir, &library)?;
        }
        Ok(())
    }

    /// The same for busybox, dmsetup, or a program of this workspace, in an arm64 guest.
    pub fn arm64_program(&mut self, name: &str) -> Result<()> {
        let fetched = cache::dir()?.join("arm64");
        for library in fs::read_dir(fetched.join("lib")).context(cache::HINT)? {
            self.copy_into("/lib", &library?.path())?;
        }
        let source = match name {
            "busybox" | "dmsetup" => fetched.join("bin").join(name),
            _ => built::for_arm64(name)?,
        };
        self.copy_into("/bin", &source).map(drop)
    }

    pub fn write(&self, path: &Path) -> Result<()> {
        let mut out = BufWriter::new(File::create(path)?);
        for (path, (mode, contents)) in &self.0 {
            write_entry(&mut out, &format!(".{}", path.display()), *mode, contents)?;
        }
        write_entry(&mut out, "TRAILER!!!", 0, &[])?;
        Ok(out.flush()?)
    }
}

fn read(path: &Path) -> Result<Vec<u8>> {
    fs::read(path).with_context(|| format!("reading {}", path.display()))
}

/// The "newc" format: thirteen numbers in hex, then name and contents, each padded to four bytes.
fn write_entry(out: &mut impl Write, name: &str, mode: u32, contents: &[u8]) -> Result<()> {
    let (links, size, name_size) = (1, contents.len(), name.len() + 1);
    let numbers = [
        0,
        mode as usize,
        0,
        0,
        links,
        0,
        size,
        0,
        0,
        0,
        0,
        name_size,
        0,
    ];
    let head = format!(
        "070701{}{name}\0",
        numbers.map(|n| format!("{n:08x}")).concat()
    );
    for part in [head.as_bytes(), contents] {
        out.write_all(part)?;
        out.write_all(&[0; 3][..part.len().next_multiple_of(4) - part.len()])?;
    }
    Ok(())
}
