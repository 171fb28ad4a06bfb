//! Steps that many tests take through the socket.

use std::process::Stdio;
use std::thread;
use std::time::Duration;

use crate::client::pages::{self, Kind};
use crate::client::raw::{Device, Ring};
use crate::client::{self, Queue};
use crate::daemon::Daemon;
use crate::daemon::metrics::Metrics;
use crate::host::wait;
use anyhow::{Context, Result};
use pagepress_protocol::PAGE_SIZE;

pub const PAGE: u64 = PAGE_SIZE as u64;
pub const MIB: u64 = 1 << 20;
/// The size of a zone, and of a spill segment.
pub const ZONE: u64 = 256 << 10;

/// A daemon and one libblkio queue.
pub fn with_client(args: &[&str]) -> Result<(Daemon, Queue)> {
    let daemon = Daemon::spawn(args)?;
    let queue = connect(&daemon)?;
    Ok((daemon, queue))
}

pub fn connect(daemon: &Daemon) -> Result<Queue> {
    Ok(client::connect(&daemon.socket, 1)?.remove(0))
}

/// A daemon and a hand-driven ring on queue 0, of QEMU's default size.
pub fn with_ring(args: &[&str]) -> Result<(Daemon, Device, Ring)> {
    let daemon = Daemon::spawn(args)?;
    let device = Device::connect(&daemon.socket)?;
    let ring = device.ring(0, 128)?;
    Ok((daemon, device, ring))
}

/// `bytes` of pages that compress to a little over half.
pub fn halving(seed: u64, bytes: u64) -> Vec<u8> {
    let kind = Kind::Compressible(PAGE_SIZE / 2);
    pages::of_kind(kind, seed, (bytes / PAGE) as usize)
}

/// Pages that gain by deep packing: all share their end, which a large group holds only once.
pub fn alike(count: usize) -> Vec<u8> {
    let mut data = pages::of_kind(Kind::Compressible(600), 1, count);
    let shared = pages::of_kind(Kind::Incompressible, 2, 1);
    for page in data.chunks_mut(PAGE_SIZE) {
        page[3696..].copy_from_slice(&shared[3696..]);
    }
    data
}

/// The page of `data` that is at `slot` if `data` starts at slot 0.
pub fn page(data: &[u8], slot: u64) -> &[u8] {
    &data[(slot * PAGE) as usize..][..PAGE_SIZE]
}

#[track_caller]
pub fn assert_same(found: &[u8], expected: &[u8]) {
    if let Err(difference) = pages::compare(found, expected) {
        panic!("{difference}");
    }
}

/// Reads `expected` back from `offset`.
pub fn verify(queue: &mut Queue, offset: u64, expected: &[u8]) -> Result<()> {
    pages::compare(&queue.read(offset, expected.len())?, expected)
}

pub fn metric(daemon: &Daemon, name: &str) -> Result<u64> {
    Ok(daemon.metrics()?.get(name) as u64)
}

pub fn tier(daemon: &Daemon, name: &str, tier: &str) -> Result<u64> {
    Ok(daemon.metrics()?.labelled(name, "tier", tier) as u64)
}

pub fn refused(daemon: &Daemon, reason: &str) -> Result<u64> {
    Ok(daemon
        .metrics()?
        .labelled("pagepress_refused_requests_total", "reason", reason) as u64)
}

/// Waits for background work, and shows the gauges if it does not come.
pub fn wait_for(daemon: &Daemon, what: &str, done: impl Fn(&Metrics) -> bool) -> Result<()> {
    wait::until(what, 30, || daemon.metrics().is_ok_and(|now| done(&now)))
        .with_context(|| daemon.metrics().map(|now| now.brief()).unwrap_or_default())
}

/// The packer takes only CPU time that no other thread wants, so a busy machine can keep it
/// waiting for minutes.
pub fn wait_until_packed(daemon: &Daemon) -> Result<()> {
    wait::until("packing", 600, || {
        metric(daemon, "pagepress_unpacked_pages").is_ok_and(|pages| pages == 0)
    })
}

/// Waits until that many pages have been packed deeply.
pub fn wait_until_deep(daemon: &Daemon, pages: u64) -> Result<()> {
    wait::until("deep packing", 600, || {
        metric(daemon, "pagepress_deep_packed_pages_total").is_ok_and(|done| done >= pages)
    })
}

pub fn wait_for_disconnect(daemon: &Daemon) -> Result<()> {
    wait_for(daemon, "the disconnect to be seen", |now| {
        now.get("pagepress_connected") == 0.0
    })
}

pub fn wait_until_empty(daemon: &Daemon) -> Result<()> {
    wait_for(daemon, "usage to return to zero", |now| {
        [
            "pagepress_stored_pages",
            "pagepress_tier_pages",
            "pagepress_tier_bytes",
            "pagepress_zones",
            "pagepress_spill_bytes",
        ]
        .iter()
        .all(|name| now.get(name) == 0.0)
    })
}

/// Gives the daemon time to do what it must not. On a loaded machine this may
/// miss a fault, but it cannot fail a sound daemon.
pub fn settle() {
    thread::sleep(Duration::from_millis(200));
}

/// Runs `work` on each item, each on a thread of its own.
pub fn in_parallel<T: Send>(
    items: impl IntoIterator<Item = T>,
    work: impl Fn(T) -> Result<()> + Sync,
) -> Result<()> {
    thread::scope(|scope| {
        let spawn = |item| scope.spawn(|| work(item));
        let threads: Vec<_> = items.into_iter().map(spawn).collect();
        threads
            .into_iter()
            .try_for_each(|thread| thread.join().expect("a thread panicked"))
    })
}

/// Checks that `daemon` fails to start, with one line that has all of `causes`.
#[track_caller]
pub fn assert_refuses(daemon: &Daemon, causes: &[&str]) -> Result<()> {
    let mut child = daemon.command()?.stderr(Stdio::piped()).spawn()?;
    let exited = wait::until("the start to fail", 30, || {
        !matches!(child.try_wait(), Ok(None))
    });
    child.kill()?;
    let output = child.wait_with_output()?;
    let stderr = String::from_utf8(output.stderr)?;
    exited.with_context(|| stderr.clone())?;
    assert!(matches!(output.status.code(), Some(1..)), "{stderr}");
    assert_eq!(stderr.lines().count(), 1, "{stderr}");
    for cause in causes {
        assert!(stderr.contains(cause), "no {cause:?} in: {stderr}");
    }
    Ok(())
}

pub fn await_log(daemon: &Daemon, words: &str) -> Result<()> {
    wait::until(words, 30, || daemon.log().contains(words))
}
