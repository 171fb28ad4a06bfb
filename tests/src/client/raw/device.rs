//! The vhost-user conversation, in the order that QEMU holds it.

use std::io::Write;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pagepress_protocol::MAX_QUEUES;
use vhost::VhostBackend;
use vhost::vhost_user::message::{FrontendReq, VhostUserConfigFlags, VhostUserHeaderFlag};
use vhost::vhost_user::{Frontend, VhostUserFrontend, VhostUserProtocolFeatures};
use virtio_bindings::virtio_ring::VIRTIO_RING_F_EVENT_IDX;

use super::memory::Memory;
use super::ring::{Ring, TIMEOUT_SECONDS};

const EVENT_IDX: u64 = 1 << VIRTIO_RING_F_EVENT_IDX;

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
        let socket = UnixStream::connect(socket)?;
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
                    | VhostUserProtocolFeatures::REPLY_ACK,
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
        let socket = &self.socket;
        thread::scope(|scope| {
            scope.spawn(move || {
                if answer.recv_timeout(timeout) == Err(RecvTimeoutError::Timeout) {
                    // This fails only if the device has hung up first.
                    let _ = socket.shutdown(Shutdown::Both);
                }
            });
            let _answered = answered;
            messages(&mut self.frontend.clone()).context("the device hung up or did not answer")
        })
    }

    /// Sets features and memory, as each driver does that takes the device over.
    pub fn negotiate(&mut self, event_idx: bool) -> Result<()> {
        ensure!(self.features & EVENT_IDX != 0, "EVENT_IDX is not offered");
        self.event_idx = event_idx;
        let declined = if event_idx { 0 } else { EVENT_IDX };
        self.talk(|frontend| {
            frontend.set_features(self.features & !declined)?;
            frontend.set_mem_table(&self.memory.table()?)?;
            Ok(())
        })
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
