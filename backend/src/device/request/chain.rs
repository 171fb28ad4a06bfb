//! A descriptor chain, copied out of guest memory and seen as two byte strings:
//! what the guest sends, and the room for the reply. How the guest has cut them
//! into descriptors makes no difference.

use std::sync::atomic::Ordering::{Relaxed, Release};

use pagepress_protocol::{MAX_CHAIN, MAX_QUEUE_SIZE, PAGE_SIZE};
use virtio_queue::desc::split::Descriptor;
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryMmap};

use crate::device::dirty_log::DirtyLog;
use crate::device::error::Refusal;
use crate::sys::cache;

/// How far a chain is followed to find a place for its error status.
const MAX_WALK: usize = 2 * MAX_QUEUE_SIZE;

#[derive(Clone, Copy)]
struct Segment {
    address: GuestAddress,
    /// Where it lies in its byte string.
    start: u64,
    end: u64,
}

#[derive(Default)]
struct Segments(Vec<Segment>);

impl Segments {
    fn len(&self) -> u64 {
        self.0.last().map_or(0, |segment| segment.end)
    }

    fn push(&mut self, address: GuestAddress, len: u32) {
        let start = self.len();
        self.0.push(Segment {
            address,
            start,
            end: start + u64::from(len),
        });
    }

    /// The segment that holds `offset`, and those after it.
    fn from(&self, offset: u64) -> &[Segment] {
        &self.0[self.0.partition_point(|segment| segment.end <= offset)..]
    }

    fn address(&self, offset: u64, len: u64) -> Option<GuestAddress> {
        let segment = self
            .from(offset)
            .first()
            .filter(|segment| offset + len <= segment.end)?;
        Some(GuestAddress(segment.address.0 + (offset - segment.start)))
    }

    /// Calls `copy` for each piece of `len` bytes from `offset`, with its place among them.
    fn pieces(
        &self,
        offset: u64,
        len: usize,
        mut copy: impl FnMut(GuestAddress, std::ops::Range<usize>) -> vm_memory::GuestMemoryResult<()>,
    ) -> Result<(), Refusal> {
        let end = offset + len as u64;
        if end > self.len() {
            return Err(Refusal::BadLength);
        }
        for segment in self
            .from(offset)
            .iter()
            .take_while(|segment| segment.start < end)
        {
            let (from, to) = (segment.start.max(offset), segment.end.min(end));
            let address = GuestAddress(segment.address.0 + (from - segment.start));
            copy(address, (from - offset) as usize..(to - offset) as usize)
                .map_err(|_| Refusal::BadAddress)?;
        }
        Ok(())
    }
}

/// Keeps its memory from one request to the next.
#[derive(Default)]
pub struct Chain {
    input: Segments,
    /// Ends with the status byte.
    output: Segments,
    /// Set even for a refused chain, if it ends in a writable byte.
    status: Option<GuestAddress>,
}

impl Chain {
    pub fn load(
        &mut self,
        memory: &GuestMemoryMmap,
        descriptors: impl Iterator<Item = Descriptor>,
    ) -> Result<(), Refusal> {
        self.input.0.clear();
        self.output.0.clear();
        self.status = None;
        let (mut outcome, mut ended, mut writing) = (Ok(()), false, false);
        for (index, descriptor) in descriptors.take(MAX_WALK).enumerate() {
            let (address, len) = (descriptor.addr(), descriptor.len());
            ended = !descriptor.has_next();
            if index >= MAX_CHAIN {
                outcome = outcome.and(Err(Refusal::TooLarge));
            } else if writing && !descriptor.is_write_only() {
                outcome = outcome.and(Err(Refusal::BadChain));
            }
            writing = descriptor.is_write_only();
            if len == 0 {
                continue;
            }
            let last = address.0.checked_add(u64::from(len) - 1).map(GuestAddress);
            self.status = last.filter(|_| writing);
            if last.is_none() || !memory.check_range(address, len as usize) {
                outcome = outcome.and(Err(Refusal::BadAddress));
            }
            if outcome.is_ok() {
                if writing {
                    &mut self.output
                } else {
                    &mut self.input
                }
                .push(address, len);
            }
        }
        if !ended {
            // Whatever came last is not known to be the status byte.
            self.status = None;
        }
        self.status.ok_or(Refusal::BadChain).and(outcome)
    }

    pub fn input_len(&self) -> u64 {
        self.input.len()
    }

    /// Where `len` bytes of input are, if they are in one buffer.
    pub fn input_address(&self, offset: u64, len: u64) -> Option<GuestAddress> {
        self.input.address(offset, len)
    }

    /// Where `len` bytes of the reply go, if that is one buffer.
    pub fn output_address(&self, offset: u64, len: u64) -> Option<GuestAddress> {
        self.output.address(offset, len)
    }

    /// The room for data, without the status byte.
    pub fn output_len(&self) -> u64 {
        self.output.len().saturating_sub(1)
    }

    pub fn read(
        &self,
        memory: &GuestMemoryMmap,
        offset: u64,
        bytes: &mut [u8],
    ) -> Result<(), Refusal> {
        self.input.pieces(offset, bytes.len(), |address, part| {
            memory.read_slice(&mut bytes[part], address)
        })
    }

    pub fn write(
        &self,
        memory: &GuestMemoryMmap,
        offset: u64,
        bytes: &[u8],
    ) -> Result<(), Refusal> {
        self.output.pieces(offset, bytes.len(), |address, part| {
            memory.write_slice(&bytes[part], address)
        })
    }

    pub fn status(&self, memory: &GuestMemoryMmap) -> Option<u8> {
        memory.load(self.status?, Relaxed).ok()
    }

    /// Returns whether there was a place for it. A guest that sees it sees the reply too.
    pub fn write_status(&self, memory: &GuestMemoryMmap, status: u8, log: &DirtyLog) -> bool {
        // Once it has a status, an urgent read is not repeated, even if the daemon dies now.
        for segment in self.output.0.iter().take_while(|_| log.is_on()) {
            log.note(segment.address, segment.end - segment.start);
        }
        self.status.is_some_and(|address| {
            let outcome = memory.store(status, address, Release);
            log.note(address, 1);
            outcome.is_ok()
        })
    }
}

/// Starts taking a guest's page over from the core that had it last, ahead of a copy to it.
pub fn prefetch_page(memory: &GuestMemoryMmap, address: GuestAddress) {
    if let Ok(start) = memory.get_host_address(address) {
        cache::prefetch_for_writing(start, PAGE_SIZE);
    }
}
