//! libblkio as a front end: an independent client that needs no VM.

use std::mem::MaybeUninit;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{io, slice};

use anyhow::{Context, Result, ensure};
use blkio::{Blkio, Blkioq, Completion, ReqFlags};

/// How long a request may take before the device counts as hung.
const TIMEOUT: Duration = Duration::from_secs(60);
/// A header, one buffer and a status byte; libblkio uses no indirect tables.
const DESCRIPTORS_PER_REQUEST: usize = 3;

/// The shape of a connection.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub queues: usize,
    /// Buffers for each queue, and so the most requests that it has in flight.
    pub depth: usize,
    pub buffer_bytes: usize,
    /// Spin on the used ring instead of sleeping on the completion eventfd.
    pub poll: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            queues: 1,
            depth: 32,
            buffer_bytes: 256 << 10,
            poll: false,
        }
    }
}

/// A request. Offsets and lengths are in bytes, and multiples of 512.
#[derive(Clone, Copy, Debug)]
pub enum Op {
    Read { offset: u64, len: usize },
    Write { offset: u64, len: usize },
    Discard { offset: u64, len: u64 },
    WriteZeroes { offset: u64, len: u64 },
    Flush,
}

/// Connects with `queues` queues of the default shape.
pub fn connect(socket: &Path, queues: usize) -> Result<Vec<Queue>> {
    let options = Options {
        queues,
        ..Options::default()
    };
    connect_with(socket, options)
}

/// The connection closes when the last of its queues is dropped.
pub fn connect_with(socket: &Path, options: Options) -> Result<Vec<Queue>> {
    let mut blkio = Blkio::new("virtio-blk-vhost-user")?;
    blkio.set_str("path", socket.to_str().context("the path is not UTF-8")?)?;
    blkio
        .connect()
        .with_context(|| format!("connecting to {}", socket.display()))?;

    let count = i32::try_from(options.queues)?;
    let ring = (options.depth * DESCRIPTORS_PER_REQUEST).next_power_of_two();
    blkio.set_i32("num-queues", if options.poll { 0 } else { count })?;
    blkio.set_i32("num-poll-queues", if options.poll { count } else { 0 })?;
    blkio.set_i32("queue-size", i32::try_from(ring.max(128))?)?;
    let started = blkio.start()?;

    let share = options.depth * options.buffer_bytes;
    let alignment = usize::try_from(blkio.get_u64("mem-region-alignment")?)?;
    let region = blkio.alloc_mem_region((share * options.queues).next_multiple_of(alignment))?;
    blkio.map_mem_region(&region)?;

    let capacity = blkio.get_u64("capacity")?;
    let connection = Arc::new(blkio);
    let rings = started.queues.into_iter().chain(started.poll_queues);
    let queues = rings.enumerate().map(|(index, ring)| Queue {
        ring,
        base: region.addr + index * share,
        buffer_bytes: options.buffer_bytes,
        busy: vec![false; options.depth],
        completions: (0..options.depth).map(|_| MaybeUninit::uninit()).collect(),
        finished: Vec::with_capacity(options.depth),
        capacity,
        _connection: Arc::clone(&connection),
    });
    Ok(queues.collect())
}

/// One virtqueue and its numbered buffers. It may move to a thread of its own.
pub struct Queue {
    ring: Blkioq,
    /// The address of buffer 0, in a part of the shared region that is ours alone.
    base: usize,
    buffer_bytes: usize,
    /// For each buffer, whether the device has it.
    busy: Vec<bool>,
    completions: Vec<MaybeUninit<Completion>>,
    finished: Vec<usize>,
    capacity: u64,
    /// Owns the memory of the ring and the buffers, so it is dropped last.
    _connection: Arc<Blkio>,
}

impl Queue {
    /// The size of the device in bytes.
    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    /// The number of buffers.
    pub fn depth(&self) -> usize {
        self.busy.len()
    }

