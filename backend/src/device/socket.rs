//! A listening socket that is only ever made where nothing else is.

use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::{fs, io};

use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, connect, socket_with};

#[derive(Debug, thiserror::Error)]
pub enum SocketError {
    #[error("socket {} is in use by another process", .0.display())]
    InUse(PathBuf),
    #[error("{} exists and is not a socket", .0.display())]
    NotASocket(PathBuf),
    #[error("cannot listen on {}: {}", .0.display(), .1)]
    Io(PathBuf, io::Error),
}

/// Removes its file on drop.
pub struct Socket {
    pub listener: UnixListener,
    pub path: PathBuf,
    inode: u64,
}

impl Socket {
    /// Replaces a stale socket, and refuses a live one.
    pub fn bind(path: &Path) -> Result<Self, SocketError> {
        let failed = |error: io::Error| SocketError::Io(path.to_owned(), error);
        match fs::symlink_metadata(path) {
            Err(_) => {}
            Ok(meta) if !meta.file_type().is_socket() => {
                return Err(SocketError::NotASocket(path.to_owned()));
            }
            Ok(_) => match knock(path) {
                Ok(()) | Err(Errno::AGAIN) => return Err(SocketError::InUse(path.to_owned())),
                Err(Errno::CONNREFUSED) => fs::remove_file(path).map_err(failed)?,
                Err(error) => return Err(failed(error.into())),
            },
        }
        let listener = UnixListener::bind(path).map_err(failed)?;
        let inode = fs::symlink_metadata(path).map_err(failed)?.ino();
        Ok(Self {
            listener,
            path: path.to_owned(),
            inode,
        })
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|meta| meta.ino() == self.inode) {
            // One that stays is stale, and is replaced at the next start.
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Connects without waiting for a listener whose backlog is full.
fn knock(path: &Path) -> Result<(), Errno> {
    let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
    let socket = socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    connect(socket, &SocketAddrUnix::new(path)?)
}
