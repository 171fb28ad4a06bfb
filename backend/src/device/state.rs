//! A device's settings, and what it keeps from one connection to the next.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use super::guest_ram::GuestRam;
use super::reports::{Pressure, Reports};
use super::size_notice::SizeNotice;
use super::stats::Traffic;
use crate::cache::Cache;
use crate::peer::{Holdings, Peers};
use crate::store::vault::Vault;
use crate::store::{Counter, Store};
use crate::sys::sched::process_cpu_time;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Queue threads, from 1 to the number of queues. Each exists while its queues
    /// are busy.
    pub threads: usize,
    /// The longest that a queue thread spins for the next request.
    pub poll_max: Duration,
    /// Keep pages when their front end exits, and show them to the next.
    pub retain: bool,
}

/// One VM's store, and what its front ends have done with it.
pub struct Device {
    pub(crate) cache: Option<Arc<Cache>>,
    pub store: Arc<Store>,
    /// One for each queue thread.
    pub traffic: Vec<Arc<Traffic>>,
    /// Pages that a queue thread's second thread gave to the guest.
    pub(crate) assisted_reads: Arc<Counter>,
    pub(super) options: Options,
    pub(super) connected: AtomicBool,
    /// The process that connected last.
    pub(super) peer: AtomicU32,
    pub(crate) reports: Arc<Reports>,
    pub(crate) guest_ram: GuestRam,
    pub(crate) holdings: Arc<Holdings>,
    pub(super) peers: Peers,
    pub(super) size_notice: SizeNotice,
}

impl Device {
    pub fn new(store: Store, options: Options) -> Self {
        Self::with((store, None), options, None, Peers::default())
    }

    /// With a cache, and the other places where a guest's pages may be.
    pub(crate) fn with(
        (store, cache): (Store, Option<Cache>),
        options: Options,
        vault: Option<Vault>,
        peers: Peers,
    ) -> Self {
        let traffic = (0..options.threads).map(|_| Arc::default()).collect();
        let store = Arc::new(store);
        Self {
            holdings: Arc::new(Holdings::new(Arc::clone(&store), vault)),
            cache: cache.map(Arc::new),
            peers,
            store,
            traffic,
            assisted_reads: Arc::default(),
            options,
            connected: AtomicBool::new(false),
            peer: AtomicU32::new(0),
            reports: Arc::default(),
            guest_ram: GuestRam::default(),
            size_notice: SizeNotice::default(),
        }
    }

    /// `None` unless a driver has reported over the present connection.
    pub fn pressure(&self) -> Option<Pressure> {
        self.reports.pressure()
    }

    /// What the front end has used of the host's CPUs, if its process can be seen.
    pub(crate) fn peer_cpu_time(&self) -> Option<Duration> {
        process_cpu_time(self.is_connected().then(|| self.peer.load(Relaxed))?)
    }

    /// To be called often, for a front end that may not know how large the device is now.
    pub(crate) fn tell_of_growth(&self) {
        if self.store.has_grown() {
            let is_running = self.holdings.is_running.load(Relaxed);
            self.size_notice.repeat(self.store.capacity(), is_running);
        }
    }

    /// A guest that starts may be another than the one that stopped, or an earlier state of it.
    pub(super) fn clear_cache(&self) {
        if let Some(cache) = &self.cache {
            cache.clear();
        }
    }

    pub fn is_connected(&self) -> bool {
        self.connected.load(Relaxed)
    }
}
