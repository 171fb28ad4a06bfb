//! A virtio-blk request laid out in guest memory.

use pagepress_protocol::extension::{S_PENDING, T_URGENT_READ};
use pagepress_protocol::{RequestHeader, SECTOR_SIZE, SectorRange};
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_S_IOERR, VIRTIO_BLK_S_OK, VIRTIO_BLK_S_UNSUPP, VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT,
};
use zerocopy::IntoBytes;

use super::memory::Memory;

/// What device-writable buffers hold at first. It is neither zero nor a status.
const UNWRITTEN: u8 = 0xEE;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Status {
    Ok,
    IoError,
    Unsupported,
    /// The device has not set it.
    Unwritten,
}

#[derive(Clone, Copy, Debug)]
pub struct Buffer {
    pub address: u64,
    pub len: u32,
    /// By the device.
    pub writable: bool,
}

#[derive(Clone)]
pub struct Request {
    /// One for each descriptor: at first the header, any data, and the status.
    pub buffers: Vec<Buffer>,
    status: u64,
    memory: Memory,
}

impl Request {
    /// A request that carries `data` and has room for `reply` bytes.
    pub fn new(memory: &Memory, kind: u32, sector: u64, data: &[u8], reply: usize) -> Self {
        let header = RequestHeader {
            kind: kind.into(),
            sector: sector.into(),
            ..RequestHeader::default()
        };
        // The status follows the reply directly, so one buffer can cover both.
        let readable = memory.place(&[header.as_bytes(), data].concat());
        let writable = memory.place(&vec![UNWRITTEN; reply + 1]);
        let status = writable + reply as u64;
        let header_len = size_of::<RequestHeader>();
        let parts = [
            (readable, header_len, false),
            (readable + header_len as u64, data.len(), false),
            (writable, reply, true),
            (status, 1, true),
        ];
        let parts = parts.into_iter().filter(|&(_, len, _)| len > 0);
        let buffers = parts.map(|(address, len, writable)| Buffer {
            address,
            len: len as u32,
            writable,
        });
        Self {
            buffers: buffers.collect(),
            status,
            memory: memory.clone(),
        }
    }

    pub fn read(memory: &Memory, offset: u64, len: usize) -> Self {
        Self::new(memory, VIRTIO_BLK_T_IN, offset / SECTOR_SIZE, &[], len)
    }

    pub fn urgent_read(memory: &Memory, offset: u64, len: usize) -> Self {
        let read = Self::new(memory, T_URGENT_READ, offset / SECTOR_SIZE, &[], len);
        memory.write(read.status, &[S_PENDING]);
        read
    }

    pub fn write(memory: &Memory, offset: u64, data: &[u8]) -> Self {
        Self::new(memory, VIRTIO_BLK_T_OUT, offset / SECTOR_SIZE, data, 0)
    }

    /// A discard or write-zeroes of `(sector, sectors, flags)` ranges.
    pub fn ranges(memory: &Memory, kind: u32, ranges: &[(u64, u32, u32)]) -> Self {
        let ranges = ranges.iter().map(|&(sector, sectors, flags)| SectorRange {
            sector: sector.into(),
            sectors: sectors.into(),
            flags: flags.into(),
        });
        Self::new(memory, kind, 0, ranges.collect::<Vec<_>>().as_bytes(), 0)
    }

    /// Cuts a new request into buffers of the lengths that `next_len` gives,
    /// with no regard for where the header ends or the status begins.
    pub fn recut(mut self, mut next_len: impl FnMut() -> u32) -> Self {
        let whole = std::mem::take(&mut self.buffers);
        for side in whole.chunk_by(|a, b| a.writable == b.writable) {
            let mut piece = side[0];
            let mut left: u32 = side.iter().map(|buffer| buffer.len).sum();
            while left > 0 {
                piece.len = next_len().min(left);
                self.buffers.push(piece);
                piece.address += u64::from(piece.len);
                left -= piece.len;
            }
        }
        self
    }

    /// Moves buffer `index`, with its contents.
    pub fn relocate(mut self, index: usize, address: u64) -> Self {
        let buffer = &mut self.buffers[index];
        let contents = self.memory.read(buffer.address, buffer.len as usize);
        self.memory.write(address, &contents);
        buffer.address = address;
        self
    }

    /// The same request in a duplicate of its memory.
    pub fn moved_to(&self, copy: &Memory) -> Self {
        Self {
            memory: copy.clone(),
            ..self.clone()
        }
    }

    pub fn status(&self) -> Status {
        match self.memory.read(self.status, 1)[0] {
            UNWRITTEN | S_PENDING => Status::Unwritten,
            byte => match u32::from(byte) {
                VIRTIO_BLK_S_OK => Status::Ok,
                VIRTIO_BLK_S_IOERR => Status::IoError,
                VIRTIO_BLK_S_UNSUPP => Status::Unsupported,
                _ => panic!("{byte} is not a status"),
            },
        }
    }

    /// What the device-writable buffers hold, less the status.
    pub fn reply(&self) -> Vec<u8> {
        let mut reply = Vec::new();
        for buffer in self.buffers.iter().filter(|buffer| buffer.writable) {
            reply.extend(self.memory.read(buffer.address, buffer.len as usize));
        }
        reply.pop();
        reply
    }
}
