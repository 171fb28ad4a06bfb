//! One front end's use of the device: its queues, and whether they may be served.
//!
//! Locks are taken in the order worker, queue handler, admission, courier, lineage, ring.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use vm_memory::GuestMemoryMmap;

use super::admission::Admission;
use super::courier::Courier;
use super::errands::{Errands, Outcome, may_follow};
use crate::device::dirty_log::DirtyLog;
use crate::device::queue::crew::Crew;
use crate::device::queue::ring::Memory;
use crate::device::state::Device;
use crate::peer::Phase;
use crate::store::Owner;
use crate::sys::sync::Mutex;

/// How long stopping rings wait for the disk. QEMU is frozen meanwhile.
pub const DRAIN_TIME: Duration = Duration::from_secs(2);
/// A guest that shows one false mark after another waits so long for each.
const PENALTY: Duration = Duration::from_millis(200);

pub struct Session {
    pub device: Arc<Device>,
    pub memory: Memory,
    pub crew: Crew,
    pub log: Arc<DirtyLog>,
    /// QEMU reads the features only when it connects.
    pub is_migratable: bool,
    peer: Owner,
    admission: Mutex<Admission>,
    courier: Courier,
    /// The courier's threads that may not have ended.
    threads: Mutex<Vec<JoinHandle<()>>>,
    /// QEMU stops the rings one by one, and they share one deadline.
    stop_by: Mutex<Option<Instant>>,
    closing: AtomicBool,
}

impl Session {
    pub fn new(device: &Arc<Device>, peer: Owner, admission: Admission) -> io::Result<Self> {
        let (memory, log) = (Memory::new(GuestMemoryMmap::new()), Arc::default());
        Ok(Self {
            device: Arc::clone(device),
            crew: Crew::new(device, &memory, &log)?,
            memory,
            log,
            is_migratable: device.holdings.is_migratable(),
            peer,
            admission: Mutex::new(admission),
            courier: Courier::new()?,
            threads: Mutex::default(),
            stop_by: Mutex::default(),
            closing: AtomicBool::new(false),
        })
    }

    pub fn has_used_store(&self) -> bool {
        self.admission.lock().has_used_store()
    }

    /// Copies the pages of a guest that may be on its way to this front end, before it gets its
    /// first answer. Returns `false` if they cannot come here.
    pub fn prepare(self: &Arc<Self>) -> io::Result<bool> {
        if !may_follow(&self.device) {
            return Ok(true);
        }
        // One that reconnects is frozen while it waits, and may have a guest to run.
        let is_new = self.device.store.tenancy().owner != Some(self.peer);
        self.courier.send_ahead();
        if !is_new {
            self.courier.release(false);
        }
        self.start_courier()?;
        Ok(self.courier.hold())
    }

    /// Whether a ring that has just started may be served. If it must wait, it starts again later.
    pub fn admit(self: &Arc<Self>, queue: usize) -> bool {
        *self.stop_by.lock() = None;
        let complain = |error: io::Error| {
            log::error!(
                "{}: cannot serve queue {queue}: {error}",
                self.device.store.name()
            );
            false
        };
        self.try_admit(queue).unwrap_or_else(complain)
    }

    fn try_admit(self: &Arc<Self>, queue: usize) -> io::Result<bool> {
        let (device, queues) = (&self.device, &self.crew.queues);
        let mut admission = self.admission.lock();
        let used = queues.used();
        if self.closing.load(Acquire) {
            return Ok(false);
        } else if !admission.is_running {
            let errand = admission.errand(device, queues.marker.proof(), used);
            if self.courier.is_out() || !admission.try_admit(device, errand, used)? {
                let was_out = self.courier.send(errand, queue);
                return if was_out {
                    Ok(false)
                } else {
                    self.start_courier().map(|()| false)
                };
            }
            device.clear_cache();
            device.holdings.is_running.store(true, Relaxed);
            // An earlier release served this guest, and it may be saved before its next request.
            if errand.proof.is_none() && used != 0 {
                queues.marker.renew();
            }
        }
        admission.ring_started(device, queue, used)?;
        queues.marker.join(queue);
        Ok(true)
    }

    fn start_courier(self: &Arc<Self>) -> io::Result<()> {
        let session = Arc::clone(self);
        let thread = thread::Builder::new()
            .name("courier".to_owned())
            .spawn(move || session.run_courier());
        let thread = thread.inspect_err(|_| {
            self.courier.come_back(self.courier.errand());
        })?;
        let mut threads = self.threads.lock();
        threads.retain(|thread| !thread.is_finished());
        threads.push(thread);
        Ok(())
    }

    fn run_courier(&self) {
        let errands = Errands {
            device: &self.device,
            peer: self.peer,
            courier: &self.courier,
        };
        if self.courier.errand().is_none() {
            errands.follow();
        }
        let mut arrived = None;
        let waiting = loop {
            if self.admission.lock().given_up.is_some() {
                thread::sleep(PENALTY);
            }
            let errand = self.courier.errand();
            let outcome = errand.map_or(Outcome::Other, |errand| errands.run(errand));
            let mut admission = self.admission.lock();
            match outcome {
                Outcome::Arrived(proof) => arrived = Some(proof),
                Outcome::Nowhere(proof) => admission.given_up = Some(proof.mark),
                Outcome::Other => {}
            }
            self.device.holdings.progress.enter(Phase::Idle);
            if let Some(waiting) = self.courier.come_back(errand) {
                break waiting;
            }
        };
        self.crew.start_again(waiting);
        arrived.inspect(|proof| errands.confirm(proof));
    }

    pub fn set_logging(&self, is_on: bool) {
        if self.log.turn(is_on) {
            self.device
                .holdings
                .progress
                .is_logging
                .store(is_on, Relaxed);
            self.device.store.lineage.set_logged(is_on);
        }
    }

    /// This is also what a paused VM looks like, so the pages stay.
    pub fn stop_ring(&self, queue: usize) -> io::Result<()> {
        let queues = &self.crew.queues;
        // A generation that began once this ring had stopped would leave it with an old mark.
        if queues.halt(queue) && self.admission.lock().is_running {
            queues.marker.renew();
        }
        let handler = queues.handler(queue);
        self.crew.change_ring(queue, |ring| ring.set_ready(false))?;
        drop(handler);
        let deadline = *(self.stop_by.lock()).get_or_insert(Instant::now() + DRAIN_TIME);
        queues.drain(queue, deadline);
        let mut admission = self.admission.lock();
        if queues.are_stopped() && std::mem::take(&mut admission.is_running) {
            let (holdings, lineage) = (&self.device.holdings, &self.device.store.lineage);
            holdings.is_running.store(false, Relaxed);
            lineage.pause(self.is_migratable);
            if !lineage.history().is_empty() {
                holdings.followers.hand_over();
            }
        }
        Ok(())
    }

    /// Takes no more requests, and gives those in flight `time` to finish. Afterwards
    /// nothing touches guest memory.
    pub fn close(&self, time: Duration) {
        self.closing.store(true, Release);
        self.courier.recall();
        self.crew.queues.drain_all(Instant::now() + time);
    }

    /// After [`Self::close`], waits until nothing of this session's touches the store.
    pub fn finish(&self) {
        let threads = std::mem::take(&mut *self.threads.lock());
        // A panic ends the process.
        threads.into_iter().for_each(|thread| drop(thread.join()));
        let (holdings, lineage) = (&self.device.holdings, &self.device.store.lineage);
        holdings.is_running.store(false, Relaxed);
        lineage.hang_up();
        self.set_logging(false);
        self.device.clear_cache();
    }
}
