//! What an operator sees of a VM's moves and sealed pages, and can do about them. The field
//! names are public.

use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::failure::Failure;
use super::vm::Vm;
use crate::peer::{Peers, Phase};

#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Sending,
    Receiving,
    Sealing,
    CannotSeal,
    Restoring,
    Waiting,
    #[default]
    #[serde(other)]
    Idle,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Migration {
    pub state: State,
    /// Those that the pages are going to, or coming from.
    pub peers: Vec<String>,
    /// Why it waits, or cannot seal.
    pub cause: Option<String>,
    /// About how many have yet to come in.
    pub pages_left: u64,
    /// QEMU is copying the guest's RAM.
    pub logging: bool,
    pub sent_bytes: u64,
    pub received_bytes: u64,
    pub arrivals: u64,
    pub losses: u64,
    pub sealed_path: Option<PathBuf>,
    pub sealed: Vec<SealedImage>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct SealedImage {
    pub pages: u64,
    pub bytes: u64,
    pub age_seconds: u64,
    pub expires_in_seconds: u64,
    /// If not, no guest can have it.
    pub has_key: bool,
}

impl Migration {
    pub fn new(vm: &Vm, stored_pages: u64) -> Self {
        let (holdings, progress) = (&vm.device.holdings, &vm.device.holdings.progress);
        let mut peers = holdings.followers.addresses();
        let (state, cause, pages) = match progress.phase() {
            Phase::Idle if peers.is_empty() => (State::Idle, None, 0),
            Phase::Idle => (State::Sending, None, 0),
            Phase::Sealing => (State::Sealing, None, 0),
            Phase::CannotSeal(cause) => (State::CannotSeal, Some(cause), 0),
            Phase::Restoring { pages } => (State::Restoring, None, pages),
            Phase::Receiving { from, pages } => {
                peers = vec![from];
                (State::Receiving, None, pages)
            }
            Phase::Waiting(cause) => (State::Waiting, Some(cause), 0),
        };
        let sealed = holdings.vault.iter().flat_map(|vault| {
            vault.images().into_iter().map(|image| SealedImage {
                pages: image.pages(),
                bytes: image.bytes().0,
                age_seconds: image.age().as_secs(),
                expires_in_seconds: vault.limits().keep.saturating_sub(image.age()).as_secs(),
                has_key: vault.has_key_for(&image),
            })
        });
        Self {
            state,
            peers,
            cause,
            pages_left: pages.saturating_sub(stored_pages),
            logging: progress.is_logging.load(Relaxed),
            sent_bytes: progress.sent_bytes.get(),
            received_bytes: progress.received_bytes.get(),
            arrivals: progress.arrivals.get(),
            losses: progress.losses.get(),
            sealed_path: holdings.vault.as_ref().map(|vault| vault.path.clone()),
            sealed: sealed.collect(),
        }
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct PeerReport {
    pub address: String,
    /// Why it did not answer when it was last asked.
    pub trouble: Option<String>,
}

impl PeerReport {
    pub fn all(peers: &Peers) -> Vec<Self> {
        let report = |(address, trouble): (&str, Option<String>)| Self {
            address: address.to_owned(),
            trouble,
        };
        peers.troubles().map(report).collect()
    }
}

/// Drops all that is kept for saved guests. It may wait for a disk.
pub fn drop_sealed(vm: &Vm) -> Result<(), Failure> {
    let holdings = &vm.device.holdings;
    if let Phase::CannotSeal(_) = holdings.progress.phase() {
        holdings.may_wait.store(false, Relaxed);
    }
    if let Some(vault) = &holdings.vault {
        let dropped = vault
            .remove(|_| true)
            .map_err(|error| format!("cannot write {}: {error}", vault.path.display()))?;
        log::info!(
            "{}: dropped {} sealed images, as asked",
            vm.name(),
            dropped.len()
        );
    }
    Ok(())
}

/// Has a guest that waits for its pages go on without them.
pub fn stop_waiting(vm: &Vm) -> Result<(), Failure> {
    let holdings = &vm.device.holdings;
    if !holdings.progress.is_waiting.load(Relaxed) {
        return Err(format!("{} is not waiting for its pages", vm.name()).into());
    }
    holdings.may_wait.store(false, Relaxed);
    Ok(())
}
