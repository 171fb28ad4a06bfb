//! Guest RAM: two regions that are adjacent for the guest, each its own memfd.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Result;
use rustix::fs::{MemfdFlags, memfd_create};
use vhost::VhostUserMemoryRegionInfo;
use vm_memory::{Bytes, FileOffset, GuestAddress, GuestMemoryBackend, GuestMemoryMmap};

/// Only what is touched costs RAM.
const REGION_BYTES: u64 = 256 << 20;
const IN_RANGE: &str = "the address is in guest memory";

/// Clones share the memory. Access outside it panics.
#[derive(Clone)]
pub struct Memory {
    regions: GuestMemoryMmap,
    /// What [`Self::allocate`] draws from, and how much of it is taken.
    space: Range<u64>,
    allocated: Arc<AtomicU64>,
}

impl Memory {
    /// Where the first region ends and the second begins. Never allocated.
    pub const BOUNDARY: u64 = REGION_BYTES;
    /// The first address that is not memory.
    pub const END: u64 = 2 * REGION_BYTES;

    pub fn new() -> Result<Self> {
        let region = |start| -> Result<_> {
            let file = File::from(memfd_create("guest", MemfdFlags::CLOEXEC)?);
            file.set_len(REGION_BYTES)?;
            let backing = Some(FileOffset::new(file, 0));
            Ok((GuestAddress(start), REGION_BYTES as usize, backing))
        };
        let ranges = [region(0)?, region(Self::BOUNDARY)?];
        Ok(Self {
            regions: GuestMemoryMmap::from_ranges_with_files(ranges)?,
            space: 0..REGION_BYTES / 2,
            allocated: Arc::default(),
        })
    }

    /// Zeroed bytes, aligned for a descriptor table and never given out again.
    pub fn allocate(&self, len: usize) -> u64 {
        let len = len.next_multiple_of(16) as u64;
        let address = self.space.start + self.allocated.fetch_add(len, Ordering::Relaxed);
        assert!(address + len <= self.space.end, "out of guest memory");
        address
    }

    /// The same memory, allocating from `len` bytes of its own.
    pub fn arena(&self, len: usize) -> Self {
        let start = self.allocate(len);
        Self {
            space: start..start + len as u64,
            ..self.emptied()
        }
    }

    /// An arena that gives its bytes out again, as they were left.
    pub fn emptied(&self) -> Self {
        Self {
            allocated: Arc::default(),
            ..self.clone()
        }
    }

    /// Allocates a copy of `bytes`.
    pub fn place(&self, bytes: &[u8]) -> u64 {
        let address = self.allocate(bytes.len());
        self.write(address, bytes);
        address
    }

    pub fn write(&self, address: u64, bytes: &[u8]) {
        let written = self.regions.write_slice(bytes, GuestAddress(address));
        written.expect(IN_RANGE);
    }

    pub fn read(&self, address: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        let read = self.regions.read_slice(&mut bytes, GuestAddress(address));
        read.expect(IN_RANGE);
        bytes
    }

    /// A copy of all that is allocated, rings included.
    pub fn snapshot(&self) -> Vec<u8> {
        self.read(0, self.allocated.load(Ordering::Relaxed) as usize)
    }

    /// The same bytes in new memory, as a guest has them after a restore.
    pub fn duplicate(&self) -> Result<Self> {
        let (copy, bytes) = (Self::new()?, self.snapshot());
        copy.place(&bytes);
        Ok(copy)
    }

    /// This arena's place in a [`Self::duplicate`].
    pub fn moved_to(&self, copy: &Self) -> Self {
        Self {
            space: self.space.clone(),
            allocated: Arc::new(self.allocated.load(Ordering::Relaxed).into()),
            regions: copy.regions.clone(),
        }
    }

    pub(super) fn load(&self, address: u64) -> u16 {
        let value = self.regions.load(GuestAddress(address), Ordering::SeqCst);
        u16::from_le(value.expect(IN_RANGE))
    }

    pub(super) fn store(&self, address: u64, value: u16) {
        let address = GuestAddress(address);
        let stored = self.regions.store(value.to_le(), address, Ordering::SeqCst);
        stored.expect(IN_RANGE);
    }

    /// Where this process has `address` mapped, which is how rings are named.
    pub(super) fn host_address(&self, address: u64) -> Result<u64> {
        Ok(self.regions.get_host_address(GuestAddress(address))? as u64)
    }

    pub(super) fn table(&self) -> Result<Vec<VhostUserMemoryRegionInfo>> {
        let regions = self.regions.iter();
        let table = regions.map(VhostUserMemoryRegionInfo::from_guest_region);
        Ok(table.collect::<Result<_, _>>()?)
    }
}
