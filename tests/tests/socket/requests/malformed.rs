//! A malformed request is refused and counted, and the queue goes on.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result};
use pagepress_protocol::{
    MAX_CHAIN, MAX_RANGES, MAX_REQUEST_BYTES, MAX_SEGMENT_BYTES, PAGE_SIZE, SECTOR_SIZE,
};
use pagepress_tests::client::raw::{Buffer, Descriptor, Device, Memory, Request, Ring, Status};
use pagepress_tests::daemon::Daemon;
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_T_DISCARD as DISCARD, VIRTIO_BLK_T_IN as READ, VIRTIO_BLK_T_OUT as WRITE,
    VIRTIO_BLK_T_WRITE_ZEROES as WRITE_ZEROES, VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP as UNMAP,
};
use virtio_bindings::virtio_ring::VRING_DESC_F_NEXT;

use pagepress_tests::verify::steps::{
    PAGE, assert_same, halving, metric, settle, wait_for, with_ring,
};

const SECTORS: u64 = (1 << 30) / SECTOR_SIZE;
const REFUSED: &str = "pagepress_refused_requests_total";

const IO_ERROR: &[Status] = &[Status::IoError];
const UNSUPPORTED: &[Status] = &[Status::Unsupported];
/// For a chain in which the device need not find the status byte.
const NOT_OK: &[Status] = &[Status::IoError, Status::Unwritten];

/// A device with one page, at which the bad requests are aimed.
struct Target {
    daemon: Daemon,
    device: Device,
    ring: Ring,
    page: Vec<u8>,
    reason: &'static str,
    refused: u64,
}

impl Target {
    /// Gives the guest's memory too.
    fn new(reason: &'static str) -> Result<(Self, Memory)> {
        let (daemon, device, mut ring) = with_ring(&["--size", "1G", "--threads", "1"])?;
        let page = halving(1, PAGE);
        ring.write(0, &page)?;
        let memory = ring.memory.clone();
        let target = Self {
            daemon,
            device,
            ring,
            page,
            reason,
            refused: 0,
        };
        Ok((target, memory))
    }

    /// A sound write over the page, to be spoilt: header, data and status.
    fn write(&self) -> Request {
        Request::write(&self.ring.memory, 0, &halving(2, PAGE))
    }

    #[track_caller]
    fn refuses(&mut self, request: &Request, statuses: &[Status]) -> Result<()> {
        self.refuses_chain(request, &Descriptor::chain(&request.buffers, 0), statuses)
    }

    #[track_caller]
    fn refuses_chain(
        &mut self,
        request: &Request,
        chain: &[Descriptor],
        statuses: &[Status],
    ) -> Result<()> {
        let case = std::panic::Location::caller();
        self.ring.run_chain(chain).context(case)?;
        let status = request.status();
        assert!(statuses.contains(&status), "{status:?}, not {statuses:?}");
        self.counted_one_and_goes_on().context(case)
    }

    #[track_caller]
    fn counted_one_and_goes_on(&mut self) -> Result<()> {
        self.refused += 1;
        wait_for(&self.daemon, "the refusal to be counted", |now| {
            now.get(REFUSED) >= self.refused as f64
        })?;
        assert_same(&self.ring.read(0, PAGE_SIZE)?, &self.page);
        let counted = self
            .daemon
            .metrics()?
            .labelled(REFUSED, "reason", self.reason);
        assert_eq!(counted as u64, self.refused, "counted as {}", self.reason);
        assert_eq!(metric(&self.daemon, REFUSED)?, self.refused);
        assert_eq!(metric(&self.daemon, "pagepress_stored_pages")?, 1);
        Ok(())
    }
}

#[test]
fn a_broken_chain_is_refused() -> Result<()> {
    let (mut target, memory) = Target::new("bad_chain")?;
    // Loops, and links out of the table; each direct and indirect.
    for (from, to) in [(1, 0), (1, 1), (2, 2), (1, 128), (2, u16::MAX)] {
        let write = target.write();
        let mut chain = Descriptor::chain(&write.buffers, 0);
        chain[from].flags |= VRING_DESC_F_NEXT as u16;
        chain[from].next = to.into();
        target.refuses_chain(&write, &chain, NOT_OK)?;
        target.refuses_chain(&write, &[Descriptor::indirect(&memory, &chain)], NOT_OK)?;
    }

    let mut readable_after_writable = target.write();
    readable_after_writable.buffers.swap(1, 2);
    target.refuses(&readable_after_writable, NOT_OK)?;

    let mut no_status = target.write();
    no_status.buffers.pop();
    target.refuses(&no_status, &[Status::Unwritten])?;

    let mut empty_status = target.write();
    empty_status.buffers[2].len = 0;
    target.refuses(&empty_status, &[Status::Unwritten])
}

#[test]
fn a_buffer_outside_guest_memory_is_refused() -> Result<()> {
    let (mut target, memory) = Target::new("bad_address")?;
    for address in [Memory::END, Memory::END - 8, u64::MAX - 7] {
        for buffer in [0, 1] {
            for mut request in [target.write(), Request::read(&memory, 0, PAGE_SIZE)] {
                request.buffers[buffer].address = address;
                target.refuses(&request, IO_ERROR)?;
            }
        }
    }
    let mut lost_status = target.write();
    lost_status.buffers[2].address = Memory::END;
    target.refuses(&lost_status, &[Status::Unwritten])
}

