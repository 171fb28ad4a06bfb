//! The spill's file or block device: a label, the ballast, then segments.
//!
//! The ballast is one segment's worth of disk space that holds nothing. On a full
//! filesystem it is given up, so that the spill can still be cleaned.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Seek};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use memmap2::MmapMut;
use rustix::fs::{Advice, FallocateFlags, OFlags, fadvise, fallocate, fcntl_setfl};
use rustix::io::Errno;

use crate::store::error::{OpenError, failed_to};
use crate::store::format::label::{self, LABEL_SIZE, Label, Magic};
use crate::store::format::state_dir::{self, Mode, may_hold_store};
use crate::store::options::SpillOptions;
use crate::store::units::{ByteCount, ZONE_SIZE, ZoneId};
use crate::sys::files::{is_block_device, is_read_only, punch_hole, read_up_to};
use crate::sys::safe_paths;

const MAGIC: Magic = *b"pagepress spill\n";
/// Direct I/O is aligned to this, which suits every common disk.
pub const BLOCK: usize = 4096;

/// Memory that is aligned for direct I/O, and goes back to the kernel on drop.
pub fn io_buffer(len: usize) -> io::Result<MmapMut> {
    MmapMut::map_anon(len)
}

/// The buffer in `kept`, which is made on first use. `len` must be the same each time.
pub fn kept_buffer(kept: &mut Option<MmapMut>, len: usize) -> io::Result<&mut [u8]> {
    Ok(match kept {
        Some(buffer) => buffer,
        none => none.insert(io_buffer(len)?),
    })
}

/// What a spill held when it was opened.
#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Contents {
    /// This store's segments.
    Ours,
    /// Nothing that anyone needs.
    Disposable,
}

pub struct SpillFile {
    pub path: PathBuf,
    file: File,
    /// The room on a block device.
    pub device_size: Option<ByteCount>,
    direct: bool,
}

impl SpillFile {
    /// Opens and locks the spill for the store `id`, and writes nothing to it.
    pub fn open(
        options: &SpillOptions,
        id: u64,
        mode: Mode,
    ) -> Result<(Self, Contents), OpenError> {
        let (path, overwrite) = (&options.path, options.overwrite);
        let failed = failed_to("open the spill", path);
        let is_device = is_block_device(path);
        let opened = if is_device {
            open_device(path, mode)
        } else {
            safe_paths::open(path, mode.flags())
        };
        let mut file = opened.map_err(&failed)?;
        if !is_device && !file.metadata().map_err(&failed)?.is_file() {
            return Err(failed(io::Error::other(
                "it is neither a file nor a block device",
            )));
        }
        state_dir::lock(&file, "spill", path)?;
        let contents = match label::read(&file, &MAGIC).map_err(&failed)? {
            Label::Sound(body) => match body.split_first_chunk() {
                Some((owner, _)) if *owner == id.to_le_bytes() => Contents::Ours,
                Some((owner, dir)) => {
                    let state_dir = PathBuf::from(OsStr::from_bytes(dir));
                    if !overwrite && may_hold_store(&state_dir, u64::from_le_bytes(*owner)) {
                        return Err(OpenError::OthersSpill {
                            path: path.to_owned(),
                            state_dir,
                        });
                    }
                    Contents::Disposable
                }
                None => Contents::Disposable,
            },
            Label::Blank => Contents::Disposable,
            _ if overwrite => Contents::Disposable,
            Label::UnknownVersion(found) => {
                return Err(OpenError::UnknownVersion {
                    path: path.to_owned(),
                    found,
                });
            }
            Label::Foreign => return Err(OpenError::ForeignSpill(path.to_owned())),
        };
        let size = file.seek(io::SeekFrom::End(0)).map_err(&failed)?;
        let device_size = is_device.then_some(ByteCount(size.saturating_sub(offset(0))));
        let path = std::path::absolute(path).map_err(&failed)?;
        Ok((
            Self {
                path,
                file,
                device_size,
                direct: false,
            },
            contents,
        ))
    }