    /// Panics if the buffer is in flight.
    pub fn buffer(&mut self, index: usize) -> &mut [u8] {
        assert!(!self.busy[index], "buffer {index} is in flight");
        let start = (self.base + index * self.buffer_bytes) as *mut u8;
        // SAFETY: the index is in range, so the bytes lie in this queue's part
        // of a region that `_connection` keeps mapped. The device does not have
        // them, and cannot be given them while `self` is borrowed.
        unsafe { slice::from_raw_parts_mut(start, self.buffer_bytes) }
    }

    /// Queues `op` on a buffer that is not in flight. The device is told at the
    /// next [`Self::complete`].
    pub fn submit(&mut self, buffer: usize, op: Op) {
        let flags = ReqFlags::empty();
        let bytes = self.buffer(buffer);
        match op {
            Op::Read { offset, len } => {
                let start = bytes[..len].as_mut_ptr();
                self.ring.read(offset, start, len, buffer, flags);
            }
            Op::Write { offset, len } => {
                let start = bytes[..len].as_ptr();
                self.ring.write(offset, start, len, buffer, flags);
            }
            Op::Discard { offset, len } => self.ring.discard(offset, len, buffer, flags),
            Op::WriteZeroes { offset, len } => self.ring.write_zeroes(offset, len, buffer, flags),
            Op::Flush => self.ring.flush(buffer, flags),
        }
        self.busy[buffer] = true;
    }

    /// Sends what is queued, waits for at least `min` requests, and gives the
    /// buffers of all that have finished. Fails if any of them failed.
    pub fn complete(&mut self, min: usize) -> Result<&[usize]> {
        let mut timeout = TIMEOUT;
        let count = self
            .ring
            .do_io(&mut self.completions, min, Some(&mut timeout), None)
            .context("waiting for the device")?;
        self.finished.clear();
        let mut errno = 0;
        for completion in &self.completions[..count] {
            // SAFETY: `do_io` has filled in the first `count` entries.
            let completion = unsafe { completion.assume_init_ref() };
            self.busy[completion.user_data] = false;
            self.finished.push(completion.user_data);
            errno = errno.max(-completion.ret);
        }
        if errno != 0 {
            return Err(io::Error::from_raw_os_error(errno).into());
        }
        Ok(&self.finished)
    }

    /// Runs `op` on buffer 0, with nothing else in flight.
    fn run(&mut self, op: Op) -> Result<()> {
        ensure!(!self.busy.contains(&true), "other requests are in flight");
        self.submit(0, op);
        self.complete(1).with_context(|| format!("{op:?}"))?;
        Ok(())
    }

    /// Reads, one request for each buffer's worth.
    pub fn read(&mut self, mut offset: u64, len: usize) -> Result<Vec<u8>> {
        let mut data = vec![0; len];
        for chunk in data.chunks_mut(self.buffer_bytes) {
            let len = chunk.len();
            // Bytes that the device leaves alone must not pass for its answer.
            self.buffer(0)[..len].fill(0xEE);
            self.run(Op::Read { offset, len })?;
            chunk.copy_from_slice(&self.buffer(0)[..len]);
            offset += len as u64;
        }
        Ok(data)
    }

    /// Writes, one request for each buffer's worth.
    pub fn write(&mut self, mut offset: u64, data: &[u8]) -> Result<()> {
        for chunk in data.chunks(self.buffer_bytes) {
            let len = chunk.len();
            self.buffer(0)[..len].copy_from_slice(chunk);
            self.run(Op::Write { offset, len })?;
            offset += len as u64;
        }
        Ok(())
    }

    pub fn discard(&mut self, offset: u64, len: u64) -> Result<()> {
        self.run(Op::Discard { offset, len })
    }

    pub fn write_zeroes(&mut self, offset: u64, len: u64) -> Result<()> {
        self.run(Op::WriteZeroes { offset, len })
    }

    pub fn flush(&mut self) -> Result<()> {
        self.run(Op::Flush)
    }
}
