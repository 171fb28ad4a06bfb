//! Parsing and checking a virtio-blk request. Nothing is carried out until all of
//! it has passed.

use std::ops::Range;

use pagepress_protocol::extension::{self, Details, Hello, Report, Run};
use pagepress_protocol::{
    MAX_RANGES, MAX_REQUEST_BYTES, PAGE_SIZE, RequestHeader, SECTOR_SIZE, SectorRange,
};
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_T_DISCARD, VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_GET_ID, VIRTIO_BLK_T_IN,
    VIRTIO_BLK_T_OUT, VIRTIO_BLK_T_WRITE_ZEROES, VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP,
};
use vm_memory::GuestMemoryMmap;
use zerocopy::{FromBytes, IntoBytes};

use super::chain::Chain;
use crate::device::error::Refusal;
use crate::device::reports::REPORT_INTERVAL_MS;
use crate::store::ByteCount;

pub const HEADER_LEN: u64 = size_of::<RequestHeader>() as u64;
const FEATURES: u32 = extension::F_FREE | extension::F_REPORT | extension::F_URGENT_READ;

#[derive(Clone, Copy, Debug, Default)]
pub enum Operation {
    /// `start` is the device offset of the first byte of data.
    Read {
        start: u64,
        is_urgent: bool,
    },
    /// An urgent read that has come again after its answer. The guest may be using its buffers.
    Answered,
    Write {
        start: u64,
    },
    Discard,
    WriteZeroes,
    /// A write is as durable as it will ever be once it is acknowledged.
    #[default]
    Flush,
    GetId,
    /// Holds the reply.
    Hello(Hello),
    Report(Report, Option<Details>),
    /// Holds the type. The rest is yet to be checked.
    Cache(u32),
}

/// Returns the operation, and leaves the device bytes that it covers in `ranges`.
pub fn parse(
    memory: &GuestMemoryMmap,
    chain: &Chain,
    capacity: ByteCount,
    ranges: &mut Vec<Range<u64>>,
) -> Result<Operation, Refusal> {
    ranges.clear();
    let header: RequestHeader = read_value(memory, chain, 0)?;
    let (sent, room) = (chain.input_len() - HEADER_LEN, chain.output_len());
    let mut transfer = |len: u64, other_way: u64| {
        if other_way != 0 || !len.is_multiple_of(SECTOR_SIZE) {
            return Err(Refusal::BadLength);
        } else if len > MAX_REQUEST_BYTES {
            return Err(Refusal::TooLarge);
        }
        ranges.push(byte_range(header.sector.get(), len, capacity)?);
        Ok(ranges[0].start)
    };
    let (operation, known_flags) = match header.kind.get() {
        extension::T_URGENT_READ if chain.status(memory) != Some(extension::S_PENDING) => {
            return Ok(Operation::Answered);
        }
        kind @ (VIRTIO_BLK_T_IN | extension::T_URGENT_READ) => {
            let is_urgent = kind == extension::T_URGENT_READ;
            return transfer(room, sent).map(|start| Operation::Read { start, is_urgent });
        }
        VIRTIO_BLK_T_OUT => return transfer(sent, room).map(|start| Operation::Write { start }),
        VIRTIO_BLK_T_FLUSH => return Ok(Operation::Flush),
        VIRTIO_BLK_T_GET_ID if room == 0 => return Err(Refusal::BadLength),
        VIRTIO_BLK_T_GET_ID => return Ok(Operation::GetId),
        VIRTIO_BLK_T_DISCARD => (Operation::Discard, 0),
        VIRTIO_BLK_T_WRITE_ZEROES => (Operation::WriteZeroes, VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP),
        extension::T_HELLO if room < size_of::<Hello>() as u64 => return Err(Refusal::BadLength),
        extension::T_HELLO => {
            return answer_hello(read_value(memory, chain, HEADER_LEN)?).map(Operation::Hello);
        }
        extension::T_REPORT => {
            let report = read_value(memory, chain, HEADER_LEN)?;
            return Ok(Operation::Report(report, read_details(memory, chain)));
        }
        kind @ (extension::T_CACHE_READ | extension::T_CACHE_WRITE | extension::T_CACHE_FORGET) => {
            return Ok(Operation::Cache(kind));
        }
        extension::T_FREE => {
            for run in read_list::<Run>(memory, chain)? {
                let Run { first, count } = run?;
                let [start, len] =
                    [first, count].map(|slots| u64::from(slots.get()) * PAGE_SIZE as u64);
                ranges.push(byte_range(start / SECTOR_SIZE, len, capacity)?);
            }
            return Ok(Operation::Discard);
        }
        _ => return Err(Refusal::Unsupported),
    };
    for range in read_list::<SectorRange>(memory, chain)? {
        let range = range?;
        if range.flags.get() & !known_flags != 0 {
            return Err(Refusal::Unsupported);
        }
        ranges.push(byte_range(
            range.sector.get(),
            u64::from(range.sectors.get()) * SECTOR_SIZE,
            capacity,
        )?);
    }
    Ok(operation)
}

/// Settles on the lower version, and the features that both sides have.
fn answer_hello(theirs: Hello) -> Result<Hello, Refusal> {
    if theirs.magic != extension::MAGIC || theirs.version == 0 {
        return Err(Refusal::Unsupported);
    }
    Ok(Hello {
        magic: theirs.magic,
        version: theirs.version.get().min(extension::VERSION).into(),
        features: theirs.features & FEATURES,
        report_interval_ms: REPORT_INTERVAL_MS.into(),
        reserved: 0.into(),
    })
}

/// The items that make up all of a request's data.
fn read_list<'a, T: FromBytes + IntoBytes>(
    memory: &'a GuestMemoryMmap,
    chain: &'a Chain,
) -> Result<impl Iterator<Item = Result<T, Refusal>> + 'a, Refusal> {
    let (sent, size) = (chain.input_len() - HEADER_LEN, size_of::<T>() as u64);
    if sent == 0 || !sent.is_multiple_of(size) || chain.output_len() != 0 {
        return Err(Refusal::BadLength);
    } else if sent / size > MAX_RANGES as u64 {
        return Err(Refusal::TooLarge);
    }
    Ok((0..sent / size).map(move |index| read_value(memory, chain, HEADER_LEN + index * size)))
}

/// Fields that an older driver leaves out read as 0.
fn read_details(memory: &GuestMemoryMmap, chain: &Chain) -> Option<Details> {
    let (mut details, offset) = (Details::default(), HEADER_LEN + size_of::<Report>() as u64);
    let sent = (chain.input_len().checked_sub(offset)? as usize).min(size_of::<Details>()) & !7;
    let fields = &mut details.as_mut_bytes()[..sent];
    (sent > 0 && chain.read(memory, offset, fields).is_ok()).then_some(details)
}

pub fn read_value<T: FromBytes + IntoBytes>(
    memory: &GuestMemoryMmap,
    chain: &Chain,
    offset: u64,
) -> Result<T, Refusal> {
    let mut value = T::new_zeroed();
    chain.read(memory, offset, value.as_mut_bytes())?;
    Ok(value)
}

fn byte_range(sector: u64, len: u64, capacity: ByteCount) -> Result<Range<u64>, Refusal> {
    let start = sector.checked_mul(SECTOR_SIZE).ok_or(Refusal::OutOfRange)?;
    let end = start
        .checked_add(len)
        .filter(|&end| end <= capacity.0)
        .ok_or(Refusal::OutOfRange)?;
    Ok(start..end)
}
