//! All the pages that a daemon has under one VM's name: in its store, and sealed.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::followers::Followers;
use super::progress::{Phase, Progress};
use crate::store::Store;
use crate::store::lineage::Proof;
use crate::store::vault::{Found, Vault};
use crate::sys::sync::Mutex;

const EXPIRY_RETRY: Duration = Duration::from_secs(60);

pub struct Holdings {
    /// First, so that its file is unlocked by the time that the store's are.
    pub vault: Option<Vault>,
    pub store: Arc<Store>,
    /// QEMU may save the guest, and peers may have its pages.
    pub is_migratable: AtomicBool,
    /// The guest's rings are being served.
    pub is_running: AtomicBool,
    /// Cleared when an operator gives up on pages that cannot be fetched, or sealed.
    pub may_wait: AtomicBool,
    pub followers: Followers,
    pub progress: Progress,
    /// Held while the store is sealed.
    sealing: Mutex<()>,
    /// When expired images were last tried, unless that worked.
    expiring: Mutex<Option<Instant>>,
}

impl Holdings {
    pub fn new(store: Arc<Store>, vault: Option<Vault>) -> Self {
        Self {
            store,
            vault,
            is_migratable: AtomicBool::new(false),
            is_running: AtomicBool::new(false),
            may_wait: AtomicBool::new(true),
            followers: Followers::default(),
            progress: Progress::default(),
            sealing: Mutex::default(),
            expiring: Mutex::default(),
        }
    }

    pub fn is_migratable(&self) -> bool {
        self.is_migratable.load(Relaxed)
    }

    /// Seals the store's pages, if a saved guest may want them. No request may be under way.
    pub fn seal(&self) -> io::Result<()> {
        let _sealing = self.sealing.lock();
        let vault = self
            .vault
            .as_ref()
            .filter(|vault| !vault.limits().keep.is_zero());
        let Some(vault) = vault.filter(|_| self.store.lineage.history().is_exposed()) else {
            return Ok(());
        };
        self.progress.enter(Phase::Sealing);
        let outcome = vault.seal(&self.store);
        self.progress.enter(Phase::Idle);
        log::info!(
            "{}: sealed {} pages in {}, in case the guest was saved",
            self.store.name(),
            outcome?.pages(),
            vault.path.display()
        );
        Ok(())
    }

    /// Has a thread drop the images that are too old, if there are any.
    pub fn expire(self: &Arc<Self>) {
        let is_due = |vault: &Vault| vault.images().iter().any(|image| vault.is_expired(image));
        let mut tried_at = self.expiring.lock();
        if self.vault.as_ref().is_some_and(is_due)
            && tried_at.is_none_or(|at| at.elapsed() > EXPIRY_RETRY)
        {
            *tried_at = Some(Instant::now());
            let holdings = Arc::clone(self);
            // Without a thread, it is tried again.
            let _ = std::thread::Builder::new().spawn(move || holdings.drop_expired());
        }
    }

    fn drop_expired(&self) {
        let (name, Some(vault)) = (self.store.name(), &self.vault) else {
            return;
        };
        match vault.remove(|image| vault.is_expired(image)) {
            Ok(images) => {
                log::info!(
                    "{name}: dropped {} sealed images that were older than keep-sealed",
                    images.len()
                );
                *self.expiring.lock() = None;
            }
            Err(error) => log::warn!("{name}: cannot drop old sealed images: {error}"),
        }
    }

    /// The guest with this proof has its pages on another daemon.
    pub fn let_go(&self, proof: &Proof) -> io::Result<()> {
        let _sealing = self.sealing.lock();
        if self.store.lineage.pass(proof) {
            log::info!("{}: the guest has moved to a peer", self.store.name());
        }
        self.release_sealed(proof)
    }

    pub fn find_sealed(&self, proof: &Proof) -> io::Result<Option<Found<'_>>> {
        self.vault
            .as_ref()
            .map_or(Ok(None), |vault| vault.find(proof))
    }

    pub fn release_sealed(&self, proof: &Proof) -> io::Result<()> {
        self.vault
            .as_ref()
            .map_or(Ok(()), |vault| vault.release(proof))
    }
}
