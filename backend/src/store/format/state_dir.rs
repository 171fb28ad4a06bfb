//! The state directory and the files in it.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;

use super::header::{self, Header};
use super::label::{self, Label};
use crate::store::error::{OpenError, failed_to};
use crate::sys::{files, safe_paths};

pub const HEADER: &str = "header";
pub const TABLE: &str = "table";
/// A larger table, for the moment that it takes to make one.
pub const NEXT_TABLE: &str = "table.next";
pub const ZONES: &str = "zones";
pub const DICTIONARIES: &str = "dictionaries";
pub const SEGMENTS: &str = "segments";
pub const MARKS: &str = "marks";
/// Another store, which lasts only as long as the process.
pub const CACHE_FOLDER: &str = "cached-blocks";

#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Mode {
    Serve,
    /// Files are opened for reading only, so what recovery would mend stays as it is.
    Inspect,
}

impl Mode {
    pub fn flags(self) -> OFlags {
        match self {
            Self::Serve => OFlags::RDWR | OFlags::CREATE,
            Self::Inspect => OFlags::RDONLY,
        }
    }
}

/// A state directory that no other process has open.
pub struct StateDir {
    pub path: PathBuf,
    pub mode: Mode,
    dir: File,
}

impl StateDir {
    /// Locks the directory. To serve, it is made first if it is missing.
    pub fn lock(path: &Path, mode: Mode) -> Result<Self, OpenError> {
        if mode == Mode::Serve && !path.is_symlink() {
            safe_paths::create_dir(path).map_err(failed_to("create the state directory", path))?;
        }
        let failed = failed_to("use the state directory", path);
        let dir = safe_paths::open(path, OFlags::DIRECTORY).map_err(&failed)?;
        lock(&dir, "state directory", path)?;
        Ok(Self {
            path: path.canonicalize().map_err(failed)?,
            mode,
            dir,
        })
    }

    pub fn is_in_ram(&self) -> bool {
        files::is_in_ram(&self.dir)
    }

    /// The header, or `None` if no store was ever completed here.
    pub fn read_header(&self) -> Result<Option<Header>, OpenError> {
        let path = self.path.join(HEADER);
        let label = match self.len(HEADER) {
            None => Label::Blank,
            Some(_) => read_label(&path).map_err(failed_to("read", &path))?,
        };
        match label {
            Label::Blank
                if [TABLE, ZONES, SEGMENTS, DICTIONARIES]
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
        self.path
            .join(name)
            .symlink_metadata()
            .ok()
            .map(|meta| meta.len())
    }

    /// Opens a file. To serve, it is made if it is missing, and made private.
    pub fn file(&self, name: &str) -> Result<File, OpenError> {
        let path = self.path.join(name);
        let file = safe_paths::open(&path, self.mode.flags()).map_err(failed_to("open", &path))?;
        if self.mode == Mode::Serve {
            safe_paths::hide(&file).map_err(failed_to("protect", &path))?;
        }
        Ok(file)
    }

    pub fn bad(&self, cause: &'static str) -> OpenError {
        OpenError::BadState {
            path: self.path.clone(),
            cause,
        }
    }
}

/// Removes the store in `path`, if there is one, and nothing else.
pub fn delete(path: &Path) -> Result<(), OpenError> {
    if path.symlink_metadata().is_err() {
        return Ok(());
    }
    let dir = StateDir::lock(path, Mode::Inspect)?;
    let names = [TABLE, ZONES, DICTIONARIES, SEGMENTS, MARKS, HEADER];
    (names.iter().filter(|name| dir.len(name).is_some()))
        .try_for_each(|name| fs::remove_file(path.join(name)))
        .map_err(failed_to("empty", path))?;
    // It is of no use, but does no harm.
    let _ = fs::remove_dir(path);
    Ok(())
}

fn read_label(path: &Path) -> io::Result<Label> {
    label::read(&safe_paths::open(path, OFlags::RDONLY)?, &header::MAGIC)
}

/// Whether `dir` may still hold the store with this id. It need not be locked.
pub fn may_hold_store(dir: &Path, id: u64) -> bool {
    match read_label(&dir.join(HEADER)) {
        Ok(Label::Sound(body)) => {
            Header::parse(&body).is_none_or(|header| header.ready && header.id == id)
        }
        Ok(label) => label != Label::Blank,
        Err(error) => error.kind() != io::ErrorKind::NotFound,
    }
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
