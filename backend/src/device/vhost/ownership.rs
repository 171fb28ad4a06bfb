//! Handing the store to a front end, and taking it from one that has gone.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::peer::{Liveness, liveness};
use crate::device::state::Device;
use crate::peer::Phase;
use crate::store::lineage::Proof;
use crate::store::{Owner, Tenancy};

/// How often pages that could not be sealed are tried again.
pub const SEAL_RETRY: Duration = Duration::from_secs(10);

/// What there is to wait for, besides the next front end.
pub enum Watch {
    /// It becomes readable when the owner exits.
    Process(OwnedFd),
    /// Sealing has been failing since then.
    Retry(Instant),
    Nothing,
}

/// Seals and wipes the pages if their owner has exited. `last` is what the last call returned.
pub fn watch_owner(device: &Device, last: &Watch) -> io::Result<Watch> {
    let (store, holdings) = (&device.store, &device.holdings);
    let Some(owner) = store.tenancy().owner.filter(|_| !device.options.retain) else {
        return Ok(Watch::Nothing);
    };
    match liveness(owner) {
        Liveness::Alive(process) => return Ok(Watch::Process(process)),
        Liveness::Unknown => return Ok(Watch::Nothing),
        Liveness::Gone => {}
    }
    let is_given_up = !holdings.may_wait.swap(true, Relaxed) && matches!(last, Watch::Retry(_));
    if !is_given_up && let Err(error) = holdings.seal() {
        let since = if let Watch::Retry(since) = last {
            *since
        } else {
            Instant::now()
        };
        if (holdings.vault.as_ref()).is_some_and(|vault| since.elapsed() < vault.limits().keep) {
            if !matches!(last, Watch::Retry(_)) {
                log::error!(
                    "{}: cannot seal the pages, so they stay in RAM: {error}",
                    store.name()
                );
            }
            holdings
                .progress
                .enter(Phase::CannotSeal(error.to_string()));
            return Ok(Watch::Retry(since));
        }
    }
    holdings.progress.enter(Phase::Idle);
    store.wipe()?;
    log::info!(
        "{}: process {} has exited, so its pages are wiped",
        store.name(),
        owner.pid
    );
    Ok(Watch::Nothing)
}

/// Seals pages that must make way now, whether or not that works.
pub fn set_aside(device: &Device) {
    if let Err(error) = device.holdings.seal() {
        log::error!(
            "{}: cannot seal the pages, and another guest needs the device; if theirs was saved, it will get I/O errors: {error}",
            device.store.name()
        );
    }
}

pub fn hand_over(device: &Device, owner: Owner, lost: bool) -> io::Result<()> {
    let store = &device.store;
    let tenancy = Tenancy {
        owner: Some(owner),
        attached: true,
        lost,
    };
    match tenancy == store.tenancy() {
        true => Ok(()),
        false => store.set_tenancy(tenancy),
    }
}

/// Gives `owner` the generation that it has proved to be its own. Returns whether the store has it.
pub fn adopt(device: &Device, owner: Owner, proof: &Proof) -> io::Result<bool> {
    let store = &device.store;
    let is_arrival = store.lineage.is_copy() || store.tenancy().owner != Some(owner);
    let Some(generation) = store.adopt(proof) else {
        return Ok(false);
    };
    if generation.is_torn && is_arrival {
        log::error!(
            "{}: the guest's daemon went away while it was migrated; old versions of QEMU then leave out pages that it had just swapped in, so restart this guest unless you know that yours does not",
            store.name()
        );
    }
    hand_over(device, owner, generation.is_lost || store.is_lost()).map(|()| true)
}
