//! The cache of disk blocks, through a scripted driver.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use anyhow::Result;
use pagepress_protocol::extension::*;
use pagepress_tests::client::pages::{self, Kind};
use pagepress_tests::client::raw::{Device, Request, Ring, Status};
use pagepress_tests::daemon::Daemon;
use pagepress_tests::host::wait;
use pagepress_tests::verify::steps::{
    MIB, PAGE, assert_same, halving, in_parallel, metric, tier, wait_for, with_ring,
};
use zerocopy::{FromBytes, IntoBytes};

const WINDOW: u64 = CACHE_WINDOW as u64;

fn ask(disk: u64, window: u64, blocks: u32, held: u32) -> CacheRequest {
    let mut request = CacheRequest::default();
    (request.disk, request.window) = (disk.into(), window.into());
    (request.blocks, request.held) = (blocks.into(), held.into());
    request
}

fn send(
    ring: &mut Ring,
    kind: u32,
    request: CacheRequest,
    data: &[u8],
) -> Result<(CacheReply, Vec<u8>)> {
    let room = size_of::<CacheReply>() + request.held.get().count_ones() as usize * PAGE as usize;
    let sent = [request.as_bytes(), data].concat();
    let reply = ring.expect_ok(&Request::new(&ring.memory.emptied(), kind, 0, &sent, room))?;
    let (reply, data) = CacheReply::read_from_prefix(&reply).unwrap();
    Ok((reply, data.to_vec()))
}

fn bits(mask: u32) -> impl Iterator<Item = u64> {
    (0..WINDOW).filter(move |bit| mask >> bit & 1 == 1)
}

/// A driver with one disk, all of which it has read once. It checks each hit.
struct Reader {
    ring: Ring,
    disk: u64,
    kind: Kind,
    versions: HashMap<u64, u64>,
    held: HashSet<u64>,
}

impl Reader {
    fn new(mut ring: Ring, disk: u64) -> Self {
        ring.memory = ring.memory.arena(MIB as usize);
        Self {
            ring,
            disk,
            kind: Kind::Compressible(1000),
            versions: HashMap::new(),
            held: HashSet::new(),
        }
    }

    fn block(&self, block: u64) -> Vec<u8> {
        let version = self.versions.get(&block).unwrap_or(&0);
        pages::of_kind(self.kind, self.disk << 48 | version << 32 | block, 1)
    }

    fn write(&mut self, block: u64) {
        *self.versions.entry(block).or_default() += 1;
        self.held.remove(&block);
    }

    /// Returns how many blocks were hits.
    fn read(&mut self, window: u64, mask: u32) -> Result<u32> {
        let first = window * WINDOW;
        let held = bits(mask).filter(|bit| self.held.contains(&(first + bit)));
        let held = held.fold(0, |held, bit| held | 1 << bit);
        let (reply, data) = send(
            &mut self.ring,
            T_CACHE_READ,
            ask(self.disk, window, mask, held),
            &[],
        )?;
        let (hits, wanted) = (reply.done.get(), reply.wanted.get());
        assert_eq!((hits & !held, wanted & (hits | !mask)), (0, 0));
        for (bit, found) in bits(held).zip(data.chunks(PAGE as usize)) {
            match hits >> bit & 1 {
                1 => assert_same(found, &self.block(first + bit)),
                _ => drop(self.held.remove(&(first + bit))),
            }
        }
        if wanted != 0 {
            let data: Vec<_> = bits(wanted)
                .flat_map(|bit| self.block(first + bit))
                .collect();
            let (reply, _) = send(
                &mut self.ring,
                T_CACHE_WRITE,
                ask(self.disk, window, wanted, 0),
                &data,
            )?;
            self.held
                .extend(bits(reply.done.get()).map(|bit| first + bit));
        }
        Ok(hits.count_ones())
    }

    /// Returns the share of hits.
    fn pass(&mut self, mib: Range<u64>) -> Result<f64> {
        let windows = mib.start * 8..mib.end * 8;
        let hits: u32 =
            (windows.clone().map(|window| self.read(window, u32::MAX))).sum::<Result<_>>()?;
        Ok(f64::from(hits) / (windows.count() as u64 * WINDOW) as f64)
    }

    fn pass_until(&mut self, mib: Range<u64>, share: f64) -> Result<()> {
        wait::until("enough hits", 120, || {
            self.pass(mib.clone()).unwrap() >= share
        })
    }
}

fn with_reader(args: &[&str]) -> Result<(Daemon, Device, Reader)> {
    let (daemon, device, ring) = with_ring(args)?;
    Ok((daemon, device, Reader::new(ring, 1)))
}

