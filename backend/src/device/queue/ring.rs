//! One virtqueue: vhost-user-backend's ring, with what a restartable back end adds to it.

use std::fs::File;
use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::{Arc, RwLockReadGuard, RwLockWriteGuard};

use vhost_user_backend::{VringRwLock, VringState, VringStateGuard, VringStateMutGuard, VringT};
use virtio_bindings::virtio_ring::VRING_AVAIL_F_NO_INTERRUPT;
use virtio_queue::{DescriptorChain, Error, QueueOwnedT, QueueT};
use vm_memory::{
    Bytes, GuestAddress, GuestAddressSpace, GuestMemoryAtomic, GuestMemoryLoadGuard,
    GuestMemoryMmap,
};

use crate::device::error::Refusal;

pub type Memory = GuestMemoryAtomic<GuestMemoryMmap>;
/// Guest memory as it was mapped at one moment.
pub type Snapshot = GuestMemoryLoadGuard<GuestMemoryMmap>;

#[derive(Clone)]
pub struct Ring {
    inner: VringRwLock,
    memory: Memory,
    started: Arc<AtomicBool>,
}

impl Ring {
    pub fn memory(&self) -> Snapshot {
        self.memory.memory()
    }

    pub fn is_running(&self) -> bool {
        is_running(&self.get_ref())
    }

    /// Whether the ring has started since this was last asked.
    pub fn take_start(&self) -> bool {
        self.started.load(Acquire) && self.is_running() && self.started.swap(false, AcqRel)
    }

    /// Whether any request has passed through since the guest set the ring up.
    pub fn has_history(&self) -> bool {
        let state = self.get_ref();
        let queue = state.get_queue();
        // The index is also zero after every 65,536 requests; the used ring is not.
        let last_len = GuestAddress(queue.used_ring().wrapping_add(8 * u64::from(queue.size())));
        queue.next_avail() != 0
            || (queue.ready()
                && self
                    .memory()
                    .read_obj::<u32>(last_len)
                    .is_ok_and(|len| len != 0))
    }

    pub fn pop(&self) -> Result<Option<DescriptorChain<Snapshot>>, Refusal> {
        let mut state = self.get_mut();
        if !is_running(&state) || self.started.load(Acquire) {
            return Ok(None);
        }
        let queue = state.get_queue_mut();
        if queue
            .avail_idx(&*self.memory(), Acquire)
            .map_err(|_| Refusal::BadRing)?
            .0
            == queue.next_avail()
        {
            return Ok(None);
        }
        // A snapshot taken after the request was seen has any memory added for it.
        let chain = queue
            .iter(self.memory())
            .ok()
            .and_then(|mut chains| chains.next());
        if chain
            .as_ref()
            .is_some_and(|chain| chain.head_index() >= queue.size())
        {
            queue.go_to_previous_position();
            return Err(Refusal::BadRing);
        }
        chain.map(Some).ok_or(Refusal::BadRing)
    }

    /// Interrupts the guest, unless it has said that it does not need that yet.
    pub fn notify(&self, memory: &GuestMemoryMmap) {
        let mut state = self.get_mut();
        let queue = state.get_queue_mut();
        let mut wanted = queue.needs_notification(memory).unwrap_or(true);
        if !queue.event_idx_enabled() {
            let flags = memory
                .load::<u16>(GuestAddress(queue.avail_ring()), Relaxed)
                .unwrap_or(0);
            wanted = u32::from(u16::from_le(flags)) & VRING_AVAIL_F_NO_INTERRUPT == 0;
        }
        if wanted {
            signal(&state);
        }
    }

    /// Turns the guest's kicks on or off. Returns whether requests came in between.
    pub fn want_kicks(&self, wanted: bool) -> bool {
        let mut state = self.get_mut();
        is_running(&state)
            && match wanted {
                true => state.enable_notification().unwrap_or(false),
                false => state.disable_notification().is_ok_and(|()| false),
            }
    }

    /// Puts back every request that was taken and not completed.
    pub fn rewind(&self) {
        let mut state = self.get_mut();
        let queue = state.get_queue_mut();
        queue.set_next_avail(queue.next_used());
    }

    /// A killed daemon may have completed a request and not told the guest.
    fn signal_if_running(&self) {
        let state = self.get_ref();
        if is_running(&state) {
            signal(&state);
        }
    }
}

fn is_running(state: &VringState) -> bool {
    state.is_enabled() && state.get_queue().ready()
}

fn signal(state: &VringState) {
    // This fails only if the count is full, so the guest has an interrupt coming.
    let _ = state.signal_used_queue();
}

impl<'a> VringStateGuard<'a, Memory> for Ring {
    type G = RwLockReadGuard<'a, VringState>;
}

impl<'a> VringStateMutGuard<'a, Memory> for Ring {
    type G = RwLockWriteGuard<'a, VringState>;
}

macro_rules! delegate {
    ($(fn $name:ident($($arg:ident: $type:ty),*) -> $result:ty;)*) => {
        $(fn $name(&self, $($arg: $type),*) -> $result {
            self.inner.$name($($arg),*)
        })*
    };
}

impl VringT<Memory> for Ring {
    fn new(memory: Memory, max_queue_size: u16) -> Result<Self, Error> {
        Ok(Self {
            inner: VringRwLock::new(memory.clone(), max_queue_size)?,
            memory,
            started: Arc::default(),
        })
    }

    fn set_queue_ready(&self, ready: bool) {
        self.started.store(ready, Release);
        self.inner.set_queue_ready(ready);
        self.signal_if_running();
    }

    fn set_enabled(&self, enabled: bool) {
        if self.get_ref().is_enabled() != enabled {
            self.inner.set_enabled(enabled);
            self.signal_if_running();
        }
    }

    fn set_call(&self, file: Option<File>) {
        self.inner.set_call(file);
        self.signal_if_running();
    }

    /// QEMU may have consumed the kick while it restarted the ring. An error from
    /// here would end the worker without a word.
    fn read_kick(&self) -> io::Result<bool> {
        self.inner.read_kick().or(Ok(true))
    }

    delegate! {
        fn get_ref() -> RwLockReadGuard<'_, VringState>;
        fn get_mut() -> RwLockWriteGuard<'_, VringState>;
        fn add_used(head: u16, len: u32) -> Result<(), Error>;
        fn signal_used_queue() -> io::Result<()>;
        fn enable_notification() -> Result<bool, Error>;
        fn disable_notification() -> Result<(), Error>;
        fn needs_notification() -> Result<bool, Error>;
        fn set_queue_info(descriptors: u64, available: u64, used: u64) -> Result<(), Error>;
        fn queue_next_avail() -> u16;
        fn set_queue_next_avail(base: u16) -> ();
        fn set_queue_next_used(index: u16) -> ();
        fn queue_used_idx() -> Result<u16, Error>;
        fn set_queue_size(size: u16) -> ();
        fn set_queue_event_idx(enabled: bool) -> ();
        fn set_kick(file: Option<File>) -> ();
        fn set_err(file: Option<File>) -> ();
    }
}
