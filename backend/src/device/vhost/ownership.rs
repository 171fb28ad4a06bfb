//! Whose pages the store holds, and what a front end that connects may see of them.

use std::io;
use std::os::fd::OwnedFd;

use super::peer::{Liveness, UNSEEN, liveness};
use crate::device::state::Device;
use crate::store::{Owner, Tenancy};

/// Wipes the pages if their owner has exited. Otherwise returns a descriptor that
/// tells when it does, if there is need and a way.
pub fn watch_owner(device: &Device) -> io::Result<Option<OwnedFd>> {
    let store = &device.store;
    let Some(owner) = store.tenancy().owner.filter(|_| !device.options.retain) else {
        return Ok(None);
    };
    match liveness(owner) {
        Liveness::Alive(process) => return Ok(Some(process)),
        Liveness::Unknown => {}
        Liveness::Gone => {
            store.wipe()?;
            log::info!(
                "{}: process {} has exited, so its pages are wiped",
                store.name(),
                owner.pid
            );
        }
    }
    Ok(None)
}

/// Decides whether one connection may use the store, and whether it sees the pages there.
pub struct Admission {
    peer: Owner,
    /// Whether the store holds all that this guest has written; decided when the
    /// first ring starts, so that a connection that starts none changes nothing.
    continuous: Option<bool>,
    /// A bit for each ring that has started.
    started: u64,
}

impl Admission {
    /// Turns away a stranger while the owner is expected back.
    pub fn new(device: &Device, peer: Owner) -> Option<Self> {
        let (name, tenancy) = (device.store.name(), device.store.tenancy());
        if let Some(owner) = tenancy
            .owner
            .filter(|&owner| owner != peer && tenancy.attached)
            && !device.options.retain
            && matches!(liveness(owner), Liveness::Alive(_))
        {
            log::warn!(
                "{name}: turned away process {}: the pages belong to process {}, which still runs",
                peer.pid,
                owner.pid
            );
            return None;
        }
        if peer.pid == UNSEEN && !device.options.retain {
            log::warn!(
                "{name}: the front end is in another PID namespace, so its exit cannot be seen; its pages stay until the next one starts"
            );
        }
        Some(Self {
            peer,
            continuous: None,
            started: 0,
        })
    }

    /// Whether this connection has used the store.
    pub fn has_used_store(&self) -> bool {
        self.continuous.is_some()
    }

    /// Returns whether `queue` may be served. `used` has a bit for each ring that
    /// has carried requests since the guest set it up.
    pub fn ring_started(&mut self, device: &Device, queue: usize, used: u64) -> bool {
        let outcome = self.update_tenancy(device, used);
        self.started |= 1 << queue;
        outcome
            .inspect_err(|error| {
                log::error!("{}: cannot write the state: {error}", device.store.name())
            })
            .is_ok()
    }

    fn update_tenancy(&mut self, device: &Device, used: u64) -> io::Result<()> {
        let store = &device.store;
        let before = store.tenancy();
        let continuous = match self.continuous {
            Some(continuous) => continuous,
            None => {
                // All unseen processes look alike, but only one that was cut off resumes its rings.
                let same = before.owner == Some(self.peer)
                    && (self.peer.pid != UNSEEN || (used != 0 && before.attached));
                let kept = same || (device.options.retain && before.owner.is_some());
                if !kept && before.owner.is_some() {
                    store.wipe()?;
                }
                log::info!(
                    "{}: process {} is using the device",
                    store.name(),
                    self.peer.pid
                );
                *self.continuous.insert(kept && !before.lost)
            }
        };
        // A guest that sets all its rings up anew has no swap to remember.
        let resumed = used & !self.started != 0;
        let lost = used != 0 && (store.is_lost() || (resumed && !continuous));
        if lost && !before.lost {
            log::error!(
                "{}: the store was lost while the guest was running: what it swapped out is gone, and reading it gives I/O errors",
                store.name()
            );
        }
        let tenancy = Tenancy {
            owner: Some(self.peer),
            attached: true,
            lost,
        };
        if tenancy == store.tenancy() {
            Ok(())
        } else {
            store.set_tenancy(tenancy)
        }
    }
}
