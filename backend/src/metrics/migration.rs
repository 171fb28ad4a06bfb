//! The metrics of moving, saving and restoring VMs.

use super::samples::{Name, Samples};
use crate::control::Vm;
use crate::control::migration::{Migration, State};
use crate::store::Stats;

const STATE: Name = (
    "migration_state",
    "Whether the daemon is doing this with the VM's pages.",
);
const BYTES: Name = (
    "migration_bytes_total",
    "Bytes of pages sent to peers, and received from them.",
);
const PAGES_LEFT: Name = (
    "migration_pages_left",
    "Pages that have yet to come from a peer or a sealed image.",
);
const RESUMES: Name = (
    "resumes_total",
    "Moved or restored guests whose pages arrived, or were lost.",
);
const IMAGES: Name = (
    "sealed_images",
    "Sets of pages that are kept for guests that may have been saved.",
);
const SEALED_BYTES: Name = ("sealed_bytes", "The space that those take.");

pub fn add(samples: &mut Samples, vm: &Vm, stats: &Stats) {
    let migration = Migration::new(vm, stats.usage.stored_pages());
    for (state, label) in [
        (State::Sending, "sending"),
        (State::Receiving, "receiving"),
        (State::Sealing, "sealing"),
        (State::CannotSeal, "cannot_seal"),
        (State::Restoring, "restoring"),
        (State::Waiting, "waiting"),
    ] {
        samples.gauge(
            STATE,
            Some(("state", label)),
            u8::from(migration.state == state).into(),
        );
    }
    for (name, label, count) in [
        (BYTES, ("direction", "sent"), migration.sent_bytes),
        (BYTES, ("direction", "received"), migration.received_bytes),
        (RESUMES, ("pages", "arrived"), migration.arrivals),
        (RESUMES, ("pages", "lost"), migration.losses),
    ] {
        samples.counter(name, Some(label), count as f64);
    }
    samples.gauge(PAGES_LEFT, None, migration.pages_left as f64);
    samples.gauge(IMAGES, None, migration.sealed.len() as f64);
    samples.gauge(
        SEALED_BYTES,
        None,
        migration
            .sealed
            .iter()
            .map(|image| image.bytes)
            .sum::<u64>() as f64,
    );
}
