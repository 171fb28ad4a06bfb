//! Secrets that an operator keeps in files, and the keys that are derived from them.

use std::fs::{File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use ring::hkdf::{HKDF_SHA256, Prk, Salt};
use ring::rand::{SecureRandom, SystemRandom};

const MIN_LEN: usize = 32;
const MAX_LEN: usize = 64 << 10;

#[derive(Clone)]
pub struct Secret(Prk);

impl Secret {
    pub fn new(bytes: &[u8]) -> Self {
        Self(Salt::new(HKDF_SHA256, b"pagepress").extract(bytes))
    }

    pub fn read(path: &Path) -> io::Result<Self> {
        // Without NONBLOCK, a FIFO in its place would hang the start.
        let file = (OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK)).open(path)?;
        let status = file.metadata()?;
        // systemd lets a service at its credentials through an ACL, which shows as the group's bits.
        let is_credential =
            std::env::var_os("CREDENTIALS_DIRECTORY").is_some_and(|dir| path.starts_with(dir));
        if !status.is_file() {
            return Err(io::Error::other("it is not a file"));
        } else if status.mode() & 0o077 != 0 && !is_credential {
            return Err(io::Error::other(format!(
                "its mode is {:04o}, so other users may know it; it must be 0600",
                status.mode() & 0o777
            )));
        }
        let mut bytes = Vec::new();
        match file.take(MAX_LEN as u64 + 1).read_to_end(&mut bytes)? {
            MIN_LEN..=MAX_LEN => Ok(Self::new(&bytes)),
            len @ ..MIN_LEN => Err(io::Error::other(format!(
                "it has {len} bytes, and needs at least {MIN_LEN}"
            ))),
            _ => Err(io::Error::other("it is too large to be a key")),
        }
    }

    /// A file that is missing is made, and is on the disk when this returns.
    pub fn read_or_make(path: &Path) -> io::Result<Self> {
        if path.symlink_metadata().is_err() {
            // One that a crash had left empty would stop every later start.
            let mut draft = path.as_os_str().to_owned();
            draft.push(format!(".{:016x}", u64::from_ne_bytes(random()?)));
            let mut file =
                (OpenOptions::new().write(true).create_new(true).mode(0o600)).open(&draft)?;
            let made = (random::<MIN_LEN>())
                .and_then(|bytes| file.write_all(&bytes))
                .and_then(|()| file.sync_all())
                .and_then(|()| std::fs::hard_link(&draft, path));
            std::fs::remove_file(&draft)?;
            // Another daemon may have made it first.
            made.or_else(|error| path.exists().then_some(()).ok_or(error))?;
            sync_folder_of(path)?;
        }
        Self::read(path)
    }

    /// Each purpose and salt gives a key that says nothing of the others.
    pub fn derive(&self, purpose: &str, salt: &[u8]) -> [u8; 32] {
        let mut key = [0; 32];
        (self
            .0
            .expand(&[purpose.as_bytes(), &[0], salt], HKDF_SHA256))
        .and_then(|material| material.fill(&mut key))
        .expect("HKDF gives one hash's worth");
        key
    }
}

/// Makes a new file's name outlast a crash of the host.
pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    File::open(path.parent().unwrap_or(&path))?.sync_data()
}

pub fn random<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    SystemRandom::new()
        .fill(&mut bytes)
        .map_err(|_| io::Error::other("the kernel gave no random bytes"))?;
    Ok(bytes)
}
