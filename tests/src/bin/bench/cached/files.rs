//! The disk that the programs read, which the cache keeps.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use pagepress_tests::capture::orders;
use pagepress_tests::host::cache;
use pagepress_tests::host::command::{isolated, run};
use tempfile::TempDir;

/// Of each tree and each database: twice the RAM.
pub const BYTES: u64 = 512 << 20;
const BLOCK: u64 = 4096;

/// The trees `source/` and `noise/`, and the databases `source.db` and `noise.db`. The second of
/// each has the shape of the first, and random bytes.
pub fn image() -> Result<PathBuf> {
    let disks = cache::dir()?.join("disks");
    let image = disks.join("files.img");
    if !image.exists() {
        eprintln!("Making the disk of files");
        let scratch = TempDir::new_in(&disks)?;
        let [linux, root, draft] = ["linux", "root", "image"].map(|name| scratch.path().join(name));
        fs::create_dir(&linux)?;
        // The graphics drivers are mostly generated, and compress far better than other source.
        let mut tar = isolated("tar")?;
        tar.args(["--strip-components=1", "--exclude=drivers/gpu", "-C"])
            .arg(&linux);
        run(tar.arg("-xf").arg(disks.join("linux.tar.xz")))?
            .text()
            .context("scripts/bench fetches it")?;
        copy_tree(&linux, Path::new(""), &root, &mut { BYTES })?;
        make_databases(scratch.path(), &root)?;
        let mut mke2fs = cache::command("mke2fs")?;
        mke2fs.args(["-q", "-t", "ext4", "-O", "^has_journal", "-d"]);
        run(mke2fs.arg(root).arg(&draft).arg("3G"))?.text()?;
        fs::rename(draft, &image)?;
    }
    Ok(image)
}

/// In the order of their names, until they take `left` on the disk.
fn copy_tree(linux: &Path, folder: &Path, root: &Path, left: &mut u64) -> Result<()> {
    let mut entries = fs::read_dir(linux.join(folder))?.collect::<Result<Vec<_>, _>>()?;
    entries.sort_by_key(fs::DirEntry::file_name);
    for tree in ["source", "noise"] {
        fs::create_dir_all(root.join(tree).join(folder))?;
    }
    for entry in entries {
        let path = folder.join(entry.file_name());
        if *left == 0 {
            break;
        } else if entry.file_type()?.is_dir() {
            copy_tree(linux, &path, root, left)?;
        } else if entry.file_type()?.is_file() {
            let mut bytes = fs::read(entry.path())?;
            fs::write(root.join("source").join(&path), &bytes)?;
            fastrand::Rng::with_seed(*left).fill(&mut bytes);
            fs::write(root.join("noise").join(&path), &bytes)?;
            *left = left.saturating_sub((bytes.len() as u64).next_multiple_of(BLOCK));
        }
    }
    Ok(())
}

fn make_databases(scratch: &Path, root: &Path) -> Result<()> {
    let text = orders(1, 1_600_000);
    // Its pages are about 92% full.
    let end = text[..(BYTES * 92 / 100) as usize]
        .rfind('\n')
        .context("no orders")?;
    fs::write(scratch.join("orders"), &text[..=end])?;
    let mut sqlite = cache::command("sqlite3")?;
    sqlite.current_dir(root).args([
        "-bail",
        "source.db",
        "create table orders(body)",
        ".mode ascii",
        r#".separator "\t" "\n""#,
        ".import ../orders orders",
        "attach 'noise.db' as noise",
        "create table noise.orders as select randomblob(length(body)) as body from main.orders",
    ]);
    run(&mut sqlite)?.text().map(drop)
}
