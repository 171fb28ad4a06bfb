//! What a queue thread brings to each request.

use std::sync::Arc;

use super::compressor::Assistant;
use super::store_events::{Mail, Mailbox};
use crate::codec::{PAGE_SIZE, Page};
use crate::device::Device;
use crate::device::error::Refusal;
use crate::device::stats::{Pressure, Traffic};
use crate::store::{Scratch, Slot, Store};
use crate::sys::sync::Mutex;

/// Aligned, so that copies to and from guest pages move whole cache lines.
#[repr(align(64))]
pub struct PageBuffer(pub Page);

pub struct Workbench {
    pub store: Arc<Store>,
    pub traffic: Arc<Traffic>,
    pub mailbox: Arc<Mailbox>,
    pub pressure: Arc<Mutex<Option<Pressure>>>,
    /// `None` if the device is to keep to one thread.
    pub assistant: Option<Assistant>,
    /// Fetches whose mail has not been taken.
    pub fetches: usize,
    pub scratch: Box<Scratch>,
    pub page: Box<PageBuffer>,
}

impl Workbench {
    pub fn new(device: &Device, traffic: Arc<Traffic>, mailbox: Arc<Mailbox>) -> Self {
        let assistant = || Assistant::new(Arc::clone(&device.store), device.options.poll_max);
        Self {
            store: Arc::clone(&device.store),
            traffic,
            mailbox,
            pressure: Arc::clone(&device.pressure),
            assistant: (device.options.threads > 1).then(assistant),
            fetches: 0,
            scratch: Box::default(),
            page: Box::new(PageBuffer([0; PAGE_SIZE])),
        }
    }

    /// Each letter with its queue.
    pub fn take_mail(&mut self) -> Vec<(usize, Mail)> {
        let letters = self.mailbox.take();
        self.fetches -= letters
            .iter()
            .filter(|(_, mail)| matches!(mail, Mail::Fetched { .. }))
            .count();
        letters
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
