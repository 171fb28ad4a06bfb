//! Telling QEMU which pages of guest RAM we have written, while it copies them to another host.
//!
//! The log is a bitmap in memory that QEMU shares. A page is noted after it is written.

use std::fs::File;
use std::io;
use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU8};

use vm_memory::{
    FileOffset, GuestAddress, GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion, MmapRegion,
    VolatileMemory,
};

use crate::sys::sync::RwLock;

/// What one bit stands for, whatever the host's and the guest's page sizes.
const LOG_PAGE: u64 = 4096;

#[derive(Default)]
pub struct DirtyLog {
    is_on: AtomicBool,
    bitmap: RwLock<Option<MmapRegion>>,
}

impl DirtyLog {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Acquire)
    }

    /// Returns whether that is a change.
    pub fn turn(&self, is_on: bool) -> bool {
        let was_on = self.is_on.swap(is_on, AcqRel);
        if was_on && !is_on {
            *self.bitmap.write() = None;
        }
        was_on != is_on
    }

    /// Goes over to the log that is `len` bytes of `file` from `offset`.
    pub fn replace(
        &self,
        file: File,
        offset: u64,
        len: u64,
        memory: &GuestMemoryMmap,
    ) -> io::Result<()> {
        // A touch past the end would kill the process.
        if file.metadata()?.len() < offset.saturating_add(len) {
            return Err(io::Error::other("the dirty log is longer than its file"));
        }
        let new = MmapRegion::from_file(FileOffset::new(file, offset), len as usize)
            .map_err(io::Error::other)?;
        let mut bitmap = self.bitmap.write();
        for region in memory.iter().filter(|_| self.is_on()) {
            let pages = pages_of(region.start_addr(), region.len());
            for index in pages.start() / 8..=pages.end() / 8 {
                // QEMU may not read the old log again. Without one, logging began on an earlier
                // connection, and what QEMU had not read of that log is lost.
                let bits = bitmap.as_ref().map_or(u8::MAX, |old| {
                    byte(old, index).map_or(0, |it| it.load(Acquire))
                });
                if let Some(byte) = byte(&new, index).filter(|_| bits != 0) {
                    byte.fetch_or(bits, Release);
                }
            }
        }
        *bitmap = Some(new);
        Ok(())
    }

    #[inline]
    pub fn note(&self, address: GuestAddress, len: u64) {
        if self.is_on() && len > 0 {
            self.mark(pages_of(address, len));
        }
    }

    fn mark(&self, pages: RangeInclusive<u64>) {
        if let Some(bitmap) = &*self.bitmap.read() {
            for (byte, page) in pages.map_while(|page| Some((byte(bitmap, page / 8)?, page))) {
                byte.fetch_or(1 << (page % 8), Release);
            }
        }
    }
}

fn pages_of(address: GuestAddress, len: u64) -> RangeInclusive<u64> {
    address.0 / LOG_PAGE..=address.0.saturating_add(len.saturating_sub(1)) / LOG_PAGE
}

fn byte(bitmap: &MmapRegion, index: u64) -> Option<&AtomicU8> {
    bitmap.get_atomic_ref(index as usize).ok()
}
