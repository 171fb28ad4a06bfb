//! The programs that `scripts/lib/deps.sh` has fetched.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

pub(crate) const HINT: &str = "scripts/test or scripts/demo fetches it";

pub fn dir() -> Result<PathBuf> {
    let var = |name| env::var_os(name).filter(|value| !value.is_empty());
    if let Some(dir) = var("PAGEPRESS_CACHE") {
        return Ok(dir.into());
    }
    let caches = var("XDG_CACHE_HOME")
        .map(PathBuf::from)
        .or_else(|| Some(Path::new(&var("HOME")?).join(".cache")));
    Ok(caches.context("HOME is not set")?.join("pagepress"))
}

/// Runs a program on the host, from the cache or else from `PATH`.
pub fn command(name: &str) -> Result<Command> {
    Ok(Command::new(find("bin", name)?))
}

/// The executable itself, never a wrapper script.
pub fn program(name: &str) -> Result<PathBuf> {
    Ok(find("programs", name)?.canonicalize()?)
}

fn find(folder: &str, name: &str) -> Result<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    std::iter::once(dir()?.join(folder))
        .chain(env::split_paths(&path))
        .map(|dir| dir.join(name))
        .find(|path| path.is_file())
        .with_context(|| format!("{name} is missing; {HINT}"))
}

/// The shared libraries that `program` loads, its loader among them.
pub fn libraries(program: &Path) -> Result<Vec<PathBuf>> {
    let mut ldd = Command::new("ldd");
    let packages = dir()?.canonicalize()?.join("packages");
    if let Some(root) = program
        .ancestors()
        .find(|dir| dir.parent() == Some(&packages))
    {
        let dirs = [
            "usr/lib/x86_64-linux-gnu",
            "lib/x86_64-linux-gnu",
            "usr/lib",
            "usr/lib/x86_64-linux-gnu/ceph",
        ];
        ldd.env(
            "LD_LIBRARY_PATH",
            env::join_paths(dirs.map(|dir| root.join(dir)))?,
        );
    }
    // ldd fails on a static program or a script, and rightly lists nothing.
    let listing = String::from_utf8(ldd.arg(program).output().context("running ldd")?.stdout)?;
    ensure!(
        !listing.contains("not found"),
        "{} lacks libraries:\n{listing}",
        program.display()
    );
    Ok(listing
        .lines()
        .filter_map(|line| Some(line[line.find('/')?..].rsplit_once(" (")?.0.into()))
        .collect())
}
