//! The state directory and the files in it.

use std::fs::{DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, Mode, OFlags, fstatfs, openat, statat};

use super::error::{OpenError, failed_to};
use super::header::{self, Header};
use super::label::{self, Label};

pub const HEADER: &str = "header";
pub const TABLE: &str = "table";
pub const ZONES: &str = "zones";
pub const SEGMENTS: &str = "segments";

/// A state directory that no other process has open.
pub struct StateDir {
    pub path: PathBuf,
    dir: File,
}

impl StateDir {
    /// Locks the directory, making it first if it is missing.
    pub fn lock(path: &Path) -> Result<Self, OpenError> {
        create_private_dir(path).map_err(failed_to("create the state directory", path))?;
        let failed = failed_to("open the state directory", path);
        let dir = File::open(path).map_err(&failed)?;
        lock(&dir, "state directory", path)?;
        Ok(Self {
            path: path.canonicalize().map_err(failed)?,
            dir,
        })
    }

    pub fn is_in_ram(&self) -> bool {
        fstatfs(&self.dir).is_ok_and(|filesystem| filesystem.f_type == libc::TMPFS_MAGIC)
    }

    /// The header, or `None` if no store was ever completed here.
    pub fn read_header(&self) -> Result<Option<Header>, OpenError> {
        let path = self.path.join(HEADER);
        let label = match self.len(HEADER) {
            None => Label::Blank,
            Some(_) => label::read(&self.file(HEADER)?, &header::MAGIC)
                .map_err(failed_to("read", &path))?,
        };
        match label {
            Label::Blank
                if [TABLE, ZONES, SEGMENTS]
                    .iter()
                    .all(|name| self.len(name).is_none()) =>
            {
                Ok(None)
            }
            Label::Blank => Err(self.bad("its header is missing")),
            Label::Foreign => Err(self.bad("its header is unreadable")),
            Label::UnknownVersion(found) => Err(OpenError::UnknownVersion { path, found }),
            Label::Sound(body) => {
                let header = Header::parse(&body).ok_or(self.bad("its header is malformed"))?;
                Ok(Some(header).filter(|header| header.ready))
            }
        }
    }

    /// The length of a file, if it exists.
    pub fn len(&self, name: &str) -> Option<u64> {
        statat(&self.dir, name, AtFlags::SYMLINK_NOFOLLOW)
            .ok()
            .map(|stat| stat.st_size as u64)
    }

    /// Opens a file, making it if it is missing.
    pub fn file(&self, name: &str) -> Result<File, OpenError> {
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        match openat(&self.dir, name, flags, Mode::RUSR | Mode::WUSR) {
            Ok(file) => Ok(file.into()),
            Err(error) => Err(failed_to("open", &self.path.join(name))(error.into())),
        }
    }

    pub fn bad(&self, cause: &'static str) -> OpenError {
        OpenError::BadState {
            path: self.path.clone(),
            cause,
        }
    }
}

/// Whether `dir` may still hold the store with this id. It need not be locked.
pub fn may_hold_store(dir: &Path, id: u64) -> bool {
    match File::open(dir.join(HEADER)).and_then(|file| label::read(&file, &header::MAGIC)) {
        Ok(Label::Sound(body)) => Header::parse(&body).is_none_or(|header| header.id == id),
        Ok(label) => label != Label::Blank,
        Err(error) => error.kind() != io::ErrorKind::NotFound,
    }
}

pub fn create_private_dir(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Takes the lock that marks `file` as in use, for as long as it is open.
pub fn lock(file: &File, what: &'static str, path: &Path) -> Result<(), OpenError> {
    file.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => OpenError::InUse {
            what,
            path: path.to_owned(),
        },
        TryLockError::Error(error) => failed_to("lock", path)(error),
    })
}
