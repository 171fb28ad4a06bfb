//! One front end's connection: the back end that vhost-user-backend drives.
//!
//! Queue `q` belongs to worker `q % workers`. Locks are taken in the order worker,
//! queue handler, admission, ring.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use pagepress_protocol::{MAX_QUEUE_SIZE, MAX_QUEUES};
use vhost::vhost_user::VhostUserProtocolFeatures;
use vhost_user_backend::{VhostUserBackend, VhostUserDaemon};
use vm_memory::GuestMemoryMmap;
use vmm_sys_util::epoll::EventSet;
use vmm_sys_util::event::{
    EventConsumer, EventFlag, EventNotifier, new_event_consumer_and_notifier,
};

use super::config_space;
use super::ownership::Admission;
use crate::device::queue::ring::{Memory, Ring};
use crate::device::queue::set::QueueSet;
use crate::device::queue::worker::Worker;
use crate::device::request::context::Context;
use crate::device::request::store_events::StoreEvents;
use crate::device::state::Device;
use crate::sys::sync::Mutex;

/// The epoll event of a worker's [`StoreEvents`]; the lower numbers are vhost-user-backend's.
const WAKEUP: u16 = MAX_QUEUES as u16 + 1;
/// How long stopping rings wait for the disk. QEMU is frozen meanwhile.
pub const DRAIN_TIME: Duration = Duration::from_secs(2);

struct Thread {
    worker: Mutex<Worker>,
    store_events: Arc<StoreEvents>,
    exit: Mutex<Option<(EventConsumer, EventNotifier)>>,
}

pub struct Session {
    device: Arc<Device>,
    threads: Vec<Thread>,
    queues: QueueSet,
    /// Set once the peer is known; `None` if it is turned away.
    pub admission: OnceLock<Option<Mutex<Admission>>>,
    /// QEMU stops the rings one by one, and they share one deadline.
    stop_by: Mutex<Option<Instant>>,
    closing: AtomicBool,
}

impl Session {
    /// Starts the workers.
    pub fn open(device: &Arc<Device>) -> io::Result<(Arc<Self>, VhostUserDaemon<Arc<Self>>)> {
        let threads = device.traffic.iter().map(|traffic| {
            let store_events = Arc::new(StoreEvents::new()?);
            let context = Context::new(device, Arc::clone(traffic), Arc::clone(&store_events));
            let exit = new_event_consumer_and_notifier(EventFlag::NONBLOCK | EventFlag::CLOEXEC)?;
            let worker = Mutex::new(Worker::new(context, device.options.poll_max));
            Ok(Thread {
                worker,
                store_events,
                exit: Mutex::new(Some(exit)),
            })
        });
        let session = Arc::new(Self {
            device: Arc::clone(device),
            threads: threads.collect::<io::Result<_>>()?,
            queues: QueueSet::new(),
            admission: OnceLock::new(),
            stop_by: Mutex::default(),
            closing: AtomicBool::new(false),
        });
        let memory = Memory::new(GuestMemoryMmap::new());
        let daemon = VhostUserDaemon::new("vhost-user".to_owned(), Arc::clone(&session), memory)
            .map_err(|error| io::Error::other(error.to_string()))?;
        for (events, thread) in daemon.get_epoll_handlers().iter().zip(&session.threads) {
            events.register_listener(
                thread.store_events.as_raw_fd(),
                EventSet::IN,
                WAKEUP.into(),
            )?;
            thread.store_events.wake();
        }
        Ok((session, daemon))
    }

    /// Whether a ring that has just started may be served.
    fn admit(&self, queue: usize) -> bool {
        let Some(admission) = self.admission.wait() else {
            return false;
        };
        *self.stop_by.lock() = None;
        let mut admission = admission.lock();
        let used = self.queues.used();
        !self.closing.load(Acquire) && admission.ring_started(&self.device, queue, used)
    }

    /// Takes no more requests, and gives those in flight `time` to finish. Afterwards
    /// nothing touches guest memory.
    pub fn close(&self, time: Duration) {
        self.closing.store(true, Release);
        self.queues.drain_all(Instant::now() + time);
    }
}

impl VhostUserBackend for Session {
    type Bitmap = ();
    type Vring = Ring;

    fn num_queues(&self) -> usize {
        MAX_QUEUES
    }

    fn max_queue_size(&self) -> usize {
        MAX_QUEUE_SIZE
    }

    fn features(&self) -> u64 {
        config_space::FEATURES
    }

    fn protocol_features(&self) -> VhostUserProtocolFeatures {
        config_space::PROTOCOL_FEATURES
    }

    fn get_config(&self, offset: u32, size: u32) -> Vec<u8> {
        config_space::read(self.device.store.capacity(), offset as usize, size as usize)
    }

    // The rings are told of this, and of changes to memory, directly.
    fn set_event_idx(&self, _enabled: bool) {}

    fn update_memory(&self, _memory: Memory) -> io::Result<()> {
        Ok(())
    }

    fn queues_per_thread(&self) -> Vec<u64> {
        let threads = self.threads.len();
        (0..threads)
            .map(|first| {
                (first..MAX_QUEUES)
                    .step_by(threads)
                    .map(|queue| 1 << queue)
                    .sum()
            })
            .collect()
    }

    fn exit_event(&self, thread: usize) -> Option<(EventConsumer, EventNotifier)> {
        self.threads[thread].exit.lock().take()
    }

    /// This is also what a paused VM looks like, so the pages stay.
    fn stop_vring(&self, queue: u32) -> io::Result<()> {
        let deadline = *self
            .stop_by
            .lock()
            .get_or_insert(Instant::now() + DRAIN_TIME);
        self.queues.drain(queue as usize, deadline);
        Ok(())
    }

    fn handle_event(
        &self,
        event: u16,
        _: EventSet,
        rings: &[Ring],
        thread: usize,
    ) -> io::Result<()> {
        let queue_of = |local: usize| local * self.threads.len() + thread;
        if !self.queues.contains(thread) {
            for (local, ring) in rings.iter().enumerate() {
                self.queues.insert(queue_of(local), ring);
            }
        }
        let Thread {
            worker,
            store_events,
            ..
        } = &self.threads[thread];
        let mut worker = worker.lock();
        match event {
            WAKEUP => store_events.clear_wake(),
            local => worker.activate(queue_of(local.into())),
        }
        worker.run(&self.queues, |queue| self.admit(queue));
        Ok(())
    }
}
