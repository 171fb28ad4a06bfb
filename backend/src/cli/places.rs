//! Where a VM's state and spill go when no flag says. Both follow from the socket's
//! path alone, so the same command finds them again.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::Failure;
use crate::private;

pub fn vm_name(socket: &Path) -> String {
    socket
        .file_stem()
        .unwrap_or_default()
        .to_string_lossy()
        .into_owned()
}

pub fn state_dir(socket: &Path) -> Result<PathBuf, Failure> {
    let user = rustix::process::geteuid().as_raw();
    Ok(PathBuf::from(format!(
        "/dev/shm/pagepress-{user}/{}",
        unique_name(socket)?
    )))
}

pub fn spill(socket: &Path) -> Result<PathBuf, Failure> {
    let base = (std::env::var_os("XDG_STATE_HOME")
        .map(PathBuf::from)
        .filter(|dir| dir.is_absolute()))
    .or_else(|| Some(std::env::home_dir()?.join(".local/state")))
    .ok_or("there is no home folder to put the spill in; pass --spill")?;
    let dir = base.join("pagepress");
    private::create_dir(&dir)
        .map_err(|error| format!("cannot create {} for the spill: {error}", dir.display()))?;
    Ok(dir.join(format!("{}.spill", unique_name(socket)?)))
}

/// The socket's name, and a hash to tell apart sockets of one name in two folders.
fn unique_name(socket: &Path) -> Result<String, Failure> {
    let socket = socket
        .canonicalize()
        .map_err(|error| format!("cannot resolve {}: {error}", socket.display()))?;
    Ok(format!(
        "{}-{:08x}",
        vm_name(&socket),
        crc32fast::hash(socket.as_os_str().as_bytes())
    ))
}
