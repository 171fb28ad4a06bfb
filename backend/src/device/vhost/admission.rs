//! What a front end may see of the store.
//!
//! That is decided when its first ring starts, and again after each time that all have stopped.
//! So a connection that starts none changes nothing. A guest with a mark in its rings gets the
//! generation with that mark, or errors. One without gets the pages of its own process.

use std::io;

use super::ownership::{adopt, hand_over};
use super::peer::{Liveness, UNSEEN, liveness};
use crate::device::state::Device;
use crate::store::Owner;
use crate::store::lineage::{Mark, Proof};

/// What must be done to the store before a front end can be served. It may take long.
#[derive(Clone, Copy, PartialEq)]
pub struct Errand {
    /// Whose pages to fetch. Without one, the store is only emptied.
    pub proof: Option<Proof>,
    /// What the store holds is this front end's own.
    pub is_owner: bool,
}

pub struct Admission {
    peer: Owner,
    /// Whether the store held all that the guest had written, when it was last admitted.
    continuous: Option<bool>,
    /// A bit for each ring that has started.
    started: u64,
    /// It is admitted, and some ring has not stopped since.
    pub is_running: bool,
    first_shown: Option<Mark>,
    /// The pages of this mark are nowhere.
    pub given_up: Option<Mark>,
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
            is_running: false,
            first_shown: None,
            given_up: None,
        })
    }

    /// Whether this connection has used the store.
    pub fn has_used_store(&self) -> bool {
        self.continuous.is_some()
    }

    /// `used` has a bit for each ring that has carried requests since the guest set it up.
    pub fn errand(&mut self, device: &Device, mut proof: Option<Proof>, used: u64) -> Errand {
        let (store, tenancy) = (&device.store, device.store.tenancy());
        // All unseen processes look alike, but only one that was cut off resumes its rings.
        let is_resumed = tenancy.attached
            && match proof.filter(|_| store.lineage.is_known()) {
                Some(proof) => store.lineage.history().is_proved_by(&proof),
                None => used != 0,
            };
        let is_owner = tenancy.owner == Some(self.peer)
            && (self.peer.pid != UNSEEN || self.has_used_store() || is_resumed)
            && !store.lineage.is_copy();
        if let Some(proof) = &mut proof {
            proof.needs_all_words =
                self.has_used_store() || *self.first_shown.get_or_insert(proof.mark) != proof.mark;
        }
        Errand { proof, is_owner }
    }

    /// Admits the front end, unless the errand must be run first. Returns whether it did.
    pub fn try_admit(&mut self, device: &Device, errand: Errand, used: u64) -> io::Result<bool> {
        let (store, lineage) = (&device.store, &device.store.lineage);
        let (before, history) = (store.tenancy(), lineage.history());
        let is_retained = device.options.retain && before.owner.is_some();
        let is_kept = errand.is_owner || (is_retained && !lineage.is_copy());
        let proof = (errand.proof).map(|proof| Proof {
            needs_all_words: proof.needs_all_words && !errand.is_owner,
            ..proof
        });
        let continuous = match proof {
            _ if lineage.is_copy() => return Ok(false),
            Some(proof) if !errand.is_owner && history.is_exposed_after(&proof) => {
                return Ok(false);
            }
            Some(proof) if adopt(device, self.peer, &proof)? => true,
            Some(_) if is_kept && !lineage.is_known() => {
                hand_over(device, self.peer, before.lost).map(|()| true)?
            }
            Some(proof) if self.given_up == Some(proof.mark) && history.is_empty() => {
                self.lose(device).map(|()| false)?
            }
            Some(_) => return Ok(false),
            // A guest that sets all its rings up anew has no swap to remember.
            None if is_kept => {
                hand_over(device, self.peer, before.lost && used != 0).map(|()| true)?
            }
            None if before.owner.is_some() => return Ok(false),
            None => hand_over(device, self.peer, false).map(|()| false)?,
        };
        if self.continuous.replace(continuous).is_none() {
            log::info!(
                "{}: process {} is using the device",
                store.name(),
                self.peer.pid
            );
        }
        self.is_running = true;
        Ok(true)
    }

    /// For each ring of an admitted front end. One that was in use before this connection may
    /// start later than the rest, and have no mark.
    pub fn ring_started(&mut self, device: &Device, queue: usize, used: u64) -> io::Result<()> {
        let is_resumed = used & !self.started != 0;
        self.started |= 1 << queue;
        match is_resumed && self.continuous == Some(false) && !device.store.is_lost() {
            true => self.lose(device),
            false => Ok(()),
        }
    }

    fn lose(&self, device: &Device) -> io::Result<()> {
        let store = &device.store;
        if !store.is_lost() {
            device.holdings.progress.losses.add(1);
            log::error!(
                "{}: the store was lost, or holds another state of the guest than the one that has resumed: what it swapped out is gone, and reading it gives I/O errors",
                store.name()
            );
        }
        store.lineage.lose();
        hand_over(device, self.peer, true)
    }
}
