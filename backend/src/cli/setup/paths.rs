//! Where a VM's files go when no setting says.
//!
//! Without folders to put them in, they follow from the socket's path alone, so the
//! same command finds them again.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use crate::control::{Failure, SealedPath};
use crate::store;
use crate::sys::files::is_block_device;

/// With a folder such as `/run/pagepress`, a socket's path then stays under 108 bytes.
const MAX_FILE_NAME: usize = 48;

pub fn vm_name(socket: &Path) -> String {
    socket
        .file_stem()
        .unwrap_or_default()
        .to_string_lossy()
        .into_owned()
}

/// A name that is safe in a path, and differs for each VM. A plain one stays as it is.
pub fn file_name(vm: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    if vm.chars().all(is_plain) && !vm.starts_with(['.', '-']) && vm.len() <= MAX_FILE_NAME {
        return vm.to_owned();
    }
    let readable = vm
        .chars()
        .map(|c| if c.is_ascii_alphanumeric() { c } else { '_' });
    let readable: String = readable.take(MAX_FILE_NAME - 9).collect();
    format!("{readable}+{:08x}", crc32fast::hash(vm.as_bytes()))
}

pub fn state_root() -> PathBuf {
    PathBuf::from(format!(
        "/dev/shm/pagepress-{}",
        rustix::process::geteuid().as_raw()
    ))
}

pub fn spill_root() -> Result<PathBuf, Failure> {
    // The sandbox hides the user database from a reload.
    static HOME: LazyLock<Option<PathBuf>> = LazyLock::new(std::env::home_dir);
    let base = (std::env::var_os("XDG_STATE_HOME")
        .map(PathBuf::from)
        .filter(|dir| dir.is_absolute()))
    .or_else(|| Some(HOME.as_ref()?.join(".local/state")))
    .ok_or("there is no home folder to put the spill in; pass --spill")?;
    Ok(base.join("pagepress"))
}

/// Beside the spill, if that is a file.
pub fn sealed(store: &store::Options) -> PathBuf {
    match store
        .spill
        .as_ref()
        .filter(|spill| !is_block_device(&spill.path))
    {
        Some(spill) => {
            let mut path = spill.path.clone().into_os_string();
            path.push(".sealed");
            path.into()
        }
        None => store.state_dir.join(SealedPath::IN_STATE),
    }
}

/// The socket's name, and a hash to tell apart sockets of one name in two folders.
pub fn unique_name(socket: &Path) -> String {
    let dir = folder_of(socket);
    // A folder that is missing is reported when the socket is bound.
    let socket = dir
        .canonicalize()
        .unwrap_or(dir)
        .join(socket.file_name().unwrap_or_default());
    format!(
        "{}-{:08x}",
        vm_name(&socket),
        crc32fast::hash(socket.as_os_str().as_bytes())
    )
}

pub fn folder_of(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    path.parent().unwrap_or(&path).to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_gives_one_plain_file_name_of_its_own() {
        assert_eq!(file_name("web-1.example"), "web-1.example");
        let names = [
            "..",
            ".",
            "a/b",
            "a b",
            "a_b",
            "-rf",
            "ü\n$(x)",
            &"x".repeat(300),
            &"x".repeat(301),
        ];
        let files: std::collections::BTreeSet<_> = names.map(file_name).into();
        assert_eq!(files.len(), names.len());
        for file in files {
            assert!(
                file.len() <= MAX_FILE_NAME && !file.starts_with(['.', '-']),
                "{file}"
            );
            assert!(
                file.bytes()
                    .all(|b| b.is_ascii_alphanumeric() || b"_+".contains(&b)),
                "{file}"
            );
        }
    }
}