    /// Labels the spill as this store's, then bypasses the page cache if it can.
    pub fn adopt(&mut self, id: u64, state_dir: &Path) -> io::Result<()> {
        let body = [&id.to_le_bytes(), state_dir.as_os_str().as_bytes()].concat();
        safe_paths::hide(&self.file)?;
        label::update(&self.file, &MAGIC, &body)?;
        self.flush_cache()?;
        self.direct = fcntl_setfl(&self.file, OFlags::DIRECT).is_ok();
        Ok(())
    }

    /// Fills `buffer` from `address`, with zeroes past the end of the file.
    pub fn read(&self, buffer: &mut [u8], address: u64) -> io::Result<()> {
        let len = read_up_to(&self.file, buffer, offset(address))?;
        buffer[len..].fill(0);
        if !self.direct {
            fadvise(&self.file, 0, None, Advice::DontNeed)?;
        }
        Ok(())
    }

    /// The median time of a few reads of the label. One that fails is timed all the same.
    pub fn time_read(&self) -> Duration {
        let mut times = [Duration::ZERO; 3];
        if let Ok(mut buffer) = io_buffer(BLOCK) {
            for time in &mut times {
                let began = Instant::now();
                let _ = self.file.read_at(&mut buffer, 0);
                *time = began.elapsed();
            }
        }
        times.sort_unstable();
        times[1]
    }

    pub fn write(&self, bytes: &[u8], address: u64) -> io::Result<()> {
        self.file.write_all_at(bytes, offset(address))?;
        // A cached write would hold the RAM that spilling is meant to free, and
        // report its errors after the zone is gone.
        if self.direct {
            Ok(())
        } else {
            self.flush_cache()
        }
    }

    /// Returns the space of these segments to the filesystem or the device.
    pub fn release(&self, segments: Range<ZoneId>) {
        let (start, end) = (segments.start.address(), segments.end.address());
        let end = self.device_size.map_or(end, |size| end.min(size.0));
        // Where holes cannot be punched, the space is still reused.
        let _ = punch_hole(&self.file, offset(start), end.saturating_sub(start));
    }

    /// Fails only if the filesystem is full.
    pub fn take_ballast(&self) -> io::Result<()> {
        match fallocate(
            &self.file,
            FallocateFlags::empty(),
            LABEL_SIZE as u64,
            ZONE_SIZE as u64,
        ) {
            Err(error @ (Errno::NOSPC | Errno::DQUOT)) => Err(error.into()),
            _ => Ok(()),
        }
    }

    pub fn drop_ballast(&self) {
        // Where holes cannot be punched, none could be taken.
        let _ = punch_hole(&self.file, LABEL_SIZE as u64, ZONE_SIZE as u64);
    }

    /// Cuts a file off before `segment`.
    pub fn truncate(&self, segment: ZoneId) -> io::Result<()> {
        let len = offset(segment.address());
        if self.device_size.is_none()
            && !is_read_only(&self.file)
            && self.file.metadata()?.len() > len
        {
            self.file.set_len(len)?;
        }
        Ok(())
    }

    fn flush_cache(&self) -> io::Result<()> {
        self.file.sync_data()?;
        Ok(fadvise(&self.file, 0, None, Advice::DontNeed)?)
    }
}

fn offset(address: u64) -> u64 {
    (LABEL_SIZE + ZONE_SIZE) as u64 + address
}

/// A device is root's, and is best named by a link that root made.
fn open_device(path: &Path, mode: Mode) -> io::Result<File> {
    safe_paths::check_way_to(path)?;
    if path.is_symlink() && path.symlink_metadata()?.uid() != 0 {
        return Err(io::Error::other(
            "it is a symbolic link that root did not make",
        ));
    }
    // EXCL refuses a device that is mounted or swapped on.
    let flags = (mode.flags() - OFlags::CREATE) | OFlags::EXCL | OFlags::CLOEXEC;
    Ok(rustix::fs::open(path, flags, rustix::fs::Mode::empty())?.into())
}