#[test]
fn a_wrong_length_is_refused() -> Result<()> {
    let (mut target, memory) = Target::new("bad_length")?;
    let mut short_header = Request::new(&memory, WRITE, 0, &[], 0);
    short_header.buffers[0].len = 15;
    target.refuses(&short_header, IO_ERROR)?;

    for len in [1, 511, PAGE_SIZE + 1] {
        target.refuses(&Request::write(&memory, 0, &vec![7; len]), IO_ERROR)?;
        target.refuses(&Request::read(&memory, 0, len), IO_ERROR)?;
    }

    // Data in the wrong direction.
    target.refuses(&Request::new(&memory, READ, 0, &[7; 512], 0), IO_ERROR)?;
    target.refuses(&Request::new(&memory, WRITE, 0, &[], 512), IO_ERROR)?;

    for kind in [DISCARD, WRITE_ZEROES] {
        let mut ragged = Request::ranges(&memory, kind, &[(0, 8, 0); 2]);
        ragged.buffers[1].len -= 1;
        target.refuses(&ragged, IO_ERROR)?;
    }
    Ok(())
}

#[test]
fn a_request_over_the_limits_is_refused() -> Result<()> {
    let (mut target, memory) = Target::new("too_large")?;
    target.ring = target.device.ring(1, 1024)?;
    let repeated = |kind, len, count| {
        let mut request = Request::new(&memory, kind, 0, &[], 0);
        let data = Buffer {
            address: Memory::BOUNDARY,
            len,
            writable: kind == READ,
        };
        request.buffers.splice(1..1, vec![data; count]);
        request
    };
    let segments = (MAX_REQUEST_BYTES / u64::from(MAX_SEGMENT_BYTES)) as usize;
    for kind in [READ, WRITE] {
        target.refuses(&repeated(kind, 512, MAX_CHAIN - 1), NOT_OK)?;
        target.refuses(&repeated(kind, MAX_SEGMENT_BYTES, segments + 1), IO_ERROR)?;
    }
    for kind in [DISCARD, WRITE_ZEROES] {
        let ranges = [(0, 8, 0); MAX_RANGES + 1];
        target.refuses(&Request::ranges(&memory, kind, &ranges), IO_ERROR)?;
    }
    Ok(())
}

#[test]
fn a_request_past_the_end_is_refused() -> Result<()> {
    let (mut target, memory) = Target::new("out_of_range")?;
    let data = halving(2, 2 * PAGE);
    // The offset of sector 2^55 wraps to zero.
    for sector in [SECTORS - 15, SECTORS, 1 << 55, u64::MAX] {
        target.refuses(&Request::new(&memory, WRITE, sector, &data, 0), IO_ERROR)?;
        let read = Request::new(&memory, READ, sector, &[], data.len());
        target.refuses(&read, IO_ERROR)?;
        for kind in [DISCARD, WRITE_ZEROES] {
            let ranges = [(sector, 16, 0)];
            target.refuses(&Request::ranges(&memory, kind, &ranges), IO_ERROR)?;
        }
    }
    Ok(())
}

#[test]
fn an_unknown_type_or_flag_is_unsupported() -> Result<()> {
    let (mut target, memory) = Target::new("unsupported")?;
    for kind in [2, 99, u32::MAX] {
        target.refuses(&Request::new(&memory, kind, 0, &[], 0), UNSUPPORTED)?;
    }
    for (kind, flags) in [(DISCARD, UNMAP), (DISCARD, 2), (WRITE_ZEROES, 1 << 31)] {
        let ranges = [(0, 8, 0), (8, 8, flags)];
        target.refuses(&Request::ranges(&memory, kind, &ranges), UNSUPPORTED)?;
    }
    Ok(())
}

/// The processor time that the daemon has used, in hundredths of a second.
fn cpu_ticks(daemon: &Daemon) -> Result<u64> {
    let stat = fs::read_to_string(format!("/proc/{}/stat", daemon.pid()?))?;
    let (_, after_name) = stat.rsplit_once(") ").context("no process name")?;
    let user_and_system = after_name.split(' ').skip(11).take(2);
    user_and_system.map(|ticks| Ok(ticks.parse::<u64>()?)).sum()
}

fn is_set_aside_until_restarted(corrupt: impl Fn(&mut Ring)) -> Result<()> {
    let (mut target, _) = Target::new("bad_ring")?;
    let mut broken = target.device.ring(1, 128)?;
    corrupt(&mut broken);
    broken.kick()?;
    target.counted_one_and_goes_on()?;

    broken.submit(&target.write())?;
    broken.kick()?;
    settle();
    let before = cpu_ticks(&target.daemon)?;
    sleep(Duration::from_secs(1));
    assert!(cpu_ticks(&target.daemon)? - before < 20, "a busy loop");
    assert!(!broken.has_used(), "a broken ring was served");

    target.device.stop(&broken)?;
    let mut restarted = target.device.ring(1, 128)?;
    assert_same(&restarted.read(0, PAGE_SIZE)?, &target.page);
    Ok(())
}

#[test]
fn a_ring_whose_index_leaps_is_set_aside_until_restarted() -> Result<()> {
    is_set_aside_until_restarted(|ring| ring.advance(129))
}

#[test]
fn a_ring_with_a_head_out_of_range_is_set_aside_until_restarted() -> Result<()> {
    is_set_aside_until_restarted(|ring| ring.offer(128))
}
