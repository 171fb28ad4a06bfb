//! The label at the start of the state header and of the spill.
//!
//! ```text
//! magic (16) | version (4) | body length (4) | CRC-32 of the body (4) | body
//! ```
//!
//! It is kept twice, so that it survives damage to one copy and a crash while one
//! is written. Magic and version stay where they are in every version.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::sys::files::read_up_to;

/// The version of the state directory's and the spill's format. Each version only adds
/// kinds of record to the one before. So opening an older store takes no more than writing
/// its labels anew, and a crash may leave any of their copies at either version.
pub const VERSION: u32 = 2;
/// Room for one copy: a path of any length and a few fields.
const COPY_SIZE: usize = 8192;
pub const LABEL_SIZE: usize = 2 * COPY_SIZE;

pub type Magic = [u8; 16];

#[derive(FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
struct Prefix {
    magic: Magic,
    version: U32,
    len: U32,
    checksum: U32,
}

#[derive(Debug, Eq, PartialEq)]
pub enum Label {
    /// The file is empty.
    Blank,
    Sound(Vec<u8>),
    UnknownVersion(u32),
    /// Somebody else's file, or damaged past telling.
    Foreign,
}

pub fn read(file: &File, magic: &Magic) -> io::Result<Label> {
    let mut bytes = vec![0; LABEL_SIZE];
    if read_up_to(file, &mut bytes, 0)? == 0 {
        return Ok(Label::Blank);
    }
    let mut verdict = Label::Foreign;
    for copy in bytes.chunks(COPY_SIZE) {
        let Ok((prefix, rest)) = Prefix::ref_from_prefix(copy) else {
            continue;
        };
        let body = rest.get(..prefix.len.get() as usize);
        if prefix.magic != *magic {
            continue;
        } else if !(1..=VERSION).contains(&prefix.version.get()) {
            // Even one such copy may be a later version's work, half done.
            return Ok(Label::UnknownVersion(prefix.version.get()));
        } else if let (Some(body), Label::Foreign) = (body, &verdict)
            && crc32fast::hash(body) == prefix.checksum.get()
        {
            verdict = Label::Sound(body.to_vec());
        }
    }
    Ok(verdict)
}

/// Writes the label, unless both its copies are there already, at today's version.
pub fn update(file: &File, magic: &Magic, body: &[u8]) -> io::Result<()> {
    let mut bytes = vec![0; LABEL_SIZE];
    read_up_to(file, &mut bytes, 0)?;
    match bytes == copy_of(magic, body)?.repeat(2) {
        true => Ok(()),
        false => write(file, magic, body),
    }
}

pub fn write(file: &File, magic: &Magic, body: &[u8]) -> io::Result<()> {
    let copy = copy_of(magic, body)?;
    file.write_all_at(&copy, 0)?;
    file.write_all_at(&copy, COPY_SIZE as u64)
}

fn copy_of(magic: &Magic, body: &[u8]) -> io::Result<Vec<u8>> {
    let prefix = Prefix {
        magic: *magic,
        version: VERSION.into(),
        len: (body.len() as u32).into(),
        checksum: crc32fast::hash(body).into(),
    };
    let mut copy = [prefix.as_bytes(), body].concat();
    if copy.len() > COPY_SIZE {
        return Err(io::ErrorKind::InvalidFilename.into());
    }
    copy.resize(COPY_SIZE, 0);
    Ok(copy)
}
