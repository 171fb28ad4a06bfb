//! A full pool on a disk that can be made slow, stuck or broken.

use anyhow::Result;
use pagepress_protocol::PAGE_SIZE;
use pagepress_tests::client::pages;
use pagepress_tests::client::raw::{Device, Request, Ring, Status};
use pagepress_tests::daemon::Daemon;
use pagepress_tests::daemon::faulty_disk::{Call, FaultyDisk};
use pagepress_tests::host::wait;
use pagepress_tests::verify::steps::{MIB, PAGE, halving, settle};

/// Four times what the pool holds, so the first half is surely on disk.
pub const DATA_BYTES: u64 = 8 * MIB;

/// A full pool on a faulty disk, with two rings that share one queue thread.
pub struct Rig {
    pub daemon: Daemon,
    pub disk: FaultyDisk,
    pub device: Device,
    pub ring: Ring,
    pub other: Ring,
    pub data: Vec<u8>,
}

impl Rig {
    pub fn new() -> Result<Self> {
        // A zone that the packer holds cannot spill, and on a busy host that may be the oldest.
        let flags = [
            "--pool-max",
            "1M",
            "--threads",
            "1",
            "--recompress-after",
            "never",
        ];
        let mut daemon = Daemon::new(&flags)?;
        let disk = FaultyDisk::install(&mut daemon)?;
        daemon.start()?;
        let device = Device::connect(&daemon.socket)?;
        let (mut ring, other) = (device.ring(0, 128)?, device.ring(1, 128)?);
        let data = halving(1, DATA_BYTES);
        ring.write(0, &data)?;
        Ok(Self {
            daemon,
            disk,
            device,
            ring,
            other,
            data,
        })
    }

    pub fn submit_read(&mut self, slot: u64) -> Result<(u16, Request)> {
        let read = Request::read(&self.ring.memory, slot * PAGE, PAGE_SIZE);
        Ok((self.ring.submit(&read)?, read))
    }

    /// Starts a read of slot 0, and returns once it is stuck on the disk.
    pub fn stuck_read(&mut self) -> Result<(u16, Request)> {
        self.disk.hold(Call::Read, 1);
        let read = self.submit_read(0)?;
        self.disk.wait_until_held(Call::Read, 1)?;
        Ok(read)
    }

    /// Writes new pages after `data`, one at a time, until `done` says to stop.
    /// Gives the last request, which is not yet part of `data`.
    pub fn append_until(
        &mut self,
        mut done: impl FnMut(&mut Self, &Request) -> Result<bool>,
    ) -> Result<(Request, Vec<u8>)> {
        for seed in 100..100 + DATA_BYTES / PAGE {
            let page = halving(seed, PAGE);
            let write = Request::write(&self.ring.memory, self.data.len() as u64, &page);
            self.ring.submit(&write)?;
            if done(self, &write)? {
                return Ok((write, page));
            }
            self.data.extend(page);
        }
        anyhow::bail!("the pool took several times its cap without the disk")
    }

    /// Stops both rings, which must then resume at their used index.
    pub fn stop(&self) -> Result<()> {
        for ring in [&self.ring, &self.other] {
            assert_eq!(self.device.stop(ring)?, ring.used_index());
        }
        Ok(())
    }

    pub fn verify(&mut self) -> Result<()> {
        pages::compare(&self.other.read(0, self.data.len())?, &self.data)
    }
}

/// Checks that `read` is the next to complete, with `expected`.
pub fn completes(ring: &mut Ring, (head, read): &(u16, Request), expected: &[u8]) -> Result<()> {
    assert_eq!(ring.wait()?.head, *head);
    assert_eq!(read.status(), Status::Ok);
    pages::compare(&read.reply(), expected)
}

/// Lets stuck reads go on, and checks that guest memory does not change.
pub fn release_writes_nothing(disk: &FaultyDisk, ring: &Ring) -> Result<()> {
    let before = ring.memory.snapshot();
    disk.heal(Call::Read);
    wait::until("the reads to go on", 30, || disk.held(Call::Read) == 0)?;
    settle();
    pages::compare(&ring.memory.snapshot(), &before)
}
