//! All the queues of one connection, which its workers serve and its session stops.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pagepress_protocol::{MAX_QUEUE_SIZE, MAX_QUEUES};

use super::handler::QueueHandler;
use super::marker::Marker;
use super::ring::{Memory, Ring};
use crate::device::dirty_log::DirtyLog;
use crate::store::Store;
use crate::sys::sync::{Mutex, MutexGuard};

/// Aligned, so that the queues of two workers share no cache line.
#[repr(align(64))]
struct Queue {
    /// The handler's ring, to be read without the handler's lock.
    ring: Ring,
    handler: Mutex<QueueHandler>,
}

pub struct QueueSet {
    queues: Vec<Queue>,
    pub marker: Arc<Marker>,
}

impl QueueSet {
    pub fn new(store: &Arc<Store>, memory: &Memory, log: &Arc<DirtyLog>) -> io::Result<Self> {
        let rings = (0..MAX_QUEUES)
            .map(|_| Ring::new(memory.clone(), Arc::clone(log), MAX_QUEUE_SIZE as u16));
        let rings = rings
            .collect::<Result<Vec<_>, _>>()
            .map_err(io::Error::other)?;
        let marker = Arc::new(Marker::new(Arc::clone(store), rings.clone()));
        let queues = rings.into_iter().enumerate().map(|(queue, ring)| Queue {
            handler: Mutex::new(QueueHandler::new(queue, ring.clone(), Arc::clone(&marker))),
            ring,
        });
        Ok(Self {
            queues: queues.collect(),
            marker,
        })
    }

    pub fn ring(&self, queue: usize) -> &Ring {
        &self.queues[queue].ring
    }

    pub fn handler(&self, queue: usize) -> MutexGuard<'_, QueueHandler> {
        self.queues[queue].handler.lock()
    }

    /// A bit for each ring that has carried requests since the guest set it up, and has started.
    pub fn used(&self) -> u64 {
        (self.queues.iter().enumerate()).fold(0, |mask, (index, queue)| {
            mask | u64::from(queue.ring.has_history()) << index
        })
    }

    /// Halts one queue. Returns whether another can still take requests; if not, none is about
    /// to begin one either.
    pub fn halt(&self, queue: usize) -> bool {
        self.handler(queue).halt();
        (0..MAX_QUEUES).any(|other| other != queue && self.handler(other).ring.is_running())
    }

    pub fn are_stopped(&self) -> bool {
        !self.queues.iter().any(|queue| queue.ring.is_ready())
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