#[test]
fn a_hit_is_always_the_newest_copy_while_queues_compete_for_a_tiny_cache() -> Result<()> {
    let daemon = Daemon::spawn(&["--cache-size", "2M", "--threads", "3"])?;
    let device = Device::connect(&daemon.socket)?;
    let rings = (0..3).map(|queue| device.ring(queue, 128));
    in_parallel(
        (1..).zip(rings.collect::<Result<Vec<_>>>()?),
        |(disk, ring)| {
            let (mut reader, mut rng) = (Reader::new(ring, disk), fastrand::Rng::with_seed(disk));
            let (mut hits, mut step) = (0, 0);
            while step < 3000 || hits < 500 {
                step += 1;
                let window = match rng.u8(..4) {
                    0 => rng.u64(..200),
                    _ => step / 200 * 3 + rng.u64(..8),
                };
                reader.write(window * WINDOW + rng.u64(..WINDOW));
                hits += reader.read(window, rng.u32(..) & rng.u32(..))?;
                if disk == 1 && step % 500 == 0 {
                    daemon
                        .ask(&[
                            "set",
                            "--cache-max",
                            ["0", "1M", "8M"][step as usize / 500 % 3],
                        ])?
                        .text()?;
                    send(&mut reader.ring, T_CACHE_FORGET, ask(2, 0, 0, 0), &[])?;
                }
            }
            match disk {
                1 => daemon.ask(&["set", "--cache-max", "8M"])?.text().map(drop),
                _ => Ok(()),
            }
        },
    )?;
    assert!(metric(&daemon, "pagepress_cache_stored_bytes")? <= 2 * MIB);
    Ok(())
}

#[test]
fn a_loop_that_is_too_large_keeps_a_part_until_another_takes_its_place() -> Result<()> {
    let (daemon, _device, mut reader) = with_reader(&["--cache-size", "1G", "--cache-max", "8M"])?;
    reader.pass_until(0..48, 0.4)?;
    reader.pass(100..164)?;
    assert!(reader.pass(0..48)? > 0.35, "a scan has flushed it");
    reader.pass_until(200..216, 0.95)?;
    assert!(
        daemon.state_bytes()? <= 9 * MIB,
        "{}",
        daemon.state_bytes()?
    );

    daemon.ask(&["set", "--cache-max", "0"])?.text()?;
    wait_for(&daemon, "its RAM to go back", |now| {
        now.get("pagepress_cache_bytes") < MIB as f64 / 2.0
    })?;
    assert_eq!(reader.pass(200..216)?, 0.0);
    Ok(())
}

#[test]
fn random_reads_replace_only_the_blocks_that_are_no_longer_read() -> Result<()> {
    let (daemon, _device, mut reader) = with_reader(&["--cache-size", "4M"])?;
    reader.pass_until(0..4, 1.0)?;
    let mut rng = fastrand::Rng::with_seed(1);
    let mut evictions = |mask: u32| -> Result<f64> {
        let evicted = || -> Result<f64> {
            let now = daemon.metrics()?;
            Ok(now.labelled("pagepress_cache_dropped_total", "cause", "evicted"))
        };
        let before = evicted()?;
        for _ in 0..20_000 {
            reader.read(rng.u64(..48), 1 << rng.u64(..WINDOW) & mask)?;
        }
        Ok(evicted()? - before)
    };
    evictions(u32::MAX)?;
    let needless = evictions(u32::MAX)?;
    assert!(needless < 150.0, "{needless}");
    // One block in eight, which is 128 of those that it holds.
    let unread = evictions(0x7f7f_7f7f)?;
    assert!((110.0..250.0).contains(&unread), "{unread}");
    Ok(())
}

#[test]
fn the_cache_gives_way_before_swap_spills() -> Result<()> {
    let (daemon, _device, mut reader) = with_reader(&["--cache-size", "1G"])?;
    daemon.ask(&["set", "--host-budget", "32M"])?.text()?;
    reader.pass_until(0..80, 0.9)?;
    for mib in 0..48 {
        let request = Request::write(
            &reader.ring.memory.emptied(),
            mib * MIB,
            &halving(mib, MIB / 2),
        );
        reader.ring.expect_ok(&request)?;
        reader.pass(mib..mib + 1)?;
        wait_for(&daemon, "room for the next write", |now| {
            now.get("pagepress_pool_limit_bytes")
                > now.get("pagepress_pool_bytes") + MIB as f64 / 2.0
        })?;
        assert!(daemon.state_bytes()? <= 32 * MIB * 105 / 100);
    }
    assert_eq!(tier(&daemon, "pagepress_tier_pages", "spill")?, 0);
    assert!(metric(&daemon, "pagepress_cache_bytes")? < 20 * MIB);
    Ok(())
}

