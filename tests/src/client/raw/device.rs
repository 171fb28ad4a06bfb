//! The vhost-user conversation, in the order that QEMU holds it.

use std::fs::File;
use std::io::Write;
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pagepress_protocol::MAX_QUEUES;
use rustix::fs::{MemfdFlags, memfd_create};
use vhost::vhost_user::message::{FrontendReq, VhostUserConfigFlags, VhostUserHeaderFlag};
use vhost::vhost_user::{
    Frontend, VhostUserFrontend, VhostUserProtocolFeatures, VhostUserVirtioFeatures,
};
use vhost::{VhostBackend, VhostUserDirtyLogRegion};
use virtio_bindings::virtio_ring::VIRTIO_RING_F_EVENT_IDX;

use super::memory::Memory;
use super::ring::{Ring, TIMEOUT_SECONDS};

const EVENT_IDX: u64 = 1 << VIRTIO_RING_F_EVENT_IDX;
const LOG_ALL: u64 = VhostUserVirtioFeatures::LOG_ALL.bits();

/// A connection; dropping it disconnects. Rings and memory outlive it.
pub struct Device {
    pub memory: Memory,
    /// What the device offers.
    pub features: u64,
    pub protocol_features: VhostUserProtocolFeatures,
    pub queues: u64,
    frontend: Frontend,
    socket: UnixStream,
    event_idx: bool,
}

impl Device {
    /// Connects a new guest and accepts every feature.
    pub fn connect(socket: &Path) -> Result<Self> {
        Self::reconnect(socket, &Memory::new()?)
    }

    /// Connects a guest that has its memory already.
    pub fn reconnect(socket: &Path, memory: &Memory) -> Result<Self> {
        Self::over(UnixStream::connect(socket)?, memory)
    }

    /// The same on a connection that is made.
    pub fn over(socket: UnixStream, memory: &Memory) -> Result<Self> {
        let mut device = Self {
            memory: memory.clone(),
            features: 0,
            protocol_features: VhostUserProtocolFeatures::empty(),
            queues: 0,
            frontend: Frontend::from_stream(socket.try_clone()?, MAX_QUEUES as u64),
            socket,
            event_idx: false,
        };
        (device.features, device.protocol_features, device.queues) = device.talk(|frontend| {
            let features = frontend.get_features()?;
            let offered = frontend.get_protocol_features()?;
            frontend.set_protocol_features(
                VhostUserProtocolFeatures::MQ
                    | VhostUserProtocolFeatures::CONFIG
                    | VhostUserProtocolFeatures::REPLY_ACK
                    | (offered & VhostUserProtocolFeatures::LOG_SHMFD),
            )?;
            // From here on, a message has taken effect when its call returns.
            frontend.set_hdr_flags(VhostUserHeaderFlag::NEED_REPLY);
            frontend.set_owner()?;
            Ok((features, offered, frontend.get_queue_num()?))
        })?;
        device.negotiate(true)?;
        Ok(device)
    }

    /// Runs `messages`, and hangs up on a device that does not answer. A socket
    /// timeout would not do, as `Frontend` retries on one.
    fn talk<T>(&self, messages: impl FnOnce(&mut Frontend) -> Result<T>) -> Result<T> {
        let (answered, answer) = mpsc::channel::<()>();
        let timeout = Duration::from_secs(TIMEOUT_SECONDS.into());
        thread::scope(|scope| {
            scope.spawn(move || {
                if answer.recv_timeout(timeout) == Err(RecvTimeoutError::Timeout) {
                    self.hang_up();
                }
            });
            let _answered = answered;
            messages(&mut self.frontend.clone()).context("the device hung up or did not answer")
        })
    }

    pub fn hang_up(&self) {
        // This fails only if the device has hung up first.
        let _ = self.socket.shutdown(Shutdown::Both);
    }

