//! Keeping paths out of other users' reach.
//!
//! Whoever controls a directory can put something else in place of what it holds.
//! So every directory and link on the way to a file must be root's or our own.

use std::fs::{self, DirBuilder, File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::Path;

use rustix::fs::{Mode, OFlags};
use rustix::process::geteuid;

/// Refuses `path` if another user could redirect it. What is missing of it passes.
pub fn check_way_to(path: &Path) -> io::Result<()> {
    // In a user namespace, root's files belong to whichever id stands for it.
    let trusted = [0, geteuid().as_raw(), fs::metadata("/")?.uid()];
    let path = std::path::absolute(path)?;
    let resolved = path
        .ancestors()
        .skip(1)
        .find_map(|dir| dir.canonicalize().ok())
        .unwrap_or_default();
    for step in path.ancestors().skip(1).chain(resolved.ancestors()) {
        let Ok(meta) = fs::symlink_metadata(step) else {
            continue;
        };
        if !trusted.contains(&meta.uid()) {
            return Err(refusal(format!(
                "{} belongs to another user",
                step.display()
            )));
        } else if meta.is_dir() && meta.mode() & 0o1002 == 0o002 {
            return Err(refusal(format!("any user can write to {}", step.display())));
        }
    }
    Ok(())
}

/// Makes a directory, and those above it, for this user alone.
pub fn create_dir(path: &Path) -> io::Result<()> {
    create_dir_with(path, 0o700)
}

pub fn create_dir_with(path: &Path, mode: u32) -> io::Result<()> {
    check_way_to(path)?;
    DirBuilder::new().recursive(true).mode(mode).create(path)?;
    // Another user may have made a missing one first.
    check_way_to(path)
}

/// Opens what must be our own, and no symbolic link.
pub fn open(path: &Path, flags: OFlags) -> io::Result<File> {
    check_way_to(path)?;
    // A trailing slash would make the kernel follow a link.
    let path = path.components().as_path();
    // Without NONBLOCK, a FIFO in its place would hang the start.
    let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC | OFlags::NONBLOCK;
    let file = match rustix::fs::open(path, flags, Mode::RUSR | Mode::WUSR) {
        Ok(file) => File::from(file),
        Err(_) if path.is_symlink() => return Err(refusal("it is a symbolic link".to_owned())),
        Err(error) => return Err(error.into()),
    };
    check_ours(&file.metadata()?)?;
    Ok(file)
}

fn check_ours(meta: &Metadata) -> io::Result<()> {
    if meta.uid() != geteuid().as_raw() {
        Err(refusal("it belongs to another user".to_owned()))
    } else if meta.is_dir() && meta.mode() & 0o002 != 0 {
        Err(refusal("any user can write to it".to_owned()))
    } else {
        Ok(())
    }
}

/// Takes away any access that others have to a regular file.
pub fn hide(file: &File) -> io::Result<()> {
    let meta = file.metadata()?;
    if meta.is_file() && meta.mode() & 0o077 != 0 {
        file.set_permissions(Permissions::from_mode(0o600))?;
    }
    Ok(())
}

fn refusal(cause: String) -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, cause)
}