#[test]
fn blocks_that_do_not_compress_are_refused_and_the_driver_is_told_to_rest() -> Result<()> {
    let (daemon, _device, mut reader) = with_reader(&["--cache-size", "64M"])?;
    let rest = |reader: &mut Reader| {
        send(&mut reader.ring, T_CACHE_READ, ask(1, 0, 0, 0), &[])
            .unwrap()
            .0
            .rest
            .get()
    };
    reader.kind = Kind::Compressible(3500);
    wait::until("a rest", 30, || {
        reader.pass(0..1).unwrap() == 0.0 && rest(&mut reader) > 0
    })?;
    assert_eq!(metric(&daemon, "pagepress_cache_stored_bytes")?, 0);
    reader.kind = Kind::Compressible(1000);
    reader.pass_until(0..1, 1.0)?;
    assert_eq!(rest(&mut reader), 0);
    Ok(())
}

#[test]
fn the_cache_is_empty_after_its_rings_stop_and_leaves_nothing_to_a_daemon_without_one() -> Result<()>
{
    let (mut daemon, device, mut reader) = with_reader(&["--cache-size", "64M"])?;
    reader.pass_until(0..4, 1.0)?;
    let status = daemon.ask(&["status"])?.text()?;
    assert!(status.contains("Disk cache     4 MiB of 64"), "{status}");
    device.stop(&reader.ring)?;
    device.start(&reader.ring)?;
    assert_eq!(reader.pass(0..4)?, 0.0);
    reader.pass_until(0..4, 1.0)?;

    daemon.kill();
    daemon.args.clear();
    daemon.start()?;
    assert!(!daemon.state_dir.join("cached-blocks").exists());
    let device = Device::reconnect(&daemon.socket, &device.memory)?;
    device.start(&reader.ring)?;
    let (reply, _) = send(&mut reader.ring, T_CACHE_READ, ask(1, 0, 1, 1), &[])?;
    assert_eq!(reply.as_bytes(), CacheReply::default().as_bytes());
    let refusal = daemon
        .ask(&["set", "--cache-max", "1G"])?
        .text()
        .unwrap_err();
    assert!(refusal.to_string().contains("has no cache"), "{refusal}");
    Ok(())
}

#[test]
fn a_malformed_request_is_refused_and_any_disks_take_bounded_ram() -> Result<()> {
    let (daemon, _device, mut reader) = with_reader(&["--cache-size", "1G", "--cache-max", "16M"])?;
    let (reply, page) = (size_of::<CacheReply>(), PAGE as usize);
    for (kind, request, sent, room) in [
        (T_CACHE_READ, ask(1, 0, 3, 3), 0, reply + page),
        (T_CACHE_READ, ask(1, 0, 1, 2), 0, reply + page),
        (T_CACHE_READ, ask(1, u64::MAX, 1, 0), 0, reply),
        (T_CACHE_WRITE, ask(1, 0, 3, 0), page, reply),
        (T_CACHE_WRITE, ask(1, 0, 1, 0), page, 0),
        (T_CACHE_FORGET, ask(1, 0, 0, 0), 1, reply),
    ] {
        let sent = [request.as_bytes(), &vec![7; sent]].concat();
        let request = Request::new(&reader.ring.memory.emptied(), kind, 0, &sent, room);
        assert_eq!(reader.ring.run(&request)?, Status::IoError);
    }
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..10_000 {
        send(
            &mut reader.ring,
            T_CACHE_READ,
            ask(rng.u64(..), rng.u64(..) / WINDOW, u32::MAX, 0),
            &[],
        )?;
    }
    assert!(metric(&daemon, "pagepress_cache_bytes")? < MIB);
    reader.pass_until(0..4, 1.0)
}

#[test]
fn what_is_only_remembered_keeps_within_the_hosts_budget() -> Result<()> {
    let (daemon, _device, mut reader) = with_reader(&["--cache-size", "64G"])?;
    daemon.ask(&["set", "--host-budget", "16M"])?.text()?;
    for window in 0..20_000 {
        send(
            &mut reader.ring,
            T_CACHE_READ,
            ask(2, window, u32::MAX, 0),
            &[],
        )?;
    }
    wait_for(&daemon, "a small directory", |now| {
        now.get("pagepress_cache_bytes") < 2.0 * MIB as f64
    })
}
