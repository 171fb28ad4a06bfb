//! Killing the daemon at random moments under a load that checks every answer.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, sleep};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use pagepress_protocol::{PAGE_SIZE, SECTOR_SIZE};
use rustix::process::{Pid, Signal, kill_process};
use virtio_bindings::virtio_blk::VIRTIO_BLK_T_DISCARD;

use super::steps::{PAGE, wait_until_empty};
use crate::client::pages;
use crate::client::raw::{Device, Memory, Request, Ring, Status};
use crate::daemon::Daemon;
use crate::host::wait;

const SLOTS: u64 = 4096;
const DEPTH: usize = 16;
/// Each request in flight has this many slots to itself.
const STRIDE: u64 = 4;

/// What was going on when the kills came.
#[derive(Debug, Default)]
pub struct Tally {
    pub requests: u64,
    /// Requests that a kill left unanswered.
    pub replayed: u64,
    pub cleaned_zones: u64,
    pub cleaned_segments: u64,
    pub packed_pages: u64,
    pub deep_pages: u64,
    pub raised_pages: u64,
    pub spill_faults: u64,
}

struct Pending {
    request: Request,
    first_slot: u64,
    /// For a read, the answer.
    expected: Option<Vec<u8>>,
}

/// A guest that keeps its ring through reconnections, as one under QEMU does.
struct Guest {
    ring: Ring,
    rng: Rng,
    /// The device once all that is pending has completed.
    image: Vec<u8>,
    pending: VecDeque<Pending>,
    /// One piece of guest memory for each request in flight, used in turn.
    arenas: VecDeque<Memory>,
    requests: u64,
}

impl Guest {
    fn submit_random(&mut self) -> Result<()> {
        let rng = &mut self.rng;
        // A hot corner keeps the cleaner busy, and the rest the spiller.
        let first_slot = STRIDE
            * if rng.bool() {
                rng.u64(..48)
            } else {
                rng.u64(..SLOTS / STRIDE)
            };
        if self
            .pending
            .iter()
            .any(|other| other.first_slot == first_slot)
        {
            return Ok(());
        }
        let unit = if rng.u8(..8) == 0 { SECTOR_SIZE } else { PAGE };
        let skipped = rng.u64(..STRIDE * PAGE / unit) * unit;
        let (offset, len) = (
            first_slot * PAGE + skipped,
            rng.u64(1..=(STRIDE * PAGE - skipped) / unit) * unit,
        );
        let bytes = &mut self.image[offset as usize..][..len as usize];
        self.arenas.rotate_left(1);
        let memory = self.arenas[0].emptied();
        let (request, expected) = match rng.u8(..8) {
            0..4 => {
                bytes.copy_from_slice(
                    &pages::mixed(rng.u64(..), bytes.len().div_ceil(PAGE_SIZE))[..len as usize],
                );
                (Request::write(&memory, offset, bytes), None)
            }
            4 => {
                bytes.fill(0);
                let range = (offset / SECTOR_SIZE, (len / SECTOR_SIZE) as u32, 0);
                (
                    Request::ranges(&memory, VIRTIO_BLK_T_DISCARD, &[range]),
                    None,
                )
            }
            _ => (
                Request::read(&memory, offset, bytes.len()),
                Some(bytes.to_vec()),
            ),
        };
        self.ring.submit(&request)?;
        self.pending.push_back(Pending {
            request,
            first_slot,
            expected,
        });
        Ok(())
    }

    fn complete_one(&mut self) -> Result<()> {
        self.ring.wait()?;
        self.requests += 1;
        let Pending {
            request,
            first_slot,
            expected,
        } = self.pending.pop_front().context("an answer to nothing")?;
        ensure!(
            request.status() == Status::Ok,
            "a request at slot {first_slot} failed"
        );
        expected
            .map_or(Ok(()), |expected| {
                pages::compare(&request.reply(), &expected)
            })
            .with_context(|| format!("at slot {first_slot}"))
    }

    fn work_until(&mut self, killed: &AtomicBool, pause: Duration) -> Result<()> {
        while !killed.load(SeqCst) {
            if self.ring.has_used() {
                self.complete_one()?;
            } else if self.pending.len() < DEPTH {
                self.submit_random()?;
                sleep(pause);
            } else {
                thread::yield_now();
            }
        }
        Ok(())
    }

