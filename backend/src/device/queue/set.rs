//! All the queues of one connection, which its workers serve and its session stops.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use pagepress_protocol::MAX_QUEUES;

use super::handler::QueueHandler;
use super::ring::Ring;
use crate::sys::sync::{Mutex, MutexGuard};

/// Aligned, so that the queues of two workers share no cache line.
#[repr(align(64))]
struct Queue {
    /// The handler's ring, to be read without the handler's lock.
    ring: Ring,
    handler: Mutex<QueueHandler>,
}

/// vhost-user-backend makes the rings, and shows each only to its worker. So a queue
/// exists once that worker has woken for the first time, and its users wait for that.
pub struct QueueSet(Vec<OnceLock<Queue>>);

impl QueueSet {
    pub fn new() -> Self {
        Self((0..MAX_QUEUES).map(|_| OnceLock::new()).collect())
    }

    pub fn contains(&self, queue: usize) -> bool {
        self.0[queue].get().is_some()
    }

    pub fn insert(&self, queue: usize, ring: &Ring) {
        self.0[queue].get_or_init(|| Queue {
            ring: ring.clone(),
            handler: Mutex::new(QueueHandler::new(queue, ring.clone())),
        });
    }

    pub fn handler(&self, queue: usize) -> MutexGuard<'_, QueueHandler> {
        self.0[queue].wait().handler.lock()
    }

    /// A bit for each ring that has carried requests since the guest set it up.
    pub fn used(&self) -> u64 {
        (self.0.iter().enumerate()).fold(0, |mask, (index, queue)| {
            mask | u64::from(queue.wait().ring.has_history()) << index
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
