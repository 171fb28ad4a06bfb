//! All the queues of one connection, which its workers serve and its session stops.

use std::io;
use std::time::{Duration, Instant};

use pagepress_protocol::{MAX_QUEUE_SIZE, MAX_QUEUES};

use super::handler::QueueHandler;
use super::ring::{Memory, Ring};
use crate::sys::sync::{Mutex, MutexGuard};

/// Aligned, so that the queues of two workers share no cache line.
#[repr(align(64))]
struct Queue {
    /// The handler's ring, to be read without the handler's lock.
    ring: Ring,
    handler: Mutex<QueueHandler>,
}

pub struct QueueSet(Vec<Queue>);

impl QueueSet {
    pub fn new(memory: &Memory) -> io::Result<Self> {
        let queues = (0..MAX_QUEUES).map(|queue| {
            let ring =
                Ring::new(memory.clone(), MAX_QUEUE_SIZE as u16).map_err(io::Error::other)?;
            let handler = Mutex::new(QueueHandler::new(queue, ring.clone()));
            Ok(Queue { ring, handler })
        });
        queues.collect::<io::Result<_>>().map(Self)
    }

    pub fn ring(&self, queue: usize) -> &Ring {
        &self.0[queue].ring
    }

    pub fn handler(&self, queue: usize) -> MutexGuard<'_, QueueHandler> {
        self.0[queue].handler.lock()
    }

    /// A bit for each ring that has carried requests since the guest set it up.
    pub fn used(&self) -> u64 {
        (self.0.iter().enumerate()).fold(0, |mask, (index, queue)| {
            mask | u64::from(queue.ring.has_history()) << index
        })
    }

    /// Gives the requests in flight until `deadline`, and leaves the rest in the ring.
    pub fn drain(&self, queue: usize, deadline: Instant) {
        while !self.handler(queue).is_drained() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_micros(200));
        }
        self.handler(queue).abandon();
    }

    pub fn drain_all(&self, deadline: Instant) {
        (0..MAX_QUEUES).for_each(|queue| self.handler(queue).halt());
        (0..MAX_QUEUES).for_each(|queue| self.drain(queue, deadline));
    }
}
