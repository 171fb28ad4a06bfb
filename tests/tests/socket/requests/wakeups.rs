//! No request waits for ever: not for a lost wake-up, nor behind a busy queue.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use fastrand::Rng;
use pagepress_protocol::PAGE_SIZE;
use pagepress_tests::client::raw::{Device, Request, Ring, Status};
use pagepress_tests::daemon::Daemon;

use pagepress_tests::verify::steps::{MIB, PAGE, assert_same, halving, wait_for, with_ring};

/// The longest that the daemon polls a ring before it asks for a kick.
const POLLING_WINDOW: Duration = Duration::from_micros(100);

/// Sends small bursts, often just as the daemon gives up polling.
fn loses_no_wakeup(event_idx: bool, requests: usize) -> Result<()> {
    let daemon = Daemon::spawn(&[])?;
    let mut device = Device::connect(&daemon.socket)?;
    device.negotiate(event_idx)?;
    let mut ring = device.ring(0, 32)?;
    let reads = [(); 8].map(|()| Request::read(&ring.memory, 0, PAGE_SIZE));
    let heads = reads.each_ref().map(|read| ring.store(read));

    let mut rng = Rng::with_seed(1);
    let mut sent = 0;
    while sent < requests {
        let burst = &heads[..rng.usize(1..=heads.len())];
        for &head in burst {
            ring.offer(head);
            ring.notify()?;
        }
        for &head in burst {
            assert_eq!(ring.wait()?.head, head);
        }
        sent += burst.len();
        if rng.bool() {
            // A sleep is too coarse to land inside the window.
            let end = Instant::now() + POLLING_WINDOW.mul_f64(2.0 * rng.f64());
            while Instant::now() < end {
                std::hint::spin_loop();
            }
        }
    }
    assert!(reads.iter().all(|read| read.status() == Status::Ok));
    assert_eq!(device.stop(&ring)?, sent as u16);
    Ok(())
}

#[test]
fn event_idx_loses_no_wakeup_past_the_16_bit_wrap() -> Result<()> {
    loses_no_wakeup(true, 70_000)
}

#[test]
fn the_no_notify_flag_loses_no_wakeup() -> Result<()> {
    loses_no_wakeup(false, 20_000)
}

/// Offers each large write again as it completes, so the ring is never empty.
fn saturate(mut ring: Ring, done: impl Fn() -> bool) -> Result<()> {
    let write = Request::write(&ring.memory, MIB, &halving(1, MIB / 4));
    for _ in 0..40 {
        ring.submit(&write)?;
    }
    while !done() {
        if ring.has_used() {
            let head = ring.wait()?.head;
            ring.offer(head);
            ring.notify()?;
        } else {
            thread::sleep(Duration::from_micros(200));
        }
    }
    Ok(())
}

#[test]
fn other_queues_metrics_and_sigterm_answer_while_one_queue_is_saturated() -> Result<()> {
    // With one thread, the other queue has to share it.
    let (mut daemon, device, busy) = with_ring(&["--threads", "1"])?;
    let mut other = device.ring(1, 128)?;
    thread::scope(|scope| {
        let probe = scope.spawn(|| {
            wait_for(&daemon, "the load to begin", |now| {
                now.get("pagepress_written_pages_total") > 4096.0
            })?;
            let data = halving(2, PAGE);
            other.write(0, &data)?;
            assert_same(&other.read(0, PAGE_SIZE)?, &data);
            let exit = daemon.stop()?;
            assert!(exit.success(), "{exit}");
            Ok(())
        });
        saturate(busy, || probe.is_finished())?;
        probe.join().expect("the probe panicked")
    })
}
