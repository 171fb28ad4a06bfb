//! The loads that the client puts on a back end. Page N of the corpus lives in slot N.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use pagepress_protocol::PAGE_SIZE;
use pagepress_tests::client::{self, Op, Options, Queue};
use pagepress_tests::daemon::Daemon;

use super::cpu::cpu_share;

/// Requests in flight while storing and loading.
pub const DEPTH: usize = 32;

/// A stock guest discards its swap a cluster at a time.
const CLUSTER_BYTES: u64 = 2 << 20;

/// How the client learns that a request has finished.
#[derive(Clone, Copy, PartialEq)]
pub enum Wait {
    /// On the completion eventfd, as a stock guest takes interrupts.
    Sleep,
    Poll,
}

/// One queue, and the pages that are to pass through it.
pub struct Client<'a> {
    queue: Queue,
    pages: &'a [[u8; PAGE_SIZE]],
}

impl<'a> Client<'a> {
    pub fn connect(socket: &Path, wait: Wait, corpus: &'a [u8]) -> Result<Self> {
        let options = Options {
            queues: 1,
            depth: DEPTH,
            buffer_bytes: PAGE_SIZE,
            poll: wait == Wait::Poll,
        };
        let queue = client::connect_with(socket, options)?
            .pop()
            .context("no queue")?;
        Ok(Self {
            queue,
            pages: corpus.as_chunks().0,
        })
    }

    /// Writes every page, in the order of their slots, as swap allocates them.
    pub fn store(&mut self) -> Result<Duration> {
        self.store_slots(&(0..self.pages.len()).collect::<Vec<_>>())
    }

    pub fn store_slots(&mut self, slots: &[usize]) -> Result<Duration> {
        let pages = self.pages;
        let prepare = |request: usize, buffer: &mut [u8]| {
            let slot = slots[request];
            buffer.copy_from_slice(&pages[slot]);
            Op::Write {
                offset: offset(slot),
                len: PAGE_SIZE,
            }
        };
        self.pipeline(slots.len(), prepare, |_, _| ())
    }

    /// Reads every page in random order, and checks them once the clock has stopped.
    pub fn load(&mut self, seed: u64) -> Result<Duration> {
        let slots = self.shuffled(seed);
        // Not zeroes, which the kernel would hand out only when the clock runs.
        let mut copies = vec![[0xEE; PAGE_SIZE]; slots.len()];
        let time = self.pipeline(
            slots.len(),
            |request, _| read(slots[request]),
            |request, buffer| copies[request].copy_from_slice(buffer),
        )?;
        for (&slot, copy) in slots.iter().zip(&copies) {
            check(self.pages, slot, copy)?;
        }
        Ok(time)
    }

    /// Reads `count` random pages, one at a time, and gives the microseconds that each took.
    pub fn faults(&mut self, seed: u64, count: usize) -> Result<Vec<f64>> {
        self.faults_on(self.shuffled(seed).into_iter().cycle().take(count))
    }

    /// The microseconds that each of `count` requests takes which have nothing to do.
    pub fn flushes(&mut self, count: usize) -> Result<Vec<f64>> {
        let time = |_| {
            let start = Instant::now();
            self.queue
                .flush()
                .map(|()| start.elapsed().as_secs_f64() * 1e6)
        };
        (0..count).map(time).collect()
    }

    pub fn faults_on(&mut self, slots: impl Iterator<Item = usize>) -> Result<Vec<f64>> {
        let mut micros = Vec::with_capacity(slots.size_hint().0);
        for slot in slots {
            let start = Instant::now();
            self.queue.submit(0, read(slot));
            self.queue.complete(1)?;
            micros.push(start.elapsed().as_secs_f64() * 1e6);
            check(self.pages, slot, self.queue.buffer(0))?;
        }
        Ok(micros)
    }

    /// Discards every page.
    pub fn discard(&mut self) -> Result<()> {
        let end = offset(self.pages.len());
        (0..end)
            .step_by(CLUSTER_BYTES as usize)
            .try_for_each(|start| self.queue.discard(start, CLUSTER_BYTES.min(end - start)))
    }

    pub fn discard_slots(&mut self, slots: &[usize]) -> Result<Duration> {
        let discard = |request: usize, _: &mut [u8]| Op::Discard {
            offset: offset(slots[request]),
            len: PAGE_SIZE as u64,
        };
        self.pipeline(slots.len(), discard, |_, _| ())
    }

    pub fn shuffled(&self, seed: u64) -> Vec<usize> {
        let mut slots: Vec<_> = (0..self.pages.len()).collect();
        Rng::with_seed(seed).shuffle(&mut slots);
        slots
    }

    /// Times `count` requests, refilling the queue as they finish.
    /// Both closures get the request's number and its buffer.
    fn pipeline(
        &mut self,
        count: usize,
        mut prepare: impl FnMut(usize, &mut [u8]) -> Op,
        mut finish: impl FnMut(usize, &[u8]),
    ) -> Result<Duration> {
        let mut requests = 0..count;
        let mut unfinished = requests.len();
        let mut request_in = [0; DEPTH];
        let mut free: Vec<_> = (0..DEPTH).collect();
        let start = Instant::now();
        while unfinished > 0 {
            for (buffer, request) in free.drain(..).zip(&mut requests) {
                let op = prepare(request, self.queue.buffer(buffer));
                self.queue.submit(buffer, op);
                request_in[buffer] = request;
            }
            free.extend(self.queue.complete(1)?);
            for &buffer in &free {
                finish(request_in[buffer], self.queue.buffer(buffer));
            }
            unfinished -= free.len();
        }
        Ok(start.elapsed())
    }
}

/// Waits until every page in the pool has been recompressed; returns how long that took.
pub fn until_packed(daemon: &Daemon) -> Result<Duration> {
    let start = Instant::now();
    while daemon.metrics()?.get("pagepress_unpacked_pages") > 0.0 {
        ensure!(
            start.elapsed() < Duration::from_secs(600),
            "packing does not end"
        );
        std::thread::sleep(Duration::from_millis(100));
    }
    Ok(start.elapsed())
}

/// Waits until the daemon has had nothing to do for a while; returns when it last had.
pub fn until_at_rest(daemon: &Daemon) -> Result<Duration> {
    let (start, mut busy_until) = (Instant::now(), Duration::ZERO);
    // The packer looks for work once a second, and a read keeps a page from it for two.
    while start.elapsed() < busy_until + Duration::from_secs(4) {
        ensure!(
            start.elapsed() < Duration::from_secs(1800),
            "packing does not end"
        );
        if cpu_share(daemon.pid()?, Duration::from_millis(250))? > 0.05 {
            busy_until = start.elapsed();
        }
    }
    Ok(busy_until)
}

fn offset(slot: usize) -> u64 {
    (slot * PAGE_SIZE) as u64
}

fn read(slot: usize) -> Op {
    Op::Read {
        offset: offset(slot),
        len: PAGE_SIZE,
    }
}

fn check(pages: &[[u8; PAGE_SIZE]], slot: usize, bytes: &[u8]) -> Result<()> {
    ensure!(pages[slot] == bytes, "slot {slot} was read back wrong");
    Ok(())
}
