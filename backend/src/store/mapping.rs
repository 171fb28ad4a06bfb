//! A sparse state file, mapped shared.
//!
//! On tmpfs, touching a hole through the mapping allocates it, or raises SIGBUS
//! if the filesystem is full. So callers touch only what they have reserved.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::AtomicU64;

use memmap2::{Advice, MmapOptions, MmapRaw};
use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};
use rustix::io::Errno;

pub struct Mapping {
    file: File,
    map: MmapRaw,
}

impl Mapping {
    /// Maps the first `len` bytes, extending the file if it is shorter.
    pub fn new(file: File, len: usize) -> io::Result<Self> {
        if file.metadata()?.len() < len as u64 {
            file.set_len(len as u64)?;
        }
        let map = MmapOptions::new().len(len).map_raw(&file)?;
        // Huge pages would make a sparse file cost 512 times as much. This fails
        // only on a kernel that has none.
        let _ = map.advise(Advice::NoHugePage);
        map.advise(Advice::DontDump)?;
        Ok(Self { file, map })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// The RAM behind the file, as the kernel counts it.
    pub fn allocated(&self) -> u64 {
        self.file.metadata().map_or(0, |meta| meta.blocks() * 512)
    }

    /// Backs a range with RAM, so that it is safe to touch.
    pub fn reserve(&self, offset: usize, len: usize) -> io::Result<()> {
        rustix::io::retry_on_intr(|| {
            fallocate(
                &self.file,
                FallocateFlags::KEEP_SIZE,
                offset as u64,
                len as u64,
            )
        })?;
        // One call in place of a fault on each page; older kernels take the faults.
        let _ = self.map.advise_range(Advice::PopulateWrite, offset, len);
        Ok(())
    }

    /// Gives a range's RAM back.
    pub fn release(&self, offset: usize, len: usize) -> io::Result<()> {
        punch_hole(&self.file, offset as u64, len as u64)
    }

    /// The first offset from `from` on that is not in a hole.
    pub fn next_data(&self, from: usize) -> io::Result<Option<usize>> {
        match seek(&self.file, SeekFrom::Data(from as u64)) {
            Ok(offset) => Ok(Some(offset as usize).filter(|&offset| offset < self.map.len())),
            Err(Errno::NXIO) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    pub fn words(&self, offset: usize, count: usize) -> &[AtomicU64] {
        assert!(offset.is_multiple_of(8));
        // SAFETY: the range is within the mapping, which lives as long as `self`;
        // it is aligned, as the mapping starts on a page; any bits are a valid u64.
        unsafe { std::slice::from_raw_parts(self.pointer(offset, count * 8).cast(), count) }
    }

    /// # Safety
    ///
    /// Nothing may write or release the range while the slice lives.
    pub unsafe fn bytes(&self, offset: usize, len: usize) -> &[u8] {
        // SAFETY: the range is within the mapping, and the caller keeps it unchanged.
        unsafe { std::slice::from_raw_parts(self.pointer(offset, len), len) }
    }

    /// # Safety
    ///
    /// Nothing else may use the range during the call.
    pub unsafe fn write(&self, offset: usize, bytes: &[u8]) {
        let target = self.pointer(offset, bytes.len());
        // SAFETY: the range is within the mapping, and the caller has it to itself.
        unsafe { target.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) }
    }

    fn pointer(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(offset <= self.map.len() && len <= self.map.len() - offset);
        self.map.as_mut_ptr().wrapping_add(offset)
    }
}

pub fn punch_hole(file: &File, offset: u64, len: u64) -> io::Result<()> {
    if len == 0 {
        return Ok(());
    }
    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    Ok(rustix::io::retry_on_intr(|| {
        fallocate(file, flags, offset, len)
    })?)
}