    fn verify_all(&mut self) -> Result<()> {
        while !self.pending.is_empty() {
            self.complete_one()?;
        }
        for (slot, expected) in (0..)
            .step_by(STRIDE as usize)
            .zip(self.image.chunks(STRIDE as usize * PAGE_SIZE))
        {
            let read = Request::read(&self.arenas[0].emptied(), slot * PAGE, expected.len());
            pages::compare(&self.ring.expect_ok(&read)?, expected)
                .with_context(|| format!("at slot {slot}"))?;
        }
        Ok(())
    }
}

/// Fails if any page is lost or wrong, or if space is still held once all is discarded.
pub fn run(kills: u32, seed: u64, flags: &[&str]) -> Result<Tally> {
    let mut daemon = Daemon::spawn(
        &[
            &[
                "--size",
                "16M",
                "--pool-max",
                "3M",
                "--recompress-after",
                "0s",
                "--deep-after",
                "0s",
            ],
            flags,
        ]
        .concat(),
    )?;
    let mut device = Device::connect(&daemon.socket)?;
    let empty = daemon.state_bytes()?;
    let mut guest = Guest {
        ring: device.ring(0, 128)?,
        rng: Rng::with_seed(seed),
        image: vec![0; (SLOTS * PAGE) as usize],
        pending: VecDeque::new(),
        arenas: (0..DEPTH)
            .map(|_| device.memory.arena((STRIDE as usize + 1) * PAGE_SIZE))
            .collect(),
        requests: 0,
    };
    let mut tally = Tally::default();
    for kill in 1..=kills {
        // Deep packing waits for a lull, and takes longer.
        let (pause, longest) = match kill % 5 {
            0 => (Duration::from_millis(3), 500_000),
            _ => (Duration::ZERO, 60_000),
        };
        let delay = Duration::from_micros(guest.rng.u64(..longest));
        let killed = AtomicBool::new(false);
        thread::scope(|scope| {
            let killer = scope.spawn(|| {
                let outcome = kill_after(delay, &daemon, &mut tally);
                killed.store(true, SeqCst);
                outcome
            });
            guest
                .work_until(&killed, pause)
                .and(killer.join().expect("the killer does not panic"))
        })
        .with_context(|| format!("at kill {kill}, after the daemon logged:\n{}", daemon.log()))?;
        daemon.kill();
        while guest.ring.has_used() {
            guest.complete_one()?;
        }
        tally.replayed += guest.pending.len() as u64;

        // Recovery must bear being killed too.
        if guest.rng.u8(..4) == 0 {
            let mut starting = daemon
                .command()?
                .stderr(std::process::Stdio::null())
                .spawn()?;
            sleep(Duration::from_micros(guest.rng.u64(..5000)));
            starting.kill()?;
            starting.wait()?;
        }
        daemon.start()?;
        device = Device::reconnect(&daemon.socket, &device.memory)?;
        device.start(&guest.ring)?;
        if kill % 20 == 0 || kill == kills {
            guest
                .verify_all()
                .with_context(|| format!("after kill {kill}"))?;
        }
    }

    let all = (0, (SLOTS * PAGE / SECTOR_SIZE) as u32, 0);
    guest.ring.expect_ok(&Request::ranges(
        &device.memory,
        VIRTIO_BLK_T_DISCARD,
        &[all],
    ))?;
    wait_until_empty(&daemon)?;
    // The spill's index keeps a page in hand, and the spill its label.
    wait::until("the state and the spill to shrink to nothing", 30, || {
        daemon
            .state_bytes()
            .is_ok_and(|bytes| bytes <= empty + PAGE)
            && daemon.spill_bytes().is_ok_and(|bytes| bytes <= 8 * PAGE)
    })?;
    Ok(Tally {
        requests: guest.requests,
        ..tally
    })
}

fn kill_after(delay: Duration, daemon: &Daemon, tally: &mut Tally) -> Result<()> {
    sleep(delay * 3 / 4);
    let metrics = daemon.metrics()?;
    tally.cleaned_zones += metrics.get("pagepress_cleaned_zones_total") as u64;
    tally.cleaned_segments += metrics.get("pagepress_cleaned_segments_total") as u64;
    tally.packed_pages += metrics.get("pagepress_recompressed_pages_total") as u64;
    tally.deep_pages += metrics.get("pagepress_deep_packed_pages_total") as u64;
    tally.raised_pages += metrics.get("pagepress_raised_pages_total") as u64;
    tally.spill_faults += metrics.labelled("pagepress_faults_total", "tier", "spill") as u64;
    sleep(delay / 4);
    let pid = Pid::from_raw(daemon.pid()? as i32).context("no process id")?;
    Ok(kill_process(pid, Signal::KILL)?)
}