    /// Sets features and memory, as each driver does that takes the device over.
    pub fn negotiate(&mut self, event_idx: bool) -> Result<()> {
        ensure!(self.features & EVENT_IDX != 0, "EVENT_IDX is not offered");
        self.event_idx = event_idx;
        self.talk(|frontend| {
            frontend.set_features(self.accepted())?;
            frontend.set_mem_table(&self.memory.table()?)?;
            Ok(())
        })
    }

    fn accepted(&self) -> u64 {
        self.features & !LOG_ALL & !(if self.event_idx { 0 } else { EVENT_IDX })
    }

    /// Has the device log its writes, or stop that, as QEMU does when a migration begins or ends.
    pub fn set_logging(&self, is_on: bool) -> Result<()> {
        let features = self.accepted() | if is_on { LOG_ALL } else { 0 };
        self.talk(|frontend| Ok(frontend.set_features(features)?))
    }

    /// Gives the device a new bitmap to log in, and returns that.
    pub fn new_log(&self) -> Result<File> {
        let log = File::from(memfd_create("log", MemfdFlags::CLOEXEC)?);
        let region = VhostUserDirtyLogRegion {
            mmap_size: Memory::END / 4096 / 8,
            mmap_offset: 0,
            mmap_handle: log.as_raw_fd(),
        };
        log.set_len(region.mmap_size)?;
        self.talk(|frontend| Ok(frontend.set_log_base(0, Some(region))?))?;
        Ok(log)
    }

    pub fn config(&self, offset: u32, len: u32) -> Result<Vec<u8>> {
        let flags = VhostUserConfigFlags::empty();
        let room = vec![0; len as usize];
        self.talk(|frontend| Ok(frontend.get_config(offset, len, flags, &room)?.1))
    }

    /// An empty ring that the device has not heard of.
    pub fn new_ring(&self, queue: usize, size: u16) -> Result<Ring> {
        Ring::new(&self.memory, queue, size, self.event_idx)
    }

    /// An empty ring, started.
    pub fn ring(&self, queue: usize, size: u16) -> Result<Ring> {
        let ring = self.new_ring(queue, size)?;
        self.start(&ring)?;
        Ok(ring)
    }

    /// Starts or resumes `ring` at its used index, and kicks it for what waits.
    pub fn start(&self, ring: &Ring) -> Result<()> {
        self.configure(ring)?;
        self.enable(ring)?;
        ring.kick()
    }

    /// The first half of [`Self::start`].
    pub fn configure(&self, ring: &Ring) -> Result<()> {
        self.talk(|frontend| {
            frontend.set_vring_num(ring.queue, ring.size)?;
            frontend.set_vring_base(ring.queue, ring.used_index())?;
            frontend.set_vring_addr(ring.queue, &ring.addresses()?)?;
            frontend.set_vring_kick(ring.queue, &ring.kick)?;
            match &ring.call {
                Some(call) => Ok(frontend.set_vring_call(ring.queue, call)?),
                None => self.set_no_call(ring.queue),
            }
        })
    }

    /// `Frontend` has no way to send `SET_VRING_CALL` without a descriptor.
    fn set_no_call(&self, queue: usize) -> Result<()> {
        const VERSION: u32 = 1;
        const NO_DESCRIPTOR: u64 = 1 << 8;
        let body = (queue as u64 | NO_DESCRIPTOR).to_ne_bytes();
        let request = u32::from(FrontendReq::SET_VRING_CALL);
        let header = [request, VERSION, body.len() as u32].map(u32::to_ne_bytes);
        Ok((&self.socket).write_all(&[header.as_flattened(), &body].concat())?)
    }

    pub fn enable(&self, ring: &Ring) -> Result<()> {
        self.talk(|frontend| Ok(frontend.set_vring_enable(ring.queue, true)?))
    }

    /// Stops `ring`, and gives the index at which the device would resume it.
    pub fn stop(&self, ring: &Ring) -> Result<u16> {
        self.talk(|frontend| Ok(frontend.get_vring_base(ring.queue)?.try_into()?))
    }
}
