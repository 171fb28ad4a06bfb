//! One front end's use of the device: its queues, and whether they may be served.
//!
//! Locks are taken in the order worker, queue handler, admission, ring.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::{Duration, Instant};

use vm_memory::GuestMemoryMmap;

use super::ownership::Admission;
use crate::device::queue::crew::Crew;
use crate::device::queue::ring::Memory;
use crate::device::state::Device;
use crate::sys::sync::Mutex;

/// How long stopping rings wait for the disk. QEMU is frozen meanwhile.
pub const DRAIN_TIME: Duration = Duration::from_secs(2);

pub struct Session {
    pub device: Arc<Device>,
    pub memory: Memory,
    pub crew: Crew,
    admission: Mutex<Admission>,
    /// QEMU stops the rings one by one, and they share one deadline.
    stop_by: Mutex<Option<Instant>>,
    closing: AtomicBool,
}

impl Session {
    pub fn new(device: &Arc<Device>, admission: Admission) -> io::Result<Self> {
        let memory = Memory::new(GuestMemoryMmap::new());
        Ok(Self {
            device: Arc::clone(device),
            crew: Crew::new(device, &memory)?,
            memory,
            admission: Mutex::new(admission),
            stop_by: Mutex::default(),
            closing: AtomicBool::new(false),
        })
    }

    pub fn has_used_store(&self) -> bool {
        self.admission.lock().has_used_store()
    }

    /// Whether a ring that has just started may be served.
    pub fn admit(&self, queue: usize) -> bool {
        *self.stop_by.lock() = None;
        let mut admission = self.admission.lock();
        let used = self.crew.queues.used();
        !self.closing.load(Acquire) && admission.ring_started(&self.device, queue, used)
    }

    /// This is also what a paused VM looks like, so the pages stay.
    pub fn stop_ring(&self, queue: usize) -> io::Result<()> {
        self.crew.change_ring(queue, |ring| ring.set_ready(false))?;
        let deadline = *(self.stop_by.lock()).get_or_insert(Instant::now() + DRAIN_TIME);
        self.crew.queues.drain(queue, deadline);
        Ok(())
    }

    /// Takes no more requests, and gives those in flight `time` to finish. Afterwards
    /// nothing touches guest memory.
    pub fn close(&self, time: Duration) {
        self.closing.store(true, Release);
        self.crew.queues.drain_all(Instant::now() + time);
    }
}
