//! What the requests of one queue thread share: the store, buffers and counters.

use std::sync::Arc;

use super::assistant::Assistant;
use super::store_events::{StoreEvent, StoreEvents};
use crate::cache::Cache;
use crate::codec::{PAGE_SIZE, Page};
use crate::device::dirty_log::DirtyLog;
use crate::device::error::Refusal;
use crate::device::reports::Reports;
use crate::device::state::Device;
use crate::device::stats::Traffic;
use crate::store::{Counter, Scratch, Slot, Store};

/// Aligned, so that copies to and from guest pages move whole cache lines.
#[repr(align(64))]
pub struct PageBuffer(pub Page);

pub struct Context {
    /// It goes before the store, whose end shows that the state directory is free.
    pub cache: Option<Arc<Cache>>,
    pub store: Arc<Store>,
    pub traffic: Arc<Traffic>,
    pub store_events: Arc<StoreEvents>,
    pub log: Arc<DirtyLog>,
    pub reports: Arc<Reports>,
    pub assisted_reads: Arc<Counter>,
    /// `None` if the device may use only one thread.
    pub assistant: Option<Assistant>,
    /// The queue that last had a long turn of writes. If several take turns, none looks ahead.
    pub last_writer: Option<usize>,
    /// Reads of the spill whose events have not been taken.
    pub fetches: usize,
    pub scratch: Box<Scratch>,
    pub page: Box<PageBuffer>,
}

impl Context {
    pub fn new(
        device: &Device,
        traffic: Arc<Traffic>,
        store_events: Arc<StoreEvents>,
        log: Arc<DirtyLog>,
    ) -> Self {
        let assistant = || Assistant::new(Arc::clone(&device.store), device.options.poll_max);
        Self {
            cache: device.cache.clone(),
            store: Arc::clone(&device.store),
            traffic,
            store_events,
            log,
            reports: Arc::clone(&device.reports),
            assistant: (device.options.threads > 1).then(assistant),
            assisted_reads: Arc::clone(&device.assisted_reads),
            last_writer: None,
            fetches: 0,
            scratch: Box::default(),
            page: Box::new(PageBuffer([0; PAGE_SIZE])),
        }
    }

    /// Each with its queue.
    pub fn take_store_events(&mut self) -> Vec<(usize, StoreEvent)> {
        let events = self.store_events.take();
        self.fetches -= events
            .iter()
            .filter(|(_, event)| matches!(event, StoreEvent::Fetched { .. }))
            .count();
        events
    }

    pub fn refuse(&self, queue: usize, refusal: Refusal, slot: Option<Slot>) {
        self.traffic.refused[refusal.index()].add(1);
        let place = slot.map_or(String::new(), |slot| format!(" for slot {}", slot.0));
        log::warn!(
            "{}: refused a request{place} on queue {queue}: {refusal}",
            self.store.name()
        );
    }
}
